"""One batch's grids, read a block at a time so that an image's need never be in memory at once."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, Transform

from torchcdp.nn import distributions
from torchcdp.nn.deferred import Deferred

# Gives the grids (rows, outputs, n) of some rows and some of their flattened outputs.
BlockReader = Callable[[slice, slice], Tensor]

_LABELS_AT_ONCE = 2**11  # A distribution's mesh takes up to 50 kB a label.


class Forecast:
    """One batch's grids, of `shape` `(B, *label shape, n)`, to be read a block at a time."""

    def __init__(self, grid: Tensor) -> None:
        self.shape, self.device = grid.shape, grid.device
        self._grid = grid[:, None] if grid.ndim == 2 else grid.flatten(1, -2)

    # A slice as a default would stop torch 2.9 from compiling a call.
    def grid(self, rows: slice | None = None, outputs: slice | None = None) -> Tensor:
        """The grids `(rows, outputs, n)` of one block, or by default of the whole batch."""
        return self._grid if rows is None else self._grid[rows, outputs or slice(None)]


class LazyForecast(Forecast):
    """Works out a block only when it is read. `labels` is the shape `(B, *label shape)`."""

    def __init__(self, labels: tuple[int, ...], read: BlockReader) -> None:
        self._read, first = read, read(slice(1), slice(1))
        self.shape, self.device = torch.Size([*labels, first.shape[-1]]), first.device

    def grid(self, rows: slice | None = None, outputs: slice | None = None) -> Tensor:
        return self._read(rows or slice(None), outputs or slice(None))


def head_blocks(output: Deferred) -> BlockReader:
    shape, raw = output.raw.shape[1:-1], output.raw.flatten(1, -2)
    return lambda rows, outputs: output.cast(output.head._block(raw[rows, outputs], shape, outputs))


def distribution_blocks(
    distribution: Distribution, quantiles: Callable[[Distribution], Tensor]
) -> BlockReader | None:
    """A reader that applies `quantiles` to a few labels at a time; None if none can be picked."""
    whole = distributions.scalar(distribution)
    shape = whole.batch_shape
    with suppress(NotImplementedError):
        whole = whole.expand(shape)  # Now every parameter has the batch's axes.
    places = torch.arange(shape.numel(), device="cpu").view(shape[0], -1)

    def read(rows: slice, outputs: slice) -> Tensor:
        block = places[rows, outputs]
        parts = [_pick(whole, shape, part) for part in block.flatten().split(_LABELS_AT_ONCE)]
        return torch.cat([quantiles(part) for part in parts]).unflatten(0, block.shape)

    try:
        _pick(whole, shape, places[0, :1])
    except NotImplementedError:
        return None
    return read


def _pick(value: Any, shape: torch.Size, places: Tensor) -> Any:
    """A distribution of the batch `shape`, or a part of one, at some flat `places` of the batch."""
    if isinstance(value, Tensor) and value.shape[: len(shape)] == shape:
        return value[torch.unravel_index(places, shape)]
    if isinstance(value, Distribution) and value.batch_shape[: len(shape)] == shape:
        picked = copy.copy(value)
        vars(picked).update({key: _pick(part, shape, places) for key, part in vars(value).items()})
        picked._batch_shape = places.shape + value.batch_shape[len(shape) :]
        return picked
    if type(value) is AffineTransform:
        parts = [value.loc, value.scale]
        with suppress(RuntimeError):  # A transform of a mixture's components has a further axis.
            parts = [part.expand(shape) if isinstance(part, Tensor) else part for part in parts]
        return AffineTransform(*_pick(parts, shape, places))
    if isinstance(value, list):
        return [_pick(part, shape, places) for part in value]
    has_no_parameters = isinstance(value, Transform) and type(value).__init__ is Transform.__init__
    is_constant = isinstance(value, (int, float, str, torch.Size)) or value is None
    if has_no_parameters or is_constant or (isinstance(value, Tensor) and value.ndim == 0):
        return value
    raise NotImplementedError
