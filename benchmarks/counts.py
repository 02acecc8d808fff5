"""What the GPU path costs in operator calls and waits, counted on the tests' emulated device.

python benchmarks/counts.py [lines=true]

`lines=true` also lists the line of torchcdp behind each call and each wait.
"""

import sys
from functools import partial
from pathlib import Path

import torch
from markdown_table import print_table
from timing import calibrated_on, draws, fitted_network, parse_options, reference_case
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.dp.backends.torch_backend import narrowest
from torchcdp.nn import MixtureHead

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from emulated_device import DEVICE, emulated_device

ROWS, K, ANCHOR = 2000, 4, 116


def records():
    x, grid, y = reference_case(ROWS)
    network, grid = fitted_network(), grid.float()
    model, marginal = calibrated_on(grid, y), calibrated_on(grid, y, objective="marginal")
    passes = narrowest(grid, ANCHOR, K)[1]
    own = nn.Sequential(nn.Linear(x.shape[1], 32), nn.ReLU(), MixtureHead(32))
    with emulated_device() as gpu:
        passing, labels, row = (rows[passes].to(DEVICE) for rows in (grid, y, x))
        ragged = draws(100, 129, DEVICE).sort().values
        network.to(DEVICE)
        for name, task in {
            "`predict`, a chunk whose rows all pass": partial(model.predict, passing),
            "`predict`, a chunk with rows that need the DP": partial(model.predict, ragged),
            "`predict`, marginal, all rows pass": partial(marginal.predict, passing),
            "`score`, all rows pass": partial(model.score, passing, labels),
            "`predict`, one row through the default network": partial(network.predict, row[:1]),
        }.items():
            task()
            yield name, gpu.of(task)
        for name, net in ("the default network", None), ("an MLP with a `MixtureHead`", own):
            trainee = ConformalRegressor(net).to(DEVICE)
            fit = partial(trainee.fit, x, y, epochs=3, batch_size=32, progress=False)
            yield f"a training step, {name}", gpu.of_ordinary_step(fit)


if __name__ == "__main__":
    options, table = parse_options(lines=False), []
    print(f"torch {torch.__version__}, torch back end, 129 quantiles, k = 4, alpha = 0.1\n")
    for name, record in records():
        events = record.calls, record.doubles, record.syncs, record.uploads
        table.append([name, *map(len, events)])
        if options.lines:
            print(name, record.report(["calls", "syncs", "uploads"]), sep="\n", end="\n\n")
    print_table(["what", "operator calls", "in float64", "syncs", "blocking uploads"], table)
