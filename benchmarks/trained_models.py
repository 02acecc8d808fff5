"""Sets around one LightGBM, beside MAPIE and crepes around the same.

    python benchmarks/trained_models.py results/trained.jsonl               # the packaged tables
    python benchmarks/trained_models.py DATA_FOLDER results/trained.jsonl   # and the folder's
    python benchmarks/trained_models.py --synthetic

A stopped run resumes. docs/real-data.md gives the protocol.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from markdown_table import print_table
from real_data import load, measure
from real_peers import ALPHA, as_matrix, intervals
from real_tables import FILES, PACKAGED, read, split
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict

import torchcdp
from torchcdp import IntervalSet, metrics

OURS = ["torchcdp, trained", "torchcdp, cross-fitted"]
BIN_ROWS = 100  # calibration rows in a Mondrian category, of which there are up to ten
Results = Iterator[tuple[str, IntervalSet]]


def lightgbm(trees: int = 300, **options: Any) -> LGBMRegressor:
    return LGBMRegressor(n_estimators=trees, learning_rate=0.05, n_jobs=1, verbose=-1, **options)


def ours(x: np.ndarray, y: np.ndarray, rows: Any, seed: int) -> Results:
    from torchcdp.integrations.cross_fitting import CrossFitted

    # What ConformalEstimator(estimator=...) does, on the peers' split in place of its own.
    model = torchcdp.ConformalRegressor(CrossFitted(lightgbm()), alpha=ALPHA, seed=seed)
    model.fit(x[rows.train], y[rows.train], progress=False)
    model.calibrate(x[rows.calibration], y[rows.calibration])
    yield "torchcdp, cross-fitted", model.predict(x[rows.test])

    fit, calibration = np.array_split(rows.calibration, 2)
    model = torchcdp.ConformalRegressor(model.net.model, alpha=ALPHA, seed=seed)
    model.fit(x[fit], y[fit], progress=False).calibrate(x[calibration], y[calibration])
    yield "torchcdp, trained", model.predict(x[rows.test])


def peers(x: np.ndarray, y: np.ndarray, rows: Any, seed: int) -> Results:
    train, calibration = ((x[part], y[part]) for part in (rows.train, rows.calibration))
    trained, errors = lightgbm().fit(*train), train[1] - cross_val_predict(lightgbm(), *train)
    for library in mapie, crepes:
        for form, ends in library(trained, train, errors, calibration, x[rows.test], seed):
            low = ends[:, 0].clip(min=0) if train[1].min() >= 0 else ends[:, 0]
            yield f"{library.__name__}, {form}", intervals((low, ends[:, 1].copy()))


def mapie(
    trained: Any, train: tuple, errors: np.ndarray, calibration: tuple, test: np.ndarray, seed: int
) -> Iterator[tuple[str, np.ndarray]]:
    from mapie.conformity_scores import ResidualNormalisedScore
    from mapie.regression import SplitConformalRegressor

    spread = TransformedTargetRegressor(
        lightgbm(100, num_leaves=8), func=np.log, inverse_func=np.exp
    )
    spread.fit(train[0], abs(errors) + 0.01 * abs(errors).mean())
    scores = {
        "absolute": "absolute",
        "normalised": ResidualNormalisedScore(random_state=seed),
        "normalised, out of fold": ResidualNormalisedScore(spread, prefit=True),
    }
    if min(calibration[1].min(), trained.predict(np.r_[calibration[0], test]).min()) > 0:
        scores["gamma"] = "gamma"
    for form, score in scores.items():
        model = SplitConformalRegressor(trained, 1 - ALPHA, conformity_score=score)
        yield form, model.conformalize(*calibration).predict_interval(test)[1][..., 0]


def crepes(
    trained: Any, train: tuple, errors: np.ndarray, calibration: tuple, test: np.ndarray, seed: int
) -> Iterator[tuple[str, np.ndarray]]:
    from crepes import WrapRegressor
    from crepes.extras import DifficultyEstimator, MondrianCategorizer

    np.random.seed(seed)  # Its categories break ties with the global generator.
    by_labels = DifficultyEstimator().fit(train[0], y=train[1], scaler=True)
    by_errors = DifficultyEstimator().fit(train[0], residuals=errors, scaler=True)
    bins = int(np.clip(len(calibration[1]) // BIN_ROWS, 1, 10))
    by_prediction = MondrianCategorizer().fit(train[0], f=trained.predict, no_bins=bins)
    forms = {
        "normalised": {"de": by_labels},
        "normalised, out of fold": {"de": by_errors},
        "Mondrian": {"mc": by_prediction},
        "Mondrian predictive system": {"mc": by_prediction, "cps": True},
    }
    for form, options in forms.items():
        model = WrapRegressor(trained)
        model.calibrate(*calibration, seed=seed, **options)
        yield form, model.predict_int(test, confidence=1 - ALPHA)


def run(args: argparse.Namespace) -> None:
    args.results.parent.mkdir(parents=True, exist_ok=True)
    done = {(record["data"], record["seed"], record["side"]) for record in load(args.results)}
    for name in args.data:
        frame, y = read(name, args.folder)
        for seed in range(args.first_seed, args.first_seed + args.splits[len(y) >= 5000]):
            rows = split(len(y), seed)
            x = as_matrix(frame, rows.train)
            for side in (side for side in args.sides if (name, seed, side) not in done):
                key = {"data": name, "rows": len(y), "seed": seed, "side": side}
                records = [
                    key | {"method": method} | measure(sets, y, x, rows.test)
                    for method, sets in {"ours": ours, "peers": peers}[side](x, y, rows, seed)
                ]
                with args.results.open("a") as file:
                    file.write("".join(json.dumps(record) + "\n" for record in records))
                print(name, seed, side, *(f"{r['size']:.3f}" for r in records), flush=True)


def print_tables(results: pd.DataFrame) -> None:
    """A form counts on a table only if it ran on every split that both sides have."""
    results = results[results.groupby(["data", "seed"]).side.transform("nunique") == 2]
    splits = results.groupby("data").seed.transform("nunique")
    results = results[results.groupby(["data", "method"]).seed.transform("size") == splits]
    means = results.groupby(["data", "method"])[["size", "coverage", "worst_slab", "rows"]].mean()
    means = means.reset_index().sort_values(["rows", "size"])

    def best(pattern: str) -> pd.DataFrame:
        return means[means.method.str.match(pattern)].drop_duplicates("data").set_index("data")

    peer = best("mapie|crepes")
    methods = {method: best(f"{method}$") for method in sorted(set(means.method))}
    methods |= {"mapie, best": best("mapie"), "crepes, best": best("crepes"), "best peer": peer}
    table = []
    for method, own in methods.items():
        ratio = own["size"] / peer["size"][own.index]
        figures = np.exp(np.log(ratio).mean()), own.coverage.mean(), own.worst_slab.mean()
        table.append([method, len(own), *(f"{figure:.3f}" for figure in figures)])
    header = ["method", "tables", "ratio", "coverage", "worst slab"]
    print_table(header, table, "Size over the best peer's, as a geometric mean")
    columns = [*(methods[method] for method in OURS), peer]
    table = [
        [name, f"{peer.rows[name]:,.0f}"]
        + [f"{own['size'][name]:.3f} ({own.coverage[name]:.3f})" for own in columns]
        + [peer.method[name]]
        for name in peer.index
    ]
    print_table(["data", "rows", *OURS, "best peer", "which"], table, "Mean size (coverage)")


def synthetic(first_seed: int) -> None:
    """A line that was fitted before a bias arose, and one whose noise grows with its value."""
    cases = {
        "errors of 2 + N(0, 0.3)": lambda mean, noise: mean + 2 + 0.3 * noise,
        "multiplicative noise": lambda mean, noise: mean * (1 + 0.2 * noise),
    }
    table = []
    for case, labels in cases.items():
        figures: dict[str, list] = {"one margin": [], "after fit": []}
        for seed in range(first_seed, first_seed + 5):
            random = np.random.default_rng(seed)
            x = random.uniform(size=(12_000, 3))
            y = labels(1 + 20 * x[:, 0], random.normal(size=len(x)))
            trained = LinearRegression().fit(x[:1000], 1 + 20 * x[:1000, 0])
            test, top = slice(3000, None), x[3000:, 0] > 0.8
            for method, found in figures.items():
                model = torchcdp.ConformalRegressor(trained, alpha=ALPHA, seed=seed)
                if method == "after fit":
                    model.fit(x[1000:2000], y[1000:2000], progress=False)
                sets = model.calibrate(x[2000:3000], y[2000:3000]).predict(x[test])
                hits = sets.contains(y[test]).numpy()
                found.append([metrics.mean_volume(sets), hits.mean(), hits[top].mean()])
        table += [[case, m, *(f"{v:.3f}" for v in np.mean(f, 0))] for m, f in figures.items()]
    print_table(["case", "method", "size", "coverage", "top fifth"], table, "Means of five seeds")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "paths", type=Path, nargs="*", help="[DATA_FOLDER] and a file of JSON lines"
    )
    parser.add_argument("--synthetic", action="store_true", help="run the two made-up cases")
    parser.add_argument("--data", nargs="*", choices=[*PACKAGED, *FILES], help="none: only print")
    parser.add_argument("--sides", nargs="+", default=["peers", "ours"], choices=["peers", "ours"])
    parser.add_argument(
        "--splits", type=int, nargs=2, default=[5, 1], help="under 5,000 rows, and above"
    )
    parser.add_argument("--first-seed", type=int, default=0, help="use 100 to try out changes")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # Advice on the data would bury the progress.
    if args.synthetic:
        return synthetic(args.first_seed)
    if len(args.paths) not in (1, 2):
        parser.error("give the results file, after the data folder if there is one")
    args.folder, args.results = [None, *args.paths][-2:]
    if args.data is None:
        args.data = [*PACKAGED, *(FILES if args.folder else [])]
    if args.folder is None and (files := [name for name in args.data if name in FILES]):
        parser.error(f"{', '.join(files)} must come from a data folder, given before the results")
    run(args)
    results = pd.DataFrame(load(args.results))
    if len(results) and results.side.nunique() == 2:
        print_tables(results)


if __name__ == "__main__":
    main()
