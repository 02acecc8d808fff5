"""The conformal step's batches, and joining their results.

The network's batch is not the conformal step's. Grids of small batches are collected on the device,
and those of a large one are worked out a part at a time, so that each *block* has a bounded size.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdp.calibrators.rows import by_output
from torchcdp.dp.chunks import working_bytes
from torchcdp.dp.faults import deferred_check
from torchcdp.dp.faults import download as download
from torchcdp.inputs.devices import move
from torchcdp.inputs.errors import rows_from
from torchcdp.nn.forecast import Forecast, LazyForecast
from torchcdp.rules.chain import ChainRule

ALL = slice(None)

_BYTES_A_QUANTILE = 32  # The grid in float64, and the copies that a head or a space makes of it.
_BYTES_WITHOUT_COPIES = 4  # For grids that are in memory, and go to the chain as they are.
# On the CPU, a call's fixed cost is small beside the work on this many quantiles.
_FEWEST_QUANTILES = 2**16


class Block(NamedTuple):
    """Some grids `(rows, outputs, n)`. A block with only some of the outputs has one row."""

    grid: Tensor
    labels: Any  # `(rows, all outputs)` on the user's device, or None.
    rows: slice  # Their places in the stream.
    outputs: slice
    grid_shape: tuple[int, ...]  # Of a row, as the network gave it: `(*label shape, n)`.
    device: torch.device  # Where x came from.

    @property
    def y(self) -> Tensor:
        """The labels `(rows, outputs)`, beside the grids."""
        return move(self.labels[:, self.outputs], self.grid.device)

    def own(self, values: Any) -> Any:
        """This block's part of a tensor `(B or 1, outputs or 1, ...)`; anything else as it is."""
        if not isinstance(values, Tensor):
            return values
        rows, outputs = (size != 1 for size in values.shape[:2])
        return values[self.rows if rows else ALL, self.outputs if outputs else ALL]

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Work on the block inside this. Its end waits for the device, and names a faulty row."""
        with rows_from(self.rows.start), deferred_check(self.grid):
            yield


def blocks(
    batches: Iterable[tuple[Forecast, Tensor | None, slice, torch.device]],
    total: int | None,
    rule_for: Callable[[tuple[int, ...]], ChainRule] | None = None,
) -> Iterator[Block]:
    """The blocks of `Stream.run`'s batches, in order. `total` is the number of rows, if known.

    `rule_for` gives the rule for a row's grid shape, if that is all that will read the blocks.
    """
    waiting: list[Block] = []
    for forecast, y, rows, device in batches:
        labels, shape = None if y is None else by_output(y), tuple(forecast.shape[1:])
        most = working_bytes(forecast.device) // _BYTES_A_QUANTILE
        if waiting and (shape != waiting[0].grid_shape or _size(waiting[0], rows) > most):
            yield _joined(waiting)
        largest, lazy = most, isinstance(forecast, LazyForecast)
        if forecast.shape.numel() > most and rule_for and not lazy and rule_for(shape).is_plain:
            largest = working_bytes(forecast.device) // _BYTES_WITHOUT_COPIES
        if forecast.shape.numel() > largest:
            for own, outputs in _parts(forecast.shape, largest):
                at = slice(rows.start + own.start, min(rows.start + own.stop, rows.stop))
                y = None if labels is None else labels[own]
                yield Block(forecast.grid(own, outputs), y, at, outputs, shape, device)
            continue
        waiting.append(Block(forecast.grid(), labels, rows, ALL, shape, device))
        enough = _FEWEST_QUANTILES if forecast.device.type == "cpu" else most
        if rows.stop == total or _size(waiting[0], rows) >= enough:
            yield _joined(waiting)
        else:
            # A network may write its next result over this one, as a CUDA graph does.
            y = None if labels is None else labels.clone() if labels.is_cpu else labels
            waiting[-1] = waiting[-1]._replace(grid=waiting[-1].grid.clone(), labels=y)
    if waiting:
        yield _joined(waiting)


def _size(first: Block, last: slice) -> int:
    return (last.stop - first.rows.start) * math.prod(first.grid_shape)


def _joined(waiting: list[Block]) -> Block:
    """Empty the list, and return its blocks as one."""
    first, *others = waiting
    if others:
        y = None if first.labels is None else torch.cat([block.labels for block in waiting])
        grid, rows = torch.cat([block.grid for block in waiting]), others[-1].rows
        first = first._replace(grid=grid, labels=y, rows=slice(first.rows.start, rows.stop))
    waiting.clear()
    return first


def _parts(shape: torch.Size, most: int) -> Iterator[tuple[slice, slice]]:
    """Rows and outputs that have at most `most` quantiles."""
    outputs, labels = math.prod(shape[1:-1]), max(1, most // shape[-1])
    rows = max(1, labels // outputs)
    for top in range(0, shape[0], rows):
        for left in range(0, outputs, labels):
            yield slice(top, top + rows), ALL if labels >= outputs else slice(left, left + labels)


class Results:
    """Joins results `(rows, outputs, ...)`, block by block, into tensors `(B, *label shape, ...)`.

    They go straight to their place, so that a large result is never held twice. Where rows differ
    in shape, the smaller ones are padded with NaN.
    """

    def __init__(self, expected_rows: int) -> None:
        self._expected_rows, self._labels = expected_rows, 0
        self._flat: list[Tensor] = []  # `(room, ...)`, of which `_labels` are filled.
        self._shapes: list[tuple[int, tuple[int, ...]]] = []  # Each block's new rows and shape.

    def add(self, block: Block, parts: Iterable[Tensor]) -> None:
        parts, shape = [part.flatten(0, 1) for part in parts], block.grid_shape[:-1]
        start, self._labels = self._labels, self._labels + len(parts[0])
        self._shapes.append((0 if block.outputs.start else len(block.grid), shape))
        if not self._flat:
            self._flat = parts
            return
        if self._labels > len(self._flat[0]):
            expected = self._expected_rows * math.prod(shape)
            room = expected if expected >= self._labels else 2 * self._labels
            self._flat = [_resized(flat[:start], room) for flat in self._flat]
        for flat, part in zip(self._flat, parts, strict=True):
            flat[start : self._labels] = part

    def joined(self) -> list[Tensor]:
        rows, shapes = sum(rows for rows, _ in self._shapes), {shape for _, shape in self._shapes}
        if len(shapes) > 1:
            return [self._padded(flat, rows, shapes) for flat in self._flat]
        (shape,) = shapes
        return [flat[: self._labels].view(rows, *shape, *flat.shape[1:]) for flat in self._flat]

    def _padded(self, flat: Tensor, total: int, shapes: set[tuple[int, ...]]) -> Tensor:
        axes, rest = max(map(len, shapes)), flat.shape[1:]
        # A sequence of one step comes with no axis.
        if odd := [shape for shape in shapes if len(shape) not in (0, axes)]:
            raise ValueError(f"rows must have the same number of axes, got {axes} and {odd[0]}")
        largest = map(max, zip(*(shape or (1,) * axes for shape in shapes), strict=True))
        result, top, start = flat.new_full((total, *largest, *rest), math.nan), 0, 0
        for rows, shape in self._shapes:
            place = result[(slice(top, top + rows), *map(slice, shape or (1,) * axes))]
            stop = start + rows * math.prod(shape)
            place.copy_(flat[start:stop].view(place.shape))
            top, start = top + rows, stop
        return result


def _resized(values: Tensor, length: int) -> Tensor:
    result = values.new_empty(length, *values.shape[1:])
    result[: len(values)] = values
    return result
