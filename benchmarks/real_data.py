"""Set sizes on real tables, beside five ordinary peers on the same splits.

    python benchmarks/real_data.py results/real_data.jsonl               # the packaged tables
    python benchmarks/real_data.py DATA_FOLDER results/real_data.jsonl   # and the folder's

Each finished fit is appended to the results file, so a stopped run resumes. The tables are
printed at the end. docs/real-data.md gives the protocol and the data's sources.
"""

import argparse
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from markdown_table import print_table
from real_peers import ALPHA, ORDINARY, PEERS, as_matrix, intervals
from real_tables import FILES, PACKAGED, Split, read, split

import torchcdp
from torchcdp import IntervalSet, metrics
from torchcdp.baselines import CQR

K = 4
SLAB_ROWS = 400  # With fewer test rows, a slab's coverage is mostly noise.
EFFORTS = {"torchcdp": "default", "thorough": "thorough"}


def ours(
    x: pd.DataFrame, y: np.ndarray, rows: Split, seed: int, effort: str
) -> Iterator[tuple[str, IntervalSet, float]]:
    """Each method's name and test sets, all from one fit, and that fit's CPU seconds."""
    start = time.process_time()
    model = torchcdp.ConformalRegressor(k=K, alpha=ALPHA, seed=seed)
    model.fit(x.iloc[rows.train], y[rows.train], effort=effort, progress=False)
    seconds = time.process_time() - start
    calibration, test = (x.iloc[rows.calibration], y[rows.calibration]), x.iloc[rows.test]
    yield "cqr", CQR(model).calibrate(*calibration).predict(test), seconds
    methods = {"k1": (1, "conditional"), "conditional": (K, "conditional")}
    for method, (k, objective) in (methods | {"marginal": (K, "marginal")}).items():
        model.k, model.objective = k, objective
        yield method, model.calibrate(*calibration).predict(test), seconds


def measure(sets: IntervalSet, y: np.ndarray, matrix: np.ndarray, test: np.ndarray) -> dict:
    """Sizes are in units of the mean absolute target, and count points if it is whole."""

    def size(lower: torch.Tensor, upper: torch.Tensor) -> float:
        pieces = upper.floor() - lower.ceil() + 1 if (y == y.round()).all() else upper - lower
        return float(pieces.clamp(min=0).nansum(-1).mean() / np.abs(y).mean())

    return {
        "size": size(sets.lower, sets.upper),
        "cut_size": size(sets.lower.clamp(min=0 if y.min() >= 0 else -np.inf), sets.upper),
        "coverage": metrics.coverage(sets, y[test]),
        "worst_slab": (
            metrics.worst_slab_coverage(sets, y[test], matrix[test])
            if len(test) >= SLAB_ROWS
            else np.nan
        ),
        "pieces": metrics.mean_count(sets),
    }


def trial(x: pd.DataFrame, y: np.ndarray, seed: int, model: str) -> list[dict]:
    rows = split(len(y), seed)
    matrix = as_matrix(x, rows.train)
    if model in EFFORTS:
        results = list(ours(x, y, rows, seed, EFFORTS[model]))
    else:
        start = time.process_time()
        ends = PEERS[model](matrix, y, rows, seed)
        results = [(model, intervals(ends), time.process_time() - start)]
    return [
        {"method": method, "seconds": seconds} | measure(sets, y, matrix, rows.test)
        for method, sets, seconds in results
    ]


def load(path: Path) -> list[dict]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines]


def run(args: argparse.Namespace) -> None:
    args.results.parent.mkdir(parents=True, exist_ok=True)
    done = {(record["data"], record["seed"], record["model"]) for record in load(args.results)}
    for name in args.data:
        x, y = read(name, args.folder)
        splits = args.splits or (10 if len(y) < 5000 else 3)
        for seed in range(args.first_seed, args.first_seed + splits):
            for model in (model for model in args.models if (name, seed, model) not in done):
                key = {"data": name, "rows": len(y), "seed": seed, "model": model}
                records = [key | record for record in trial(x, y, seed, model)]
                with args.results.open("a") as file:
                    file.write("".join(json.dumps(record) + "\n" for record in records))
                print(name, seed, *(f"{r['method']} {r['size']:.3f}" for r in records), flush=True)


def print_tables(results: pd.DataFrame) -> None:
    """Only splits that have the default fit and all ordinary peers are compared."""
    usual = results[results.model.isin(["torchcdp", *ORDINARY])]
    usual = usual[usual.groupby(["data", "seed"]).model.transform("nunique") > len(ORDINARY)]
    if len(usual):
        _print_comparison(usual.sort_values("rows"))
    default = results[results.model == "torchcdp"].set_index(["data", "seed", "method"])["size"]
    extra = results[
        results.model.isin(["thorough", "realmlp"]) & ~results.method.isin(["cqr", "k1"])
    ]
    table = []
    for (name, model, method), r in extra.groupby(["data", "model", "method"]):
        like = "marginal" if method == "marginal" else "conditional"
        beside = default.reindex([(name, seed, like) for seed in r.seed]).mean(skipna=False)
        figures = f"{r['size'].mean():.3f} ({r.coverage.mean():.3f})", f"{beside:.3f}"
        table.append([name, model, method, len(r), *figures, f"{r.seconds.mean():.0f}"])
    if table:
        header = ["data", "model", "method", "splits", "size (coverage)", "default", "seconds"]
        print_table(header, table, "Other fits, beside the default on the same splits")


def _print_comparison(results: pd.DataFrame) -> None:
    def means(column: str) -> pd.DataFrame:
        return results.pivot_table(column, "data", "method", sort=False)

    size, cut, coverage = means("size"), means("cut_size"), means("coverage")
    best, rows = size[list(ORDINARY)].idxmin(axis=1), means("rows").conditional
    ratios = size.div(size[list(ORDINARY)].min(axis=1), axis=0)
    table = [
        [name, f"{rows[name]:,.0f}"]
        + [
            f"{size[m][name]:.3f} ({coverage[m][name]:.3f})"
            for m in ("conditional", "marginal", peer)
        ]
        + [peer, f"{ratios.conditional[name]:.2f}"]
        for name, peer in best.items()
    ]
    header = ["data", "rows", "conditional", "marginal", "best peer", "which", "ratio"]
    print_table(header, table, "Mean size (coverage)")

    cut_ratios = cut.div(cut[list(ORDINARY)].min(axis=1), axis=0)
    others = [means(column) for column in ("coverage", "worst_slab", "pieces", "seconds")]
    table = [
        [method]
        + [f"{np.exp(np.log(r[method]).mean()):.3f}" for r in (ratios, cut_ratios)]
        + [f"{ratios[method].max():.2f}"]
        + [f"{column[method].mean():.3f}" for column in others]
        for method in [*ORDINARY, "cqr", "k1", "conditional", "marginal"]
    ]
    header = ["method", "ratio", "cut at 0", "worst", "coverage", "worst slab", "pieces", "seconds"]
    print_table(header, table, f"Size over the best peer's: geometric mean of {len(size)} tables")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?", help="holds bike.csv and the others")
    parser.add_argument("results", type=Path, help="a file of JSON lines")
    parser.add_argument("--data", nargs="*", choices=[*PACKAGED, *FILES], help="none: only print")
    parser.add_argument(
        "--models", nargs="+", default=["torchcdp", *ORDINARY], choices=[*EFFORTS, *PEERS]
    )
    parser.add_argument("--splits", type=int, help="for each table; by default 10, or 3 if large")
    parser.add_argument("--first-seed", type=int, default=0, help="use 100 to try out changes")
    args = parser.parse_args()
    if args.data is None:
        args.data = [*PACKAGED, *(FILES if args.folder else [])]
    if args.folder is None and (files := [name for name in args.data if name in FILES]):
        parser.error(f"{', '.join(files)} must come from a data folder, given before the results")
    warnings.simplefilter("ignore", UserWarning)  # Advice on the data would bury the progress.
    run(args)
    if not load(args.results):
        parser.error(f"{args.results} holds no results yet")
    print_tables(pd.DataFrame(load(args.results)))


if __name__ == "__main__":
    main()
