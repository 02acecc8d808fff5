"""Export the default model, and time the program against eager calls, with the same sets.

python benchmarks/serving.py [rows=4096] [aoti=true]

`aoti=true` also builds an AOTInductor package, which takes a C++ compiler and a few minutes.
"""

import math
import tempfile
import time
from collections.abc import Callable
from functools import partial

import torch
from markdown_table import print_table
from timing import fitted_network, hardware, parse_options, reference_case, seconds
from torch import Tensor

from torchcdp import IntervalSet


def compare(name: str, program: Callable, x: Tensor, y: Tensor) -> list[str]:
    """Check a program against the eager model, and return its row of the table."""
    model = fitted_network()
    ours, eager = IntervalSet(*program(x)), model.predict(x)
    # The networks round differently, which can tip a near tie between two cells.
    gap = (ours.lower - eager.lower).abs().fmax((ours.upper - eager.upper).abs()).nan_to_num()
    same = (ours.count == eager.count) & (gap.amax(1) <= 1e-4 * eager.volume)
    agree = ours.contains(y) == eager.contains(y)
    assert same.double().mean() > 0.99 and agree.double().mean() > 0.999
    try:
        program(x[:3].index_fill(1, torch.tensor([0]), math.inf))
    except RuntimeError:
        pass
    else:
        raise AssertionError(f"{name}: a bad row gave a set")

    ratios = []
    for rows in x, x[:256], x[:1]:
        own, plain = seconds(partial(program, rows), partial(model, rows))
        ratios.append(f"{own * 1e3:.1f} ms, {own / plain:.1f} x eager")
    return [name, *ratios, f"{int(same.sum()):,} of {len(x):,}"]


if __name__ == "__main__":
    options = parse_options(rows=4096, aoti=False)
    x, _, y = reference_case(options.rows)
    model, batch = fitted_network(), torch.export.Dim("batch")
    start = time.process_time()
    program = torch.export.export(model, (x[:256],), dynamic_shapes=({0: batch},))
    print(f"{hardware('cpu')}\n\nexport: {time.process_time() - start:.1f} CPU seconds")
    table = [compare("`program.module()`", program.module(), x, y)]
    if options.aoti:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            path = torch._inductor.aoti_compile_and_package(program, package_path=f"{folder}/a.pt2")
            print(f"AOTInductor: {time.perf_counter() - start:.0f} seconds")
            table.append(compare("AOTInductor", torch._inductor.aoti_load_package(path), x, y))
    print()
    print_table(["program", f"{len(x):,} rows", "256 rows", "one row", "same sets"], table)
