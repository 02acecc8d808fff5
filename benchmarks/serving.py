"""Export the default model, and time the program against eager calls, with the same sets.

python benchmarks/serving.py [rows=4096] [aoti=true]

`aoti=true` also builds AOTInductor packages, which takes a C++ compiler and a few minutes.
"""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from markdown_table import print_table
from timing import (
    calibrated,
    draws,
    fitted_network,
    hardware,
    parse_options,
    reference_case,
    seconds,
)
from torch import Tensor

from torchcdp import ConformalRegressor, IntervalSet


def programs(model: ConformalRegressor, x: Tensor, aoti: bool) -> Iterator[tuple[str, Callable]]:
    start = time.process_time()
    program = torch.export.export(model, (x[:256],), dynamic_shapes=({0: torch.export.Dim("B")},))
    print(f"exported in {time.process_time() - start:.1f} CPU seconds", flush=True)
    yield "`program.module()`", program.module()
    if aoti:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            path = torch._inductor.aoti_compile_and_package(program, package_path=f"{folder}/a.pt2")
            print(f"AOTInductor built it in {time.perf_counter() - start:.0f} seconds", flush=True)
            yield "AOTInductor", torch._inductor.aoti_load_package(path)


def same_sets(program: Callable, model: ConformalRegressor, x: Tensor, tolerance: float) -> int:
    """The rows whose ends are those of the eager model, within a share of the set's volume."""
    try:
        program(x[:3].index_fill(1, torch.tensor([0]), math.inf))
    except RuntimeError:
        pass
    else:
        raise AssertionError("a bad row gave a set")
    ours, eager = IntervalSet(*program(x)), model.predict(x)
    gap = (ours.lower - eager.lower).abs().fmax((ours.upper - eager.upper).abs()).nan_to_num()
    return int(((ours.count == eager.count) & (gap.amax(1) <= tolerance * eager.volume)).sum())


if __name__ == "__main__":
    options, table = parse_options(rows=4096, aoti=False), []
    print(hardware("cpu"), end="\n\n")
    # A traced network rounds differently, which can tip a near tie between two cells.
    cases = {
        "default network": (fitted_network(), reference_case(options.rows)[0], 1e-4, 0.995),
        "sorted samples": (calibrated(), draws(options.rows, 129).sort().values, 0, 1),
    }
    for case, (model, x, tolerance, least_share) in cases.items():
        for name, program in programs(model, x, options.aoti):
            same = same_sets(program, model, x, tolerance)
            assert same >= least_share * len(x), f"{case}, {name}: only {same} sets agree"
            times = [seconds(partial(program, r), partial(model, r)) for r in (x, x[:256], x[:1])]
            ratios = [f"{own * 1e3:.1f} ms, {own / eager:.1f} x eager" for own, eager in times]
            table.append([case, name, *ratios, f"{same:,}"])
    print()
    print_table(["model", "program", f"{len(x):,} rows", "256 rows", "one row", "same sets"], table)
