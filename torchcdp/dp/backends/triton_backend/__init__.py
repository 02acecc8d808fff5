"""Internal: fused GPU kernels. `backends.Backend` describes each function.

Sets or scores take three launches, or four with prices, and no wait between them: the short way,
the DP for the rows that it left, and the reading. Programs share no memory with one another.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from torchcdp.dp.backends import torch_backend
from torchcdp.dp.backends.traceback_size import check_traceback, index_dtype
from torchcdp.dp.backends.triton_backend import locating, reading, recurrence, short_way, walking
from torchcdp.dp.backends.triton_backend.launching import Layout, lanes, launch, workspace
from torchcdp.dp.chain import Chain
from torchcdp.dp.chunks import working_bytes
from torchcdp.dp.faults import fault_flag
from torchcdp.dp.grids import sort_rows, widest_gap
from torchcdp.dp.options import Thresholds
from torchcdp.dp.scale import ticks_a_cell
from torchcdp.dp.short_way import rounding_margin
from torchcdp.dp.tail import growth
from torchcdp.inputs.devices import constant

# A sorted copy of the grid, and for prices five numbers a step.
EDGE_BYTES = {"conditional": 8, "marginal": 48}

# A longer row does not fit into a program's registers.
_MOST_CELLS = 2048
# Enough to fill the largest GPU. Each of the DP's programs has a traceback of its own.
_MOST_PROGRAMS = 1024


def check_device(device: torch.device) -> None:
    if device.type != "cuda" and isinstance(recurrence.solve, triton.JITFunction):
        raise ValueError(
            f"backend='triton' needs CUDA tensors, but the input is on {device}; move it, pass "
            "backend='auto', or start Python with TRITON_INTERPRET=1 to emulate a GPU slowly"
        )


def sets(chain: Chain, grid: Tensor, thresholds: Thresholds) -> Sequence[Tensor]:
    if isinstance(thresholds, Tensor):
        limits, strides = thresholds, thresholds.stride()
    else:
        limits, strides = constant(thresholds, grid.device, "float64"), (0, 1)
    ends = grid.new_empty((2, len(grid), limits.shape[-1], chain.most_runs), dtype=torch.float64)
    _read(reading.sets, chain, grid, (limits, *strides, *ends), limits.shape[-1])
    return ends.unbind()


def scores(chain: Chain, grid: Tensor, y: Tensor) -> tuple[Tensor]:
    result = y.new_empty(y.shape)
    _read(reading.scores, chain, grid, (y, *y.stride(), result), y.shape[1])
    return (result,)


def places(grid: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    first, last = y.new_empty((2, len(y)))
    with fault_flag(grid) as flag:
        arguments = grid.contiguous(), y.contiguous(), first, last, flag, *grid.shape
        launch(locating.places, arguments, len(y), ROWS=lanes(128), EDGES=64)
    return first, last


def narrowest(grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
    edges, runs, status = workspace(grid, *_optimum_layouts(grid, k))
    _short_way(grid, count, edges, runs, status, grid.new_empty((), dtype=torch.bool))
    return runs, (status == short_way.DONE.value) & (edges == grid).all(1)


def optimal_runs(grid: Tensor, count: int, k: int, name: str) -> tuple[Tensor, Tensor]:
    with fault_flag(grid, name) as flag:
        edges, runs, *_ = _optimum(grid, count, k, flag)
    return edges, runs


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    plan = _Plan.of(start, start.shape[1], counts, budgets)
    runs = start.new_empty((len(start), len(counts), max(budgets), 2), dtype=torch.int64)
    plan.run(start.contiguous(), extend.contiguous(), None, runs, workspace(start, *plan.scratch))
    return runs


def _read(kernel: Any, chain: Chain, grid: Tensor, own: Sequence[Any], columns: int) -> None:
    """Find the optima and the prices, and run a kernel of `reading` with its `own` arguments."""
    rows, cells, k = len(grid), grid.shape[1] - 1, chain.most_runs
    width = triton.next_power_of_2(2 * k)
    tile = {"ROWS": lanes(4 * width), "ENDS": width}
    sizes = cells, chain.anchor, k, ticks_a_cell(cells)
    offset, unit, stretches, by_price = growth(chain, cells)
    layouts = [((rows, cells), torch.int64), ((rows, 4, cells + 1), torch.float64)] * by_price
    with fault_flag(grid) as flag:
        edges, runs, status, *prices = _optimum(grid, chain.anchor, k, flag, *layouts)
        if by_price:
            launch(walking.prices, (edges, runs, status, *prices, rows, *sizes), rows, **tile)
        shared = edges, runs, status, prices[0] if by_price else None, rows, columns, *sizes
        launch(kernel, (*shared, offset, unit, int(stretches), *own), rows * columns, **tile)


def _optimum(grid: Tensor, count: int, k: int, flag: Tensor, *more: Layout) -> list[Tensor]:
    """The sorted grids, their runs and each row's status, and then room for `more`."""
    plan = _Plan.of(grid, grid.shape[1] - 1, [count], [k])
    parts = workspace(grid, *plan.scratch, *_optimum_layouts(grid, k), *more)
    edges, runs, status = parts[2:5]
    _short_way(grid, count, edges, runs, status, flag)
    plan.run(edges, None, status, runs, parts[:2])
    return parts[2:]


def _optimum_layouts(grid: Tensor, k: int) -> list[Layout]:
    return [(grid.shape, grid.dtype), ((len(grid), k, 2), torch.int64), ((len(grid),), torch.int8)]


def _short_way(
    grid: Tensor, count: int, edges: Tensor, runs: Tensor, status: Tensor, flag: Tensor
) -> None:
    rows, cells, k = len(grid), grid.shape[1] - 1, runs.shape[1]
    if cells > _MOST_CELLS:
        edges.copy_(sort_rows(grid, "quantiles")[0])
        found, certified = torch_backend.narrowest(edges, count, k)
        runs.copy_(found)
        status.fill_(short_way.NEEDS_DP.value).masked_fill_(certified, short_way.DONE.value)
        return
    # In a tensor, since Triton would round a plain number to float32.
    limits = widest_gap(grid.dtype, cells + 1), rounding_margin(count, grid.dtype)
    inputs = grid.contiguous(), constant(limits, grid.device, f"float{8 * grid.element_size()}")
    width, ends = triton.next_power_of_2(cells), triton.next_power_of_2(2 * k)
    arguments = *inputs, edges, runs, status, flag, rows, cells, count, k
    launch(
        short_way.narrowest, arguments, rows, ROWS=lanes(max(width, ends)), CELLS=width, ENDS=ends
    )


class _Plan(NamedTuple):
    """How the DP's kernel is launched for one size of problem."""

    queries: Tensor
    sizes: tuple[int, ...]
    programs: int
    tile: dict[str, int]
    scratch: tuple[Layout, Layout]

    @classmethod
    def of(cls, like: Tensor, items: int, counts: Sequence[int], budgets: Sequence[int]) -> "_Plan":
        most, skips, k = max(counts), items - min(counts) + 1, max(budgets)
        slots, dtype = triton.next_power_of_2(k), index_dtype(most)
        # A tile has a state for each skip and budget, and as many rows as then fit. Each element
        # keeps several values in registers.
        states = max(min(triton.next_power_of_2(skips * k), lanes(4)), slots, 16)
        entries, borders = most * skips * k, 2 * most * k * (skips * k > states // k * k)
        row_bytes = entries * dtype.itemsize + borders * like.element_size()
        check_traceback(row_bytes, items, k)
        fitting, rows = max(working_bytes(like.device) // row_bytes, 1), lanes(2 * states)
        rows = 1 if borders or rows > fitting else rows
        programs = min(triton.cdiv(len(like), rows), fitting // rows, _MOST_PROGRAMS)
        return cls(
            constant(list(zip(counts, budgets, strict=True)), like.device, "int32"),
            (len(like), items, most, skips, k, len(counts)),
            programs,
            {"ROWS": rows, "STATES": states, "SLOTS": slots},
            # One entry more, since Triton takes no empty tensor.
            (((programs * rows * borders + 1,), like.dtype), ((programs * rows * entries,), dtype)),
        )

    def run(
        self,
        start: Tensor,
        extend: Tensor | None,
        status: Tensor | None,
        runs: Tensor,
        scratch: Sequence[Tensor],
    ) -> None:
        arguments = start, extend, status, self.queries, *scratch, runs, *self.sizes
        launch(recurrence.solve, arguments, len(start), self.programs, **self.tile)
