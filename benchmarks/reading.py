"""Time the table reader and writer against pandas, on files that this script makes.

python benchmarks/reading.py [--rows 1000000]
"""

import argparse
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchcdp.tables.reading import Table, read_table
from torchcdp.tables.writing import write_table


def make_files(folder, rows):
    """Ten numbers (nine decimals and a count), a word and a timestamp, written in two ways."""
    rng = np.random.default_rng(0)
    columns = {f"x{i}": rng.normal(0, 10.0 ** (i % 4), rows).round(4) for i in range(9)}
    columns["count"] = rng.poisson(50, rows)
    columns["town"] = rng.choice(["Ayr", "Ely", "Rye", "Bath"], rows)
    columns["sold"] = np.datetime64("2020-01-01") + rng.integers(0, 10**8, rows).astype("m8[s]")
    clean = pa.table(columns)
    european = {
        name: pc.replace_substring(clean[name].cast("string"), ".", ",") for name in columns
    }
    european["sold"] = pc.strftime(clean["sold"], "%d/%m/%Y %H:%M:%S")
    for name, table, separator in ("clean", clean, ","), ("european", pa.table(european), ";"):
        options = pyarrow.csv.WriteOptions(delimiter=separator, quoting_style="none")
        pyarrow.csv.write_csv(table, folder / f"{name}.csv", options)


def seconds(task, *arguments, **options):
    """Wall and CPU time, each the better of two runs."""
    times = []
    for _ in range(2):
        start = np.array([time.perf_counter(), time.process_time()])
        task(*arguments, **options)
        times.append([time.perf_counter(), time.process_time()] - start)
    return np.min(times, axis=0)


def stream(path):
    table = Table(path)
    deque(table.chunks(table.columns, text=["town"], detect_text=False), maxlen=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows

    def report(name, ours, theirs):
        cells = (f"{a:.2f} s | {b:.2f} s | {a / b:.1f}" for a, b in zip(ours, theirs, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    print("| task | wall | pandas | ratio | CPU | pandas | ratio |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        make_files(folder, rows)
        for file, options in ("clean", {}), ("european", {"sep": ";", "decimal": ","}):
            path = folder / f"{file}.csv"
            theirs = seconds(pd.read_csv, path, **options)
            report(f"{file}, whole", seconds(read_table, path), theirs)
            report(f"{file}, in chunks", seconds(stream, path), theirs)
        sets, path = pd.DataFrame(np.random.default_rng(0).random((rows, 4))), folder / "sets.csv"
        theirs = seconds(sets.to_csv, path, index=False)
        report("writing 4 columns", seconds(write_table, [sets], path), theirs)


if __name__ == "__main__":
    main()
