"""The conformal step against `torch.sort`, and the other headline costs.

python benchmarks/speed.py [device=cuda] [rows=65536]
"""

import subprocess
import sys
from pathlib import Path

from markdown_table import print_table
from timing import calibrated, draws, hardware, parse_options, seconds
from torch.utils._python_dispatch import TorchDispatchMode

import torchcdp
from torchcdp.data import synthetic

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


class OperatorCount(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.calls += not operator.is_view
        return operator(*args, **(kwargs or {}))


def in_new_process(code: str, **values: object) -> float:
    command = [sys.executable, "-c", code.format(**values)]
    return float(subprocess.check_output(command, cwd=Path(__file__).parent))


def against_the_sort(device: str, rows: int, backends: list[str]) -> None:
    unsorted = draws(rows, 129, device)
    grid, y = unsorted.sort().values, draws(rows, 1, device, seed=2)
    table = []
    for backend in backends:
        model, other = (calibrated(device=device, backend=backend) for _ in range(2))
        marginal = calibrated(device=device, backend=backend, objective="marginal")
        tasks = {
            "`min_volume_sets`": lambda b=backend: torchcdp.min_volume_sets(
                grid, 0.9, 4, "quantiles", b
            ),
            "`predict`": lambda m=model: m.predict(grid),
            "`calibrate`": lambda m=other: m.calibrate(grid, y),
            "`predict`, marginal": lambda m=marginal: m.predict(grid),
        }
        for name, task in tasks.items():
            sort, own = seconds(unsorted.sort, task, device=device, repeats=5)
            rates = [f"{rows / own:,.0f}", f"{rows / sort:,.0f}", f"{sort / own:.2f}"]
            table.append([name, backend, *rates])
    print_table(["call", "back end", "rows/s", "the sort's rows/s", "ratio"], table)


def other_costs(device: str, rows: int, backends: list[str]) -> None:
    grid, model = draws(rows, 129, device).sort().values, calibrated(device=device)
    levels, many = [level / 100 for level in range(50, 100, 5)], grid.repeat(10, 1)
    one, ten = seconds(
        lambda: torchcdp.min_volume_sets(grid, 0.5, 4, "quantiles"),
        lambda: torchcdp.min_volume_sets(grid, levels, 4, "quantiles"),
        device=device,
    )
    small, large = seconds(lambda: model.predict(grid), lambda: model.predict(many), device=device)
    table = [
        ["ten levels, 0.5 to 0.95, against level 0.5 alone", f"{ten / one:.2f} x the time"],
        ["ten times the rows", f"{large / small:.1f} x the time"],
    ]
    for backend in backends if device != "cpu" or sys.platform == "linux" else []:
        extra = in_new_process(PEAK_MEMORY, device=device, backend=backend, rows=10 * rows)
        table.append([f"memory beyond input and output there, {backend}", f"{extra / 1e6:.0f} MB"])

    x, y = synthetic.izbicki(2000 + rows)
    x, network = x.to(device), torchcdp.ConformalRegressor().to(device)
    network.fit(x[:1000], y[:1000], progress=False).calibrate(x[1000:2000], y[1000:2000])
    (batch,) = seconds(lambda: network.predict(x[2000:]), device=device, repeats=3)
    (single,) = seconds(lambda: network.predict(x[:1]), device=device, repeats=300)
    tensors = calibrated(device=device, backend="torch")
    with OperatorCount() as count:
        tensors.predict(grid[:1024])
    table += [
        ["20 features to sets, default network", f"{rows / batch:,.0f} rows/s"],
        ["one row, warm, default network", f"{single * 1e3:.2f} ms"],
        ["first call in a new process", f"{in_new_process(FIRST_CALL, device=device):.2f} s"],
        ["operator calls a chunk, torch back end, views aside", count.calls],
    ]
    print_table(["what", "measured"], table)


if __name__ == "__main__":
    options = parse_options(rows=65_536)
    names = ["numba", "torch"] if options.device == "cpu" else ["torch", "triton"]
    print(hardware(options.device), end="\n\n")
    against_the_sort(options.device, options.rows, names)
    other_costs(options.device, options.rows, names)
