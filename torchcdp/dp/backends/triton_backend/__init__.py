"""Internal: fused GPU kernels, one launch each. `backends.Backend` describes each function.

A program takes `ROWS` rows, and shares no memory with another.
"""

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
import triton
from torch import Tensor

from torchcdp.dp.backends import torch_backend
from torchcdp.dp.backends.torch_backend import reading
from torchcdp.dp.backends.traceback_size import check_traceback, index_dtype
from torchcdp.dp.backends.triton_backend import recurrence, short_way, walking
from torchcdp.dp.chain import Chain
from torchcdp.dp.chunks import row_chunks, working_bytes
from torchcdp.dp.grids import widest_gap
from torchcdp.dp.options import Thresholds
from torchcdp.dp.scale import mass_position, ticks_a_cell
from torchcdp.dp.short_way import fall_back, rounding_margin
from torchcdp.inputs.devices import constant

# Elements of a tile: eight to each thread of four warps.
_TILE = 1024
# A longer row does not fit into a program's registers.
_MOST_CELLS = 2048
# No load may be prefetched across a barrier, and no rounding may be fused away.
_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False}
if torch.version.hip is None:
    # Given no limit, NVIDIA's assembler picks a lower one of its own, and spills to keep it.
    _OPTIONS["maxnreg"] = 255

EDGE_BYTES = torch_backend.EDGE_BYTES

scores = partial(reading.scores, sys.modules[__name__])


def sets(chain: Chain, grid: Tensor, thresholds: Thresholds) -> Sequence[Tensor]:
    long_way = partial(reading.sets, sys.modules[__name__], chain, thresholds=thresholds)
    if chain.objective == "marginal" or isinstance(thresholds, Tensor) or max(thresholds) > 1:
        return long_way(grid)
    positions = [mass_position(threshold, grid.shape[1] - 1) for threshold in thresholds]
    *ends, certified = short_sets(grid, chain.most_runs, chain.anchor, positions)
    fall_back(grid, certified, ends, lambda rest, _: long_way(rest))
    return ends


def check_device(device: torch.device) -> None:
    interpreted = not isinstance(recurrence.solve, triton.JITFunction)
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        raise ValueError(
            f"backend='triton' needs CUDA tensors, but the input is on {device}; move it, pass "
            "backend='auto', or start Python with TRITON_INTERPRET=1 to emulate a GPU slowly"
        )


def narrowest(grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
    rows, cells = len(grid), grid.shape[1] - 1
    if cells > _MOST_CELLS:
        return torch_backend.narrowest(grid, count, k)
    runs = grid.new_empty((rows, k, 2), dtype=torch.int64)
    certified = grid.new_empty(rows, dtype=torch.bool)
    tensors = grid.contiguous(), _limits(grid, count), runs, certified
    _launch(short_way.narrowest, tensors, (cells, count, k), **_row_tile(cells, k))
    return runs, certified


def short_sets(
    grid: Tensor, k: int, anchor: int, positions: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor]:
    rows, cells = len(grid), grid.shape[1] - 1
    lower, upper = (grid.new_empty((rows, len(positions), k), dtype=torch.float64) for _ in "lu")
    if cells > _MOST_CELLS:
        return lower, upper, grid.new_zeros(rows, dtype=torch.bool)
    certified = grid.new_empty(rows, dtype=torch.bool)
    inputs = grid.contiguous(), _limits(grid, anchor), constant(positions, grid.device)
    sizes = cells, anchor, k, len(positions), ticks_a_cell(cells)
    _launch(short_way.short_sets, (*inputs, lower, upper, certified), sizes, **_row_tile(cells, k))
    return lower, upper, certified


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    total, items = start.shape
    most, skips, k = max(counts), items - min(counts) + 1, max(budgets)
    slots, dtype = triton.next_power_of_2(k), index_dtype(most)
    # A tile has a state for each skip and budget, and as many rows as then fit.
    tile = _TILE // 2  # Each element keeps several values in registers.
    states = max(min(triton.next_power_of_2(skips * k), tile), slots, 16)
    entries, border_entries = most * skips * k, 2 * most * k * (skips * k > states // k * k)
    row_bytes = entries * dtype.itemsize + border_entries * start.element_size()
    check_traceback(row_bytes, items, k)
    # Scratch comes in whole programs.
    lanes = max(tile // states, 1)
    lanes = lanes if lanes * row_bytes <= working_bytes(start.device) else 1
    queries = constant(list(zip(counts, budgets, strict=True)), start.device).int()
    runs = start.new_empty((total, len(counts), k, 2), dtype=torch.int64)
    for part in row_chunks(start, row_bytes):
        inputs = start[part].contiguous(), extend[part].contiguous(), queries
        rows = triton.cdiv(len(inputs[0]), lanes) * lanes
        # One entry more, since Triton takes no empty tensor.
        borders = start.new_empty(rows * border_entries + 1)
        tensors = *inputs, borders, start.new_empty(rows * entries, dtype=dtype), runs[part]
        sizes = items, most, skips, k, len(counts)
        _launch(recurrence.solve, tensors, sizes, ROWS=lanes, STATES=states, SLOTS=slots)
        del borders, tensors
    return runs


def walk(widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int) -> Sequence[Tensor]:
    (rows, items), k = widths.shape, runs.shape[1]
    ends, cells = widths.new_empty((2, rows, stop - first), dtype=torch.int64)
    tensors = widths.contiguous(), runs.contiguous(), ends, cells
    width = triton.next_power_of_2(2 * k)
    sizes = items, k, anchor - first, stop - first
    _launch(walking.walk, tensors, sizes, ROWS=max(_TILE // 4 // width, 1), ENDS=width)
    return ends, cells


def slopes(curve: Tensor) -> Tensor:
    steps = curve.shape[1] - 1
    result = curve.new_empty(len(curve), steps)
    width = triton.next_power_of_2(steps)
    tensors = curve.contiguous(), result
    _launch(walking.slopes, tensors, (steps,), ROWS=max(_TILE // width, 1), POINTS=width)
    return result


def _limits(grid: Tensor, count: int) -> Tensor:
    """In a tensor, since Triton would round a plain number to float32."""
    limits = widest_gap(grid.dtype, grid.shape[1]), rounding_margin(count, grid.dtype)
    return constant(limits, grid.device, "float64" if grid.dtype == torch.float64 else "float32")


def _row_tile(cells: int, k: int) -> dict[str, int]:
    width, ends = triton.next_power_of_2(cells), triton.next_power_of_2(2 * k)
    return {"ROWS": max(_TILE // max(width, ends), 1), "CELLS": width, "ENDS": ends}


def _launch(kernel: Any, tensors: Sequence[Tensor], sizes: Sequence[int], **tile: int) -> None:
    """Run a kernel over the rows of `tensors[0]`."""
    rows, device = len(tensors[0]), tensors[0].device
    if not rows:
        return
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(triton.cdiv(rows, tile["ROWS"]),)](*tensors, rows, *sizes, **tile, **_OPTIONS)
