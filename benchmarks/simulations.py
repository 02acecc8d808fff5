"""The default network on the paper's two simulations, where the truth is known.

    python benchmarks/simulations.py results/simulations.jsonl

Each finished fit is appended to the results file, so a stopped run resumes.
"""

import argparse
import json
import time
from pathlib import Path

import pandas as pd
from markdown_table import print_table
from real_data import load

import torchcdp
from torchcdp import metrics
from torchcdp.data import synthetic

ALPHA = 0.3
CASES = {"romano": (5, 1), "izbicki": (2, 1)}  # the values of k


def trial(name: str, seed: int) -> list[dict]:
    x, y = getattr(synthetic, name)(7000, seed)
    start = time.perf_counter()
    model = torchcdp.ConformalRegressor(alpha=ALPHA, seed=seed).fit(
        x[:1000], y[:1000], progress=False
    )
    seconds = time.perf_counter() - start
    records = []
    for k in CASES[name]:
        model.k = k
        sets = model.calibrate(x[1000:2000], y[1000:2000]).predict(x[2000:])
        error = (synthetic.true_mass(name, sets, x[2000:]) - (1 - ALPHA)).abs()
        records.append(
            {
                "data": name,
                "seed": seed,
                "k": k,
                "volume": metrics.mean_volume(sets),
                "coverage": metrics.coverage(sets, y[2000:]),
                "mean_error": float(error.mean()),
                "high_error": float(error.quantile(0.95)),
                "seconds": seconds,
            }
        )
    return records


def print_results(output: Path) -> None:
    rows = []
    for (name, k), r in pd.DataFrame(load(output)).groupby(["data", "k"], sort=False):
        volume = f"{r.volume.mean():.3f} ± {r.volume.sem():.3f}"
        optimum = synthetic.optimal_volume(name, 1 - ALPHA, k)
        figures = optimum, r.coverage.mean(), r.mean_error.mean(), r.high_error.mean()
        rows.append([name, k, volume, *(f"{f:.3f}" for f in figures), f"{r.seconds.mean():.1f}"])
    header = ["data", "k", "mean volume", "optimum", "coverage", "mean error", "95th percentile"]
    print_table([*header, "seconds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("results", type=Path, help="a file of JSON lines")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0, help="use 100 to try out changes")
    args = parser.parse_args()
    args.results.parent.mkdir(parents=True, exist_ok=True)
    done = {(record["data"], record["seed"]) for record in load(args.results)}
    for name in CASES:
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            if (name, seed) not in done:
                lines = "".join(json.dumps(record) + "\n" for record in trial(name, seed))
                with args.results.open("a") as file:
                    file.write(lines)
    print_results(args.results)


if __name__ == "__main__":
    main()
