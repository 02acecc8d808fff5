"""A uniform sample of a stream's rows, in bounded memory."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.inputs.nests import join_rows, leaves, take_rows


class Reservoir:
    """Each row draws a random key, and the `size` rows with the lowest keys are kept."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self._generator = size, torch.Generator().manual_seed(seed)
        self._parts: list[tuple[Any, ...]] = []  # each has its keys first
        self.limit = 1.0  # the highest key that is kept, and so the share of rows
        self._added = self._rows = 0  # since the last trim

    def add(self, *columns: Any, most: int | None = None, share: float = 1.0) -> None:
        """Offer rows, counted by the last column. `most` lowers the size, as for large rows.

        The rows may themselves be a random `share` of those that they stand for.
        """
        self.size = min(self.size, most or self.size)
        count = len(columns[-1])
        keys = (
            torch.rand(count, generator=self._generator, dtype=torch.float64, device="cpu") * share
        )
        if len(rows := (keys <= self.limit).nonzero()[:, 0]):
            self._parts.append(take_rows((keys, *columns), rows))
            self._added, self._rows = self._added + 1, self._rows + len(rows)
        # Many small tensors that live long would keep the heap from reusing the batches' memory.
        if self._added > 32 or self._rows > self.size // 4:
            self._trim()

    def join_processes(self, device: torch.device, processes: int) -> None:
        """Make this a sample of what the first `processes` processes added."""
        self._trim()
        everyone = _distributed.gather_objects(self._parts, device)[:processes]
        self._parts = [part for parts in everyone for part in parts]

    def parts(self) -> list[tuple[Any, ...]]:
        """The columns of the sampled rows, in their order, with one part for each shape of row."""
        self._trim()
        return [part[1:] for part in self._parts]

    def _trim(self) -> None:
        by_shape = defaultdict(list)
        for part in self._parts:
            by_shape[tuple(getattr(leaf, "shape", (0,))[1:] for leaf in leaves(part))].append(part)
        self._parts, self._added, self._rows = list(map(join_rows, by_shape.values())), 0, 0
        keys: list[Tensor] = [part[0] for part in self._parts]
        if sum(map(len, keys)) > self.size:
            self.limit = float(torch.cat(keys).kthvalue(self.size).values)
            kept = ((part, (part[0] <= self.limit).nonzero()[:, 0]) for part in self._parts)
            self._parts = [take_rows(part, rows) for part, rows in kept if len(rows)]
