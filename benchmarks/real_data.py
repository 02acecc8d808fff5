"""Set sizes on real tables, beside MAPIE's CQR on LightGBM and a conformalized quantile forest.

    python benchmarks/real_data.py DATA_FOLDER results/real_data.jsonl

Each finished fit is appended to the results file, so a stopped run resumes. The tables are
printed at the end. docs/real-data.md gives the protocol and the data's sources.
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from markdown_table import print_table

import torchcdp
from torchcdp import IntervalSet, metrics
from torchcdp.conformal.ranks import conformal_threshold
from torchcdp.inputs.encoding import Encoding

ALPHA, K = 0.1, 4
DATA = [
    "bike",
    "bio",
    "kc_house",
    "concrete",
    "community",
    "star",
    "california",
    "randhie_expenses",
    "speedflow",
    "maxtemp",
]
METHODS = {
    "conditional": "conditional",
    "marginal": "marginal",
    "mapie": "MAPIE CQR",
    "forest": "quantile forest",
}

Split = tuple[np.ndarray, np.ndarray, np.ndarray]
Results = Iterator[tuple[str, IntervalSet, float]]  # method, test sets, seconds to fit


def read(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    table = pd.read_csv(folder / f"{name}.csv", na_values="?")
    if name == "star":
        table = table.dropna()
    return table.iloc[:, :-1], table.iloc[:, -1].to_numpy(float)


def split(rows: int, seed: int) -> Split:
    order = np.random.default_rng(seed).permutation(rows)
    train, calibration, test = np.split(order, [int(0.56 * rows), int(0.8 * rows)])
    return train, calibration, test


def as_matrix(x: pd.DataFrame, train: np.ndarray) -> np.ndarray:
    """The same date parts as torchcdp has, one-hot categories, and flagged missing cells."""
    encoding = Encoding.infer(x.iloc[train])
    columns = []
    for column, categories in zip(encoding(x).T, encoding.categories, strict=True):
        missing = np.isnan(column)
        if categories:
            columns += [column == code for code in range(categories)]
        else:
            columns.append(np.where(missing, np.nanmedian(column[train]), column))
        if missing[train].any():
            columns.append(missing)
    return np.column_stack(columns).astype(float)


def ours(x: pd.DataFrame, y: np.ndarray, rows: Split, seed: int) -> Results:
    train, calibration, test = rows
    start = time.perf_counter()
    model = torchcdp.ConformalRegressor(k=K, alpha=ALPHA, seed=seed)
    model.fit(x.iloc[train], y[train], progress=False)
    seconds = time.perf_counter() - start
    for objective in ("conditional", "marginal"):
        model.objective = objective
        yield (
            objective,
            model.calibrate(x.iloc[calibration], y[calibration]).predict(x.iloc[test]),
            seconds,
        )


def mapie(x: pd.DataFrame, y: np.ndarray, rows: Split, seed: int) -> Results:
    from lightgbm import LGBMRegressor
    from mapie.regression import ConformalizedQuantileRegressor

    train, calibration, test = rows
    matrix = as_matrix(x, train)
    trees = LGBMRegressor(
        objective="quantile",
        alpha=0.5,
        n_estimators=300,
        learning_rate=0.05,
        random_state=seed,
        n_jobs=torch.get_num_threads(),
        verbose=-1,
    )
    start = time.perf_counter()
    model = ConformalizedQuantileRegressor(trees, confidence_level=1 - ALPHA)
    model.fit(matrix[train], y[train])
    seconds = time.perf_counter() - start
    model.conformalize(matrix[calibration], y[calibration])
    ends = model.predict_interval(matrix[test])[1][:, :, 0]
    yield "mapie", intervals(ends[:, 0], ends[:, 1]), seconds


def forest(x: pd.DataFrame, y: np.ndarray, rows: Split, seed: int) -> Results:
    from quantile_forest import RandomForestQuantileRegressor

    train, calibration, test = rows
    matrix = as_matrix(x, train)
    start = time.perf_counter()
    model = RandomForestQuantileRegressor(
        min_samples_leaf=5,
        max_samples_leaf=None,
        max_features=0.5,
        random_state=seed,
        n_jobs=torch.get_num_threads(),
    ).fit(matrix[train], y[train])
    seconds = time.perf_counter() - start
    levels = [ALPHA / 2, 1 - ALPHA / 2]
    low, high = model.predict(matrix[calibration], quantiles=levels).T
    scores = np.maximum(low - y[calibration], y[calibration] - high)
    margin = float(conformal_threshold(torch.from_numpy(scores), ALPHA))
    low, high = model.predict(matrix[test], quantiles=levels).T
    yield "forest", intervals(low - margin, high + margin), seconds


def intervals(low: np.ndarray, high: np.ndarray) -> IntervalSet:
    """One interval a row, empty where the ends cross."""
    return IntervalSet.union(torch.from_numpy(low)[:, None], torch.from_numpy(high)[:, None])


MODELS = {"torchcdp": ours, "mapie": mapie, "forest": forest}


def measure(sets: IntervalSet, y: np.ndarray, matrix: np.ndarray, test: np.ndarray) -> dict:
    """Sizes are in units of the mean absolute target."""
    unit = np.abs(y).mean()
    result = {
        "volume": metrics.mean_volume(sets) / unit,
        "coverage": metrics.coverage(sets, y[test]),
        "worst_slab": metrics.worst_slab_coverage(sets, y[test], matrix[test]),
        "pieces": metrics.mean_count(sets),
    }
    if (y == y.round()).all():
        inside = (sets.upper.floor() - sets.lower.ceil() + 1).nansum(-1)
        result["whole_numbers"] = float(inside.mean()) / unit
    return result


def load(path: Path) -> list[dict]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines]


def run(folder: Path, output: Path, names: list[str], models: list[str], first_seed: int) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    for name in names:
        x, y = read(folder, name)
        for seed in range(first_seed, first_seed + (10 if len(y) < 5000 else 3)):
            rows = split(len(y), seed)
            for model in models:
                key = {"data": name, "seed": seed, "model": model}
                if any(key.items() <= record.items() for record in load(output)):
                    continue
                matrix = as_matrix(x, rows[0])
                records = [
                    key | {"method": method, "seconds": seconds} | measure(sets, y, matrix, rows[2])
                    for method, sets, seconds in MODELS[model](x, y, rows, seed)
                ]
                with output.open("a") as file:
                    file.write("".join(json.dumps(record) + "\n" for record in records))
                print(
                    name, seed, *(f"{r['method']} {r['volume']:.3f}" for r in records), flush=True
                )


def print_tables(output: Path) -> None:
    results = pd.DataFrame(load(output))
    cells = {
        "Mean volume ± standard error (coverage)": lambda r: (
            f"{r.volume.mean():.3f} ± {r.volume.sem():.3f} ({r.coverage.mean():.3f})"
        ),
        "Worst-slab coverage": lambda r: f"{r.worst_slab.mean():.3f}",
        "Whole numbers in a set": lambda r: (
            f"{r.get('whole_numbers', r.volume * np.nan).mean():.3f}"
        ),
        "Intervals in a set": lambda r: f"{r.pieces.mean():.2f}",
        "Largest volume of a split over the median": lambda r: (
            f"{r.volume.max() / r.volume.median():.2f}"
        ),
        "Seconds to fit": lambda r: f"{r.seconds.mean():.1f}",
    }
    for title, cell in cells.items():
        rows = []
        for name in DATA:
            groups = [results[(results.data == name) & (results.method == m)] for m in METHODS]
            row = [cell(group) if len(group) else "" for group in groups]
            if set(row) - {"", "nan"}:
                rows.append([name, *row])
        print_table(["data", *METHODS.values()], rows, title)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds bike.csv, bio.csv and the others")
    parser.add_argument("results", type=Path, help="a file of JSON lines")
    parser.add_argument("--data", nargs="*", default=DATA, choices=DATA, help="none: only print")
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--first-seed", type=int, default=0, help="use 100 to try out changes")
    args = parser.parse_args()
    run(args.folder, args.results, args.data, args.models, args.first_seed)
    if not load(args.results):
        parser.error(f"{args.results} holds no results yet")
    print_tables(args.results)


if __name__ == "__main__":
    main()
