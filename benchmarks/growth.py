"""How the time of `predict` grows, beside the paper's Algorithm 1 and two peers' prediction.

python benchmarks/growth.py [device=cuda]    # needs the `bench` extra
"""

import math
from functools import partial

import numba
import numpy as np
import torch
from lightgbm import LGBMRegressor
from mapie.regression import ConformalizedQuantileRegressor
from markdown_table import print_table
from quantile_forest import RandomForestQuantileRegressor
from timing import (
    calibrated,
    calibrated_on,
    draws,
    fitted_network,
    hardware,
    parse_options,
    seconds,
)

import torchcdp
from torchcdp.data import synthetic
from torchcdp.dp.grids import default_levels

DISTINCT_ROWS = 8192  # Larger batches repeat them.
REFERENCE = {"rows": 65_536, "quantiles": 129, "k": 4, "threads": torch.get_num_threads()}
SWEEPS = {
    "rows": [1024, 8192, 65_536, 262_144],
    "quantiles": [33, 65, 129, 257, 513],
    "k": [1, 2, 4, 8, 16],
    "threads": sorted({1, max(1, REFERENCE["threads"] // 2), REFERENCE["threads"]}),
}


@numba.njit
def algorithm_1(y: np.ndarray, count: int, k: int) -> float:
    """The paper's five loops on sorted points, with gamma = 1 / n."""
    n = len(y)
    dp = np.full((k + 1, n + 1, n + 1), np.inf)
    for i in range(1, k + 1):
        for j in range(1, n + 1):
            for level in range(1, n + 1):
                for begin in range(i, j + 1):
                    rest, length = level - (j - begin + 1), y[j - 1] - y[begin - 1]
                    for before in range(i - 1, begin):
                        if rest <= 0 and i == 1:
                            dp[i, j, level] = min(dp[i, j, level], length)
                        if rest > 0:
                            dp[i, j, level] = min(dp[i, j, level], length + dp[i - 1, before, rest])
    return dp[:, :, count].min()


def smooth_grids(rows: int, quantiles: int, device: str) -> torch.Tensor:
    """Float64 quantiles of skewed distributions, half of which have a second mode."""
    z = torch.special.ndtri(default_levels(quantiles))
    skew, place = torch.rand(2, rows, 1, generator=torch.Generator().manual_seed(0))
    valley = torch.sigmoid(20 * (z - place)) * (torch.arange(rows) % 2)[:, None]
    return (((0.1 + skew / 2) * z).exp() + valley).to(device)


def predict_seconds(device: str, rows: int, quantiles: int, k: int, threads: int) -> list[float]:
    """The time for smooth grids, and for sorted samples."""
    smooth = smooth_grids(DISTINCT_ROWS, quantiles, device)
    ragged = draws(DISTINCT_ROWS, quantiles, device).sort().values
    y = smooth.gather(1, (torch.arange(len(smooth), device=device) % quantiles)[:, None])
    models = calibrated_on(smooth, y, k=k), calibrated(quantiles, device, k=k)
    torch.set_num_threads(threads)
    grids = (grid.repeat(math.ceil(rows / len(grid)), 1)[:rows] for grid in (smooth, ragged))
    tasks = [partial(model.predict, grid) for model, grid in zip(models, grids, strict=True)]
    return seconds(*tasks, device=device, repeats=5)


def growth(device: str) -> None:
    table = []
    for name, values in SWEEPS.items():
        times = np.array([predict_seconds(device, **{**REFERENCE, name: v}) for v in values])
        ratios = times / times[values.index(REFERENCE[name])]
        cells = [" / ".join(f"{ratio:.2g}" for ratio in column) for column in ratios.T]
        table.append([name, " / ".join(f"{value:,}" for value in values), *cells])
    print_table(["varied", "values", "smooth grids", "sorted samples"], table)


def literal_algorithm() -> None:
    table = []
    for n in 33, 65, 129:
        points, count = draws(8192, n).sort().values, math.ceil(0.9 * n)
        row = points[0].double().numpy()
        np.testing.assert_allclose(
            algorithm_1(row, count, 4), torchcdp.min_volume_sets(row, 0.9, 4).volume
        )
        paper, ours = seconds(
            lambda row=row, count=count: algorithm_1(row, count, 4),
            lambda points=points: torchcdp.min_volume_sets(points, 0.9, 4),
            repeats=3,
        )
        table.append([n, f"{1 / paper:,.1f}", f"{len(points) / ours:,.0f}"])
    print_table(["points", "Algorithm 1, compiled, rows/s", "`min_volume_sets`, rows/s"], table)


def peers(device: str) -> None:
    x, y = (values.numpy() for values in synthetic.izbicki(22_000))
    train, calibration, test = (x[:1000], y[:1000]), (x[1000:2000], y[1000:2000]), x[2000:]
    booster = LGBMRegressor(
        objective="quantile", alpha=0.5, n_estimators=300, learning_rate=0.05, verbose=-1
    )
    mapie = ConformalizedQuantileRegressor(booster, 0.9).fit(*train).conformalize(*calibration)
    forest = RandomForestQuantileRegressor(min_samples_leaf=5, n_jobs=-1, random_state=0).fit(
        *train
    )
    model = fitted_network(device)
    tasks = {
        "torchcdp, default network, k = 4": lambda: model.predict(test),
        "MAPIE's CQR on LightGBM, 3 x 300 trees": lambda: mapie.predict_interval(test),
        "quantile forest, 100 trees, two quantiles": lambda: forest.predict(test, [0.05, 0.95]),
    }
    times = seconds(*tasks.values(), device=device, repeats=3)
    table = [[name, f"{len(test) / time:,.0f}"] for name, time in zip(tasks, times, strict=True)]
    print_table(["features to sets", "rows/s"], table)


if __name__ == "__main__":
    options = parse_options()
    print(hardware(options.device), end="\n\n")
    growth(options.device)
    literal_algorithm()
    peers(options.device)
