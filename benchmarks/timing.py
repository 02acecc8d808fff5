"""Clocks and inputs that the speed benchmarks share."""

import contextlib
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn

from torchcdp import ConformalRegressor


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
    """Unsorted float32 draws from two modes. Sorted, they are rough grids that use all of k."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(rows, columns, generator=generator)
    return (values + 5 * (torch.rand(rows, columns, generator=generator) < 0.4)).to(device)


def calibrated(columns: int = 129, device: str = "cpu", **settings: object) -> ConformalRegressor:
    rows = draws(2000, columns + 1, device, seed=1)
    model = ConformalRegressor(nn.Identity(), **settings)
    return model.calibrate(rows[:, 1:].sort().values, rows[:, 0])
