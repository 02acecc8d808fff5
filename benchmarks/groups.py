"""Six flags that each raise the noise: ignored, crossed into 64 groups, or left to overlap."""

import time
import warnings

import numpy as np
import torch
from markdown_table import print_table

import torchcdp

SHARES = np.array([0.5, 0.5, 0.3, 0.3, 0.2, 0.1])
# The network knows nothing of the flags, and gives every row the same normal law.
GRID = 2 * torch.special.ndtri((torch.arange(65) + 0.5) / 65)
METHODS = {
    "none": lambda flags: None,
    "crossed": lambda flags: flags @ 2 ** np.arange(6),
    "overlapping": lambda flags: flags,
}


def draw(rows, rng):
    flags = rng.random((rows, 6)) < SHARES
    return GRID.expand(rows, -1), rng.normal(size=rows) * (1 + 0.4 * flags.sum(1)), flags


def trial(groups_of, rows, seed):
    """Coverage in each flag, the share of infinite sets, the median size, and CPU seconds."""
    rng = np.random.default_rng(seed)
    (x, y, flags), (new_x, new_y, new_flags) = draw(rows, rng), draw(5000, rng)
    model, start = torchcdp.ConformalRegressor(torch.nn.Identity(), k=1), time.process_time()
    model.calibrate(x, y, groups=groups_of(flags))
    sets = model.predict(new_x, groups=groups_of(new_flags))
    seconds = time.process_time() - start
    covered, sizes = sets.contains(new_y).numpy(), sets.volume.numpy()
    by_flag = [covered[inside].mean() for inside in new_flags.T]
    return *by_flag, covered.mean(), np.isinf(sizes).mean(), np.median(sizes), seconds


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message=".*whole line")
    trial(METHODS["overlapping"], 200, 0)  # Loads SciPy and the kernels.
    table = []
    for rows, repeats in (1000, 20), (100_000, 1):
        for name, groups_of in METHODS.items():
            trials = [trial(groups_of, rows, seed) for seed in range(repeats)]
            *by_flag, coverage, infinite, size, seconds = np.mean(trials, 0)
            cells = f"{coverage:.3f}", f"{min(by_flag):.3f}", f"{infinite:.1%}", f"{size:.2f}"
            table.append([f"{rows:,}", name, *cells, f"{seconds:.2f}"])
    header = ["rows", "groups", "coverage", "worst flag", "infinite", "median size", "CPU seconds"]
    print_table(header, table)
