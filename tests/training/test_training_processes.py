"""`fit` under a group of two gloo processes, each of which runs this file as a script."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

from torchcdp.nn import MixtureHead
from torchcdp.nn.forecaster import Forecaster
from torchcdp.training import Settings, fit
from torchcdp.training.checkpoint import Checkpoint

X = torch.randn(101, 2, generator=torch.Generator().manual_seed(0))
Y = X[:, 0] + 0.3 * X[:, 1].flip(0)


def grid(net=None, y=Y, **settings):
    forecaster = Forecaster(net)
    fit(forecaster, X, y, settings=Settings(epochs=2, batch_size=32, **settings))
    return forecaster(X).detach()


def work(rank, folder):
    address = (folder / "store").as_uri()
    dist.init_process_group("gloo", address, timedelta(seconds=120), 2, rank)
    results = {"default": grid(), "sizes": []}

    torch.manual_seed(rank)
    net = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), MixtureHead(8))
    net[0].register_forward_hook(
        lambda layer, x, _: results["sizes"].append(len(x[0])) if layer.training else None
    )
    results["own"] = grid(net)

    path = folder / "fit.safetensors"
    with mock.patch.object(Checkpoint, "remove"):
        grid(checkpoint=path)
    with mock.patch.object(torch.optim.AdamW, "step", side_effect=AssertionError("not resumed")):
        results["resumed"] = grid(checkpoint=path)

    with pytest.raises(ValueError, match="processes differ in data"):
        grid(y=Y + rank)
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_processes_shard_each_batch_and_end_alike(tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    workers = [
        subprocess.Popen([sys.executable, __file__, rank, tmp_path], env=env) for rank in "01"
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert set(first["sizes"]) == {16}
    assert torch.equal(first["resumed"], first["default"])
    assert (first["default"] - grid()).abs().mean() < 1e-3


if __name__ == "__main__":
    work(int(sys.argv[1]), Path(sys.argv[2]))
