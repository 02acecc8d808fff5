"""The conformal step against `torch.sort`, and the other headline costs.

python benchmarks/speed.py [device=cuda] [rows=65536] [parts=[sort,torch,network,other]]
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from markdown_table import print_table
from timing import (
    calibrated_on,
    draws,
    fitted_network,
    hardware,
    parse_options,
    reference_case,
    seconds,
)
from torch import nn

import torchcdp
from torchcdp.data import synthetic
from torchcdp.dp.backends import select
from torchcdp.dp.levels import GridLevels

FIRST_CALL = """
import time, torch
grid = torch.randn(100, 129, device="{device}")
start = time.perf_counter()
import torchcdp
torchcdp.ConformalRegressor(torch.nn.Identity()).calibrate(grid, grid[:, 0]).predict(grid).to("cpu")
print(time.perf_counter() - start)
"""

# The input is built in place, so that nothing before `predict` sets the peak.
PEAK_MEMORY = """
import re, torch, timing
def peak():
    if "{device}" != "cpu":
        return torch.cuda.max_memory_allocated("{device}")
    return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
model = timing.calibrated(device="{device}", backend="{backend}")
grid = torch.rand({rows}, 129, device="{device}").cumsum_(1)
before = peak()
sets = model.predict(grid)
print(peak() - before - 2 * sets.lower.nbytes)
"""


def in_new_process(code: str, environment: dict[str, str] | None = None, **values: object) -> float:
    command = [sys.executable, "-c", code.format(**values)]
    variables = os.environ | (environment or {})
    return float(subprocess.check_output(command, cwd=Path(__file__).parent, env=variables))


def against_the_sort(device: str, rows: int, backend: str) -> None:
    _, smooth, labels = reference_case(rows, device)
    unsorted = draws(rows, 129, device)
    cases = {
        "network, float32": (smooth.float(), labels),
        "network, float64": (smooth, labels),
        "sorted samples, float32": (unsorted.sort().values, draws(rows, 1, device, seed=2)),
    }
    table = []
    for case, (grid, y) in cases.items():
        model = partial(calibrated_on, grid, y, backend=backend)
        tasks = {
            "`predict`": partial(model().predict, grid),
            "`calibrate`": partial(model().calibrate, grid, y),
            "`predict`, marginal": partial(model(objective="marginal").predict, grid),
            "`min_volume_sets`": partial(
                torchcdp.min_volume_sets, grid, 0.9, 4, "quantiles", backend
            ),
        }
        anchor = GridLevels().anchor(129, alpha=0.1)
        _, certified = select(backend, grid.device).narrowest(grid, anchor, 4)
        fall_back = f"{1 - certified.double().mean():.2%}"
        repeats = 2 if (backend, device) == ("torch", "cpu") else 7
        sort, *times = seconds(unsorted.sort, *tasks.values(), device=device, repeats=repeats)
        for name, time in zip(tasks, times, strict=True):
            rates = f"{rows / time:,.0f}", f"{rows / sort:,.0f}", f"{sort / time:.2f}"
            table.append([case, fall_back, name, *rates])
    header = ["grids", "fall back", "call", "rows/s", "the sort's rows/s", "ratio"]
    print_table(header, table, f"Back end {backend}")


def end_to_end(device: str, rows: int) -> None:
    (x, grid, y), model = reference_case(rows, device), fitted_network(device)
    outside = calibrated_on(grid, y)
    (batch,) = seconds(lambda: model.predict(x), device=device, repeats=3)
    (single,) = seconds(lambda: model.predict(x[:1]), device=device, repeats=300)
    (bare,) = seconds(lambda: outside.predict(grid[:1]), device=device, repeats=300)

    layers = [module for _ in range(12) for module in (nn.Linear(2048, 2048), nn.ReLU())]
    large = nn.Sequential(*layers, torchcdp.nn.MixtureHead(2048)).to(device).eval()
    features = torch.randn(64, 2048, device=device)
    wrapped = torchcdp.ConformalRegressor(large).calibrate(features, features[:, 0])
    alone, whole = seconds(
        torch.no_grad()(lambda: large(features[:1])),
        lambda: wrapped.predict(features[:1]),
        device=device,
        repeats=40,
    )
    table = [
        ["20 features to sets, default network", f"{rows / batch:,.0f} rows/s"],
        ["one row, default network", f"{single * 1e3:.2f} ms"],
        ["one row of quantiles, no network", f"{bare * 1e3:.2f} ms"],
        [
            "one row, 50 million parameters",
            f"{whole * 1e3:.1f} ms, {whole / alone:.2f} x the network",
        ],
    ]
    print_table(["what", "measured"], table, "End to end")


def other_costs(device: str, rows: int, backends: list[str]) -> None:
    _, grid, y = reference_case(rows, device)
    grid = grid.float()
    model, many = calibrated_on(grid, y), grid.repeat(10, 1)
    shares, samples = [share / 100 for share in range(50, 100, 5)], draws(rows // 8, 129, device)
    one, ten = seconds(
        partial(torchcdp.min_volume_sets, samples.sort().values, 0.5, 4),
        partial(torchcdp.min_volume_sets, samples.sort().values, shares, 4),
        device=device,
    )
    small, large = seconds(lambda: model.predict(grid), lambda: model.predict(many), device=device)
    table = [
        ["ten coverages of samples, 0.5 to 0.95, against 0.5 alone", f"{ten / one:.2f} x the time"],
        ["ten times the rows", f"{large / small:.1f} x the time"],
    ]
    labels = synthetic.gaussian_mixture(10**6).to(device)
    (taken,) = seconds(partial(torchcdp.conformal_set, labels, 3, 0.2), device=device, repeats=3)
    table.append(["`conformal_set`, a million labels, k = 3", f"{taken:.2f} s"])
    for backend in backends if device != "cpu" or sys.platform == "linux" else []:
        extra = in_new_process(PEAK_MEMORY, device=device, backend=backend, rows=10 * rows)
        table.append([f"memory beyond input and output there, {backend}", f"{extra / 1e6:.0f} MB"])
    with tempfile.TemporaryDirectory() as empty:
        for kernels in "compiling", "cached":
            first = in_new_process(FIRST_CALL, {"NUMBA_CACHE_DIR": empty}, device=device)
            table.append([f"first calls in a new process, {kernels}", f"{first:.1f} s"])
    print_table(["what", "measured"], table, "Other costs")


if __name__ == "__main__":
    options = parse_options(rows=65_536, parts=["sort", "torch", "network", "other"])
    fused = "numba" if options.device == "cpu" else "triton"
    parts = {
        "sort": partial(against_the_sort, backend=fused),
        "torch": partial(against_the_sort, backend="torch"),
        "network": end_to_end,
        "other": partial(other_costs, backends=[fused, "torch"]),
    }
    print(hardware(options.device))
    for part in options.parts:
        parts[part](options.device, options.rows)
