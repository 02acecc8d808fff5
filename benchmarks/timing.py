"""Clocks and inputs that the speed benchmarks share."""

import contextlib
import platform
import statistics
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn

from torchcdp import ConformalRegressor
from torchcdp.data import synthetic


def parse_options(**defaults: object) -> DictConfig:
    """Read `name=value` arguments; an unknown name is an error."""
    options = OmegaConf.create({"device": "cpu", **defaults}, flags={"struct": True})
    options.merge_with_cli()
    return options


def hardware(device: str) -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.split(": ")[1] for line in lines if line.startswith("model name"))
    if device != "cpu":
        name = f"{torch.cuda.get_device_name(device)} beside {name}"
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def seconds(*tasks: Callable[[], object], device: str = "cpu", repeats: int = 7) -> list[float]:
    """The median warm time of each task. They take turns, so that drift hits all alike."""

    def once(task: Callable[[], object]) -> float:
        start = time.perf_counter()
        task()
        if device != "cpu":
            torch.cuda.synchronize(device)
        return time.perf_counter() - start

    rounds = [[once(task) for task in tasks] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def draws(rows: int, columns: int, device: str = "cpu", seed: int = 0) -> Tensor:
    """Unsorted float32 draws from two modes. Sorted, they are ragged grids that use all of k."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(rows, columns, generator=generator)
    return (values + 5 * (torch.rand(rows, columns, generator=generator) < 0.4)).to(device)


def calibrated(columns: int = 129, device: str = "cpu", **settings: object) -> ConformalRegressor:
    """A model for grids that are sorted `draws`."""
    rows = draws(2000, columns + 1, device, seed=1)
    return calibrated_on(rows[:, 1:].sort().values, rows[:, 0], **settings)


def calibrated_on(grid: Tensor, y: Tensor, **settings: object) -> ConformalRegressor:
    """A model whose x is a grid, calibrated on the first 2,000 rows."""
    return ConformalRegressor(nn.Identity(), **settings).calibrate(grid[:2000], y[:2000])


@cache
def fitted_network(device: str = "cpu") -> ConformalRegressor:
    """The default network, fitted and calibrated on 1,000 rows each of the Izbicki data."""
    x, y = synthetic.izbicki(2000)
    model = ConformalRegressor().to(device).fit(x[:1000], y[:1000], progress=False)
    return model.calibrate(x[1000:], y[1000:])


def reference_case(rows: int, device: str = "cpu") -> tuple[Tensor, Tensor, Tensor]:
    """New rows for `fitted_network`: x, its float64 grids `(rows, 129)`, and y."""
    x, y = (values.to(device) for values in synthetic.izbicki(rows, seed=1))
    return x, fitted_network(device).quantiles(x), y
