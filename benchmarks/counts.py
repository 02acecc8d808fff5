"""What the GPU path costs in calls and waits, counted on the tests' emulated device.

python benchmarks/counts.py [backends=[triton,torch]] [only=calibrate] [lines=true]

A call is an operator that touches the device, or the launch of a Triton kernel, which runs in
Triton's interpreter and takes minutes. `lines=true` lists the line behind each call and each wait.
"""

import os
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from markdown_table import print_table
from timing import draws, parse_options
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.nn import MixtureHead

os.environ["TRITON_INTERPRET"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "tests"))
from emulated_device import DEVICE, emulated_device, emulated_triton

ROWS = 32


def cases():
    """Each case's name and task, and what its network takes alone. No count depends on ROWS."""
    normal = torch.special.ndtri((torch.arange(129) + 0.5) / 129)
    x = draws(ROWS, 3)
    smooth, y = x[:, :1] + normal + 0.05 * normal**2, x[:, 0] + draws(ROWS, 1, seed=1)[:, 0] % 2
    ragged = torch.cat([smooth[1:], draws(1, 129).sort().values])

    def given(grid, labels=y, **options):
        model = ConformalRegressor(nn.Identity(), **options).calibrate(grid, labels)
        return model, grid.to(DEVICE), labels.to(DEVICE)

    for name, (model, grid, labels) in {
        "": given(smooth),
        ", with a row that needs the DP": given(ragged),
        ", marginal": given(ragged, objective="marginal"),
        ", with a lower bound": given(ragged, bounds=(-20, None)),
        ", with both bounds": given(ragged, bounds=(-20, 20)),
        ", with a step": given(ragged, y.round(), step=1),
    }.items():
        yield f"`predict`, grids on the device{name}", partial(model.predict, grid), None
        if "DP" in name:
            yield "`calibrate`, the same", partial(model.calibrate, grid, labels), None

    torch.manual_seed(0)
    own = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), MixtureHead(32).adapt(y))
    model = ConformalRegressor(own).calibrate(x, y).to(DEVICE)
    on_device = x.to(DEVICE)
    for batches in 1, 8:
        size, name = (
            ROWS // batches,
            f"host rows through a network in {batches} batch{'es' * (batches > 1)}",
        )
        alone = torch.no_grad()(lambda size=size: list(map(own, on_device.split(size))))
        yield f"`predict`, {name}", partial(model.predict, x, batch_size=size), alone
        yield f"`calibrate`, {name}", partial(model.calibrate, x, y, batch_size=size), alone
    alone = torch.no_grad()(partial(own, on_device))
    yield "`predict`, rows on the device", partial(model.predict, on_device), alone
    yield "`model(x)`, the same", partial(model, on_device), alone
    yield "the network alone: two layers and a `MixtureHead`", alone, None


def training_steps(gpu):
    """The record of one ordinary step, with the fused optimizer that `fit` takes on CUDA."""
    x, adam = draws(2000, 3), torch.optim.AdamW
    own = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), MixtureHead(32))
    for name, net in ("the default network", None), ("that network", own):
        model = ConformalRegressor(net).to(DEVICE)
        fit = partial(model.fit, x, x.sum(1), epochs=3, batch_size=32, progress=False)
        with patch("torch.optim.AdamW", lambda *args, **kw: adam(*args, **kw | {"fused": True})):
            yield f"a training step of {name}", gpu.of_ordinary_step(fit)


def summary(record, network=()):
    waits = record.syncs + record.uploads
    return f"{len(record.device_calls) - len(network)} / {len(waits)} / {len(record.pageable)}"


def counts(backend, options):
    if backend == "triton":
        from torchcdp.dp.backends.triton_backend import launching

        launching.TILE = 2**12  # The interpreter's time goes by programs, not by their size.
    with emulated_device() as gpu, emulated_triton() if backend == "triton" else nullcontext():
        for name, task, alone in cases():
            if options.only in name:
                task()  # Uploads the constants.
                record, network = gpu.of(task), gpu.of(alone).device_calls if alone else []
                if options.lines:
                    kinds = "device_calls", "syncs", "uploads", "pageable"
                    print(f"{backend}: {name}", record.report(kinds), sep="\n", end="\n\n")
                yield name, summary(record, network)
        if backend == "torch" and options.only in "a training step":
            yield from ((name, summary(record)) for name, record in training_steps(gpu))


if __name__ == "__main__":
    options = parse_options(backends=["triton", "torch"], only="", lines=False)
    warnings.simplefilter("ignore")  # The network is not trained.
    columns = [dict(counts(backend, options)) for backend in options.backends]
    print(f"torch {torch.__version__}, 129 quantiles, k = 4, alpha = 0.1")
    print("Calls beyond the network's own / waits / other uploads\n")
    table = [[name, *(column.get(name, "") for column in columns)] for name in columns[-1]]
    print_table(["what", *options.backends], table)
