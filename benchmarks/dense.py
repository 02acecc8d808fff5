"""Labels for every pixel: the time and memory of calibration, and the two examples' sizes.

python benchmarks/dense.py time
python benchmarks/dense.py memory                     # Linux only
python benchmarks/dense.py examples solubility.csv
"""

import contextlib
import io
import multiprocessing
import re
import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from markdown_table import print_table
from timing import hardware, seconds
from torch import nn
from torch.utils.data import DataLoader

from torchcdp import ConformalRegressor
from torchcdp.nn import FromGaussian, FromPoint, MixtureHead

EXAMPLES = Path(__file__).parent.parent / "examples"


def noisy_images(rows, side, channels=1):
    """Predictions `(rows, channels, side, side)`, and labels near their first channel."""
    x = torch.rand(rows, channels, side, side) + 0.5
    return x, x[:, 0] + torch.randn(rows, side, side)


def against_a_sort():
    table = []
    cases = {
        "a point, `FromPoint`": (FromPoint(), 1),
        "129 quantiles, `FromGaussian`": (FromGaussian(channels_first=True), 2),
    }
    for name, (net, channels) in cases.items():
        for rows in (30, 300) if channels == 1 else (30,):
            x, y = noisy_images(rows, 128, channels)
            x, errors = x.squeeze(1), (y - x[:, 0]).abs().flatten(1)
            ours, sort = seconds(
                lambda net=net, x=x, y=y: ConformalRegressor(net).calibrate(x, y),
                lambda errors=errors: errors.sort(0),
                repeats=3,
            )
            table.append([name, rows, f"{ours:.2f}", f"{ours / sort:.1f}"])
    print_table(["network gives", "images of 128 x 128", "seconds", "times the sort"], table)


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


@contextlib.contextmanager
def measured():
    """Gives a list that ends up with the peak of added memory, and the CPU seconds."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start, result = megabytes("VmRSS"), time.process_time(), []
    yield result
    result += megabytes("VmHWM") - before, time.process_time() - start


def large_images(head, rows, pooled):
    """Calibrate on images of 512 x 512, then predict them. The results' size is taken off."""
    net = FromGaussian(channels_first=True)
    if head == "MixtureHead":
        net = nn.Sequential(nn.Conv2d(2, 8, 1), MixtureHead(8, channels_first=True))
    model = ConformalRegressor(net, alpha=0.5, pooled=pooled)
    model.calibrate(*(small := noisy_images(4, 64, 2))).predict(small[0])  # Loads the kernels.
    x, y = noisy_images(rows, 512, 2)
    with measured() as calibrating:
        model.calibrate(x, y)
    with measured() as predicting:
        sets = model.predict(x)
    # Apart, each label keeps its score, its place and its score's rank.
    kept, ends = 0 if pooled else 24 * y.numel() / 2**20, 2 * sets.lower.nbytes / 2**20
    return [f"{calibrating[0] - kept:.0f}", f"{predicting[0] - ends:.0f}", f"{predicting[1]:.0f}"]


class Streamed(torch.utils.data.IterableDataset):
    """Images of a million labels, made as they are read. A row's labels share their spread."""

    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        for _ in range(self.rows):
            yield torch.zeros(1000, 1000), (0.5 + torch.rand(())) * torch.randn(1000, 1000)


def many_labels(rows):
    model = ConformalRegressor(FromPoint(), pooled=True).calibrate(torch.zeros(9, 9), torch.eye(9))
    with measured() as calibrating:
        model.calibrate(DataLoader(Streamed(rows)))
    # The exact share of a new row's labels within the margin, averaged over the spread.
    margin, spread = model.predict(torch.zeros(1, 2)).upper[0, 0, 0], torch.linspace(0.5, 1.5, 1001)
    coverage = torch.erf(margin / spread / 2**0.5).mean()
    return [f"{calibrating[0]:.0f}", f"{calibrating[1]:.0f}", f"{coverage:.3f}"]


def in_new_process(task, *arguments):
    with multiprocessing.get_context("spawn").Pool(1, torch.manual_seed, (0,)) as pool:
        return pool.apply(task, arguments)


def memory():
    cases = [("FromGaussian", rows, pooled) for pooled in (False, True) for rows in (2, 20)]
    print_table(
        ["head", "images", "pooled", "calibrate, MB", "predict, MB", "predict, CPU seconds"],
        [
            [*case, *in_new_process(large_images, *case)]
            for case in [*cases, ("MixtureHead", 2, True)]
        ],
    )
    print_table(
        ["million labels", "MB", "CPU seconds", "coverage"],
        [[rows, *in_new_process(many_labels, rows)] for rows in (10, 100)],
    )


def examples(path, seeds=3):
    with tempfile.TemporaryDirectory() as folder:
        given = {"inpainting": {"picture": Path(folder) / "sets.png"}, "molecules": {"path": path}}
        for name, arguments in given.items():
            main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
            with contextlib.redirect_stdout(io.StringIO()):
                runs = [main(seed=seed, **arguments) for seed in range(seeds)]
            means = {method: np.mean([run[method] for run in runs], 0) for method in runs[0]}
            rows = [[method, f"{own[0]:.3f}", f"{own[1]:.2f}"] for method, own in means.items()]
            print_table(["sets", "coverage", "size"], rows, name)


if __name__ == "__main__":
    print(hardware("cpu"), end="\n\n")
    {"time": against_a_sort, "memory": memory, "examples": examples}[sys.argv[1]](*sys.argv[2:])
