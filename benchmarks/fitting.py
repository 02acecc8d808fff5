"""Seconds for a default `fit`, and for `conformal_set` on a million labels.

python benchmarks/fitting.py [device=cuda]
"""

import time
from functools import partial

from markdown_table import print_table
from timing import hardware, parse_options, seconds

import torchcdp
from torchcdp.data import synthetic

if __name__ == "__main__":
    device = parse_options().device
    print(hardware(device), end="\n\n")
    table = []
    for rows in 1000, 25_000:
        x, y = synthetic.izbicki(rows)
        start = time.perf_counter()
        torchcdp.ConformalRegressor().to(device).fit(x, y, progress=False)
        table.append([f"`fit`, {rows:,} rows of 20 features", f"{time.perf_counter() - start:.1f}"])
    labels = synthetic.gaussian_mixture(10**6).to(device)
    (taken,) = seconds(partial(torchcdp.conformal_set, labels, 3, 0.2), device=device, repeats=3)
    table.append(["`conformal_set`, a million labels, k = 3", f"{taken:.1f}"])
    print_table(["what", "seconds"], table)
