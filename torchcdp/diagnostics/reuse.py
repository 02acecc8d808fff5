"""Telling calibration rows that were trained on from rows that merely tie with training rows.

If all rows come from one source, equal rows fall on the two sides of a split at random. So the
number of distinct rows that occur on both sides has a known law, however discrete the data are.
Reused rows show as an excess over it.
"""

import base64
import math
import os
import sys
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.devices import move
from torchcdp.inputs.frames import is_frame
from torchcdp.inputs.hashes import row_hashes
from torchcdp.inputs.nests import leaves

_KEPT = 8192  # distinct rows; their hashes take about 50 kB of a model's file
_FALSE_ALARMS = 1e-6
_DENSE = 256  # A wide row's first so many numbers are read, and then ever fewer of the rest.
_HASH = np.dtype("<u4")  # Rows whose hashes collide are ties like any other.


def identifying_parts(x: Any, rows: int) -> list[Tensor]:
    """Matrices `(rows, a few thousand at most)` that stand for the rows of x, on its device."""
    if isinstance(x, Mapping):
        return [part for key in sorted(x, key=str) for part in identifying_parts(x[key], rows)]
    parts = []
    for leaf in map(_as_numbers, leaves(x)):
        is_dense = isinstance(leaf, Tensor) and leaf.layout == torch.strided and not leaf.is_nested
        if is_dense and not leaf.is_complex() and len(leaf) == rows:
            flat = leaf.detach().reshape(rows, -1)
            is_wide = flat.shape[1] > _DENSE
            parts.append(flat[:, _positions(flat.shape[1], flat.device)] if is_wide else flat)
    return parts


def _as_numbers(leaf: Any) -> Any:
    """An array as a tensor, and a number for each row of a frame or of a list of texts."""
    if is_frame(leaf):
        # Some cells, such as lists, have no hash.
        with suppress(TypeError, ValueError):
            leaf = sys.modules["pandas"].util.hash_pandas_object(leaf, index=False).to_numpy()
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
        with np.errstate(over="ignore"):
            return torch.from_numpy(leaf.astype(np.float32))
    if isinstance(leaf, Sequence | np.ndarray):
        texts = (str(cell) if isinstance(cell, str | os.PathLike) else "" for cell in leaf)
        return torch.from_numpy(np.array([zlib.crc32(ascii(text).encode()) for text in texts]))
    return leaf


@lru_cache(maxsize=256)
def _positions(width: int, device: torch.device) -> Tensor:
    """Those of a narrower row come first, so that padding with zeros does not change a hash."""
    growth = math.log1p(1 / _DENSE)
    positions = np.unique(np.exp(np.arange(0, math.log(width + 1), growth)).astype(int)) - 1
    return move(torch.from_numpy(positions[positions < width]), device)


@dataclass(frozen=True)
class RowSketch:
    """The smallest hashes of some rows, in order, and how many rows have each.

    Two sketches sample the same rows, since a row's hash decides whether it is kept.
    """

    hashes: np.ndarray = field(default_factory=lambda: np.empty(0, _HASH))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0, _HASH))

    @classmethod
    def of(cls, y: np.ndarray, parts: list[np.ndarray]) -> "RowSketch":
        """From the `identifying_parts` of labels and of their x. Unlabelled rows do not count."""
        # Equal numbers get equal bits, whatever their type and the sign of a zero.
        with np.errstate(all="ignore"):
            singles = [part.astype(np.float32) + np.float32(0) for part in (y, *parts)]
        for part in singles:
            part[np.isnan(part)] = 0
        hashes = row_hashes(tuple(map(torch.from_numpy, singles)), len(y))[~np.isnan(y).all(1)]
        distinct, counts = np.unique(hashes.astype(_HASH), return_counts=True)
        return cls(distinct[:_KEPT], counts[:_KEPT].astype(_HASH))

    @classmethod
    def from_json(cls, saved: str) -> "RowSketch":
        data = zlib.decompressobj().decompress(base64.b64decode(saved), 2 * _KEPT * _HASH.itemsize)
        return cls(*np.frombuffer(data, _HASH).reshape(2, -1))

    def to_json(self) -> str:
        data = zlib.compress(self.hashes.tobytes() + self.counts.tobytes(), 1)
        return base64.b64encode(data).decode()

    def __add__(self, other: "RowSketch") -> "RowSketch":
        hashes, own, others = self._aligned(other)
        return RowSketch(hashes[:_KEPT], (own + others)[:_KEPT].astype(_HASH))

    def share_reused_from(self, training: "RowSketch") -> float:
        """The estimated share of these rows that are training rows, or 0 if chance explains all."""
        _, new, old = self._aligned(training)
        if not (shared := (new > 0) & (old > 0)).any():
            return 0.0
        sizes, values = np.unique(new + old, return_counts=True)
        share = new.sum() / (new + old).sum()
        both_sides = (1 - share**sizes - (1 - share) ** sizes).clip(0, 1)
        # Chernoff's bound on the chance of so many shared rows.
        tilts = np.geomspace(0.01, 30, 60)
        bounds = np.log1p(np.expm1(tilts)[:, None] * both_sides) @ values - tilts * shared.sum()
        if bounds.min() > math.log(_FALSE_ALARMS):
            return 0.0
        # A fresh row ties with a training row as often as a training row ties with another.
        fresh_unmatched = max(1, (old == 1).sum()) / old.sum()
        return float(max(1 - new[~shared].sum() / new.sum() / fresh_unmatched, 1 / new.sum()))

    def _aligned(self, other: "RowSketch") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The hashes up to where both sketches are complete, and their counts in each."""
        hashes, places = np.unique(np.append(self.hashes, other.hashes), return_inverse=True)
        ends = [sketch.hashes[-1] for sketch in (self, other) if len(sketch.hashes) == _KEPT]
        end = hashes.searchsorted(min(ends), "right") if ends else len(hashes)
        counts = np.zeros((2, len(hashes)))
        counts[0, places[: len(self.hashes)]] = self.counts
        counts[1, places[len(self.hashes) :]] = other.counts
        return hashes[:end], counts[0, :end], counts[1, :end]
