"""Training under a group of two gloo processes, each of which runs this file as a script."""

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
from torch.nn.parallel import DistributedDataParallel
from torch.utils import data

import torchcdp
from torchcdp import ConformalRegressor
from torchcdp.nn import MixtureHead

X = torch.randn(101, 2, generator=torch.Generator().manual_seed(0))
Y = X[:, 0] + 0.3 * X[:, 1].flip(0)


def make_net():
    return nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), MixtureHead(8, 2, 9))


def grid(net=None, x=X, y=Y, batch_size=32, **settings):
    model = ConformalRegressor(net, backend="torch")
    return model.fit(x, y, epochs=2, batch_size=batch_size, **settings).quantiles(X)


class Rows(data.Dataset):
    def __init__(self):
        self.read = set()

    def __len__(self):
        return len(Y)

    def __getitem__(self, i):
        self.read.add(i)
        return X[i], Y[i]


class Flow(data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return ((X[i], Y[i]) for i in self.rows)


def watched(source, y=None, batch_size=None):
    """The grid after a fit, the sizes of its batches, and the rows trained and judged on."""
    net, calls = make_net(), []

    def note(layer, x):
        calls.append((layer.training, torch.cdist(x[0], X).argmin(1).tolist()))

    hook = net[0].register_forward_pre_hook(note)
    model = ConformalRegressor(net, backend="torch").fit(source, y, epochs=2, batch_size=batch_size)
    hook.remove()
    return {
        "grid": model.quantiles(X),
        "volume": model.validation_volume,
        "sizes": {len(rows) for training, rows in calls if training},
        "trained": {row for training, rows in calls if training for row in rows},
        # The first two calls only check the network's output.
        "held": {row for training, rows in calls[2:] if not training for row in rows},
    }


def own_loop(rank, wrap_model, path):
    net = make_net()
    if wrap_model:
        model = ConformalRegressor(net, backend="torch")
        loss_of = DistributedDataParallel(model)
    else:
        wrapped = DistributedDataParallel(net, find_unused_parameters=True)
        model = ConformalRegressor(wrapped, backend="torch")
        loss_of = model.loss
    net[-1].adapt(Y)
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    for _ in range(3):
        optimizer.zero_grad()
        loss_of(X[rank::2], Y[rank::2]).backward()
        optimizer.step()
    x, y = X[rank::2], Y[rank::2]
    assert torch.equal(
        loss_of.eval()(x, y) if wrap_model else model.eval().loss(x, y),
        net[-1].loss(net[:-1](x), y),
    )
    sets = model.calibrate(x, y).predict(X)
    model.save(path)
    assert torchcdp.load(path, net=make_net()).predict(X).tolist() == sets.tolist()
    return sets.tolist()


def work(rank, folder):
    address = (folder / "store").as_uri()
    dist.init_process_group("gloo", address, timedelta(seconds=120), 2, rank)
    torch.manual_seed(rank)
    rows = Rows()
    shard = data.DistributedSampler(rows, shuffle=False)
    results = {
        "default": grid(),
        "default shards": grid(None, data.DataLoader(rows, 8, sampler=shard), None),
        "tensors": watched(X, Y, 32),
        "same loader": watched(data.DataLoader(Rows(), 32, shuffle=True)),
        "shards": watched(data.DataLoader(rows, 16, sampler=shard)),
        "read": rows.read,
        "moving shards": watched(
            data.DataLoader(Rows(), 16, sampler=data.DistributedSampler(rows))
        ),
        "same flow": watched(data.DataLoader(Flow(range(101)), 32)),
        "uneven flows": watched(data.DataLoader(Flow(range(70, 101) if rank else range(70)), 16)),
        "loops": [own_loop(rank, wrap, folder / f"model{rank}") for wrap in (True, False)],
    }

    # Each process has sequences of its own length, and exchanges gradients every second batch.
    steps = data.DataLoader(
        data.TensorDataset(X[:96].view(-1, 2 + rank, 2), Y[:96].view(-1, 2 + rank)), 8
    )
    ragged = ConformalRegressor(MixtureHead(2, 2, 9), backend="torch", pooled=True)
    ragged.fit(steps, epochs=2, accumulate=2)
    results["ragged"] = ragged.quantiles(X[None]).tolist(), ragged.validation_volume

    kept = {"checkpoint": folder / "fit.safetensors", "keep_checkpoint": True}
    grid(**kept)
    with mock.patch.object(torch.optim.AdamW, "step", side_effect=AssertionError("not resumed")):
        results["resumed"] = grid(**kept)

    for net in None, make_net():
        with pytest.raises(ValueError, match="processes differ in data"):
            grid(net, y=Y + rank)
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    workers = [subprocess.Popen([sys.executable, __file__, rank, folder], env=env) for rank in "01"]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


def test_the_default_network_ends_alike_and_as_on_one_process(results):
    first, second = results
    for name in "default", "default shards", "resumed":
        assert torch.equal(first[name], first["default"])
        assert torch.equal(second[name], first["default"])
    assert (first["default"] - grid()).abs().mean() < 1e-3


@pytest.mark.parametrize(
    "source", ["tensors", "same loader", "shards", "moving shards", "same flow", "uneven flows"]
)
def test_processes_share_the_rows_and_end_alike(results, source):
    first, second = (result[source] for result in results)
    assert torch.equal(first["grid"], second["grid"]) and first["volume"] == second["volume"]
    trained, held = first["trained"] | second["trained"], first["held"] | second["held"]
    assert trained.isdisjoint(held) and len(held) >= 15 and len(trained) >= 82
    assert max(first["sizes"]) <= 16 and ("flow" in source or first["sizes"] == {16})


def test_a_process_reads_only_its_own_shard(results):
    # The sampler evens out the second shard with row 0.
    assert [result["read"] for result in results] == [{*range(0, 101, 2)}, {0, *range(1, 101, 2)}]


def test_shards_of_different_shapes_end_alike_with_accumulation(results):
    assert results[0]["ragged"] == results[1]["ragged"]


def test_a_users_loop_under_ddp_gives_every_process_the_same_sets(results):
    assert results[0]["loops"] == results[1]["loops"]


if __name__ == "__main__":
    work(int(sys.argv[1]), Path(sys.argv[2]))
