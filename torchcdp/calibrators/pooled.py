"""One threshold for all outputs, by conformal risk control (Angelopoulos et al., 2022).

Each row has a *mass* of 1, which its observed labels share equally. The threshold is the least
score that leaves at most alpha (n + 1) - 1 of the n rows' mass above it. The expected share of a
new row's labels that miss their sets is then at most alpha, however they depend on each other.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchcdp.calibrators.base import Calibrator, Groups
from torchcdp.calibrators.groups import GroupCalibrator, members
from torchcdp.calibrators.ranks import conformal_rank, too_few_rows
from torchcdp.calibrators.split import SplitCalibrator
from torchcdp.calibrators.ties import Ties
from torchcdp.inputs.groups import Group

_KEPT_SCORES = 2**18  # Of all groups together. Up to this many labels, the threshold is exact.
_FEWEST_A_GROUP = 2**10
_MOST_WAITING = 2**21  # The scores that collect before they are summarised.
# A row's shares add up to 1 only within rounding, which must not cost a whole rank.
_NEW_ROW = 1 - 1e-9


class Pool(NamedTuple):
    """Scores `(m,)` with their masses `(m,)`."""

    scores: np.ndarray
    masses: np.ndarray

    @classmethod
    def join(cls, pools: Sequence["Pool"], size: int) -> "Pool":
        """All the pools in about `size` scores. It only raises scores, which keeps the guarantee.

        Neighbours in order of score are merged into runs of equal mass, each at its largest score.
        """
        scores, masses = (np.concatenate(parts) for parts in zip(*pools, strict=True))
        if len(scores) <= size:
            return cls(scores, masses)
        order = scores.argsort()
        scores, masses = scores[order], masses[order]
        running = masses.cumsum()
        ends = np.unique(running.searchsorted(np.linspace(0, running[-1], size + 1)[1:-1]))
        ends = np.union1d(ends, [len(scores) - 1])
        return cls(scores[ends], np.add.reduceat(masses, np.append(0, ends[:-1] + 1)))


class PooledCalibrator(SplitCalibrator):
    """Weighted split conformal on the labels, in which a new row weighs as much as any row."""

    def __init__(self, pool: Pool, ties: Ties) -> None:
        super().__init__(
            torch.from_numpy(pool.scores)[:, None], torch.from_numpy(pool.masses), ties
        )
        self.weighted, self._rows = False, round(pool.masses.sum())
        self._new_row = torch.tensor([_NEW_ROW], dtype=torch.float64, device="cpu")

    def table(self, alphas: Sequence[float], weights: Tensor | None = None) -> Tensor:
        return super().table(alphas, self._new_row)

    def p_values(
        self, scores: Tensor, ties: Tensor, groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        flat = scores.reshape(-1, 1), ties.reshape(-1, 1)
        return super().p_values(*flat, weights=self._new_row).view(scores.shape)

    def why_unbounded(self, table: Tensor, alpha: float) -> str | None:
        if conformal_rank(self._rows, alpha) > self._rows:
            return too_few_rows(self._rows, alpha)
        return super().why_unbounded(table, alpha)


class PooledRows:
    """What is kept of the calibration rows, in bounded memory: a `Pool` for each group."""

    weights = None

    def __init__(self, pools: Iterable[tuple[Group | None, Pool]] = ()) -> None:
        self._pools: dict[Group | None, list[Pool]] = defaultdict(list)
        self._waiting = 0
        for group, pool in pools:
            self._pools[group].append(pool)

    @classmethod
    def join(cls, parts: Sequence["PooledRows"]) -> Self:
        return cls(item for part in parts for item in part.pools().items())

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        names, sizes = zip(*record["groups"], strict=True)
        columns = (record[name].split(sizes) for name in ("scores", "weights"))
        pools = (
            Pool(scores.numpy(), masses.numpy()) for scores, masses in zip(*columns, strict=True)
        )
        return cls(zip(names, pools, strict=True))

    def to_record(self) -> dict[str, Any]:
        pools = self.pools()
        scores, masses = (
            torch.from_numpy(np.concatenate(c)) for c in zip(*pools.values(), strict=True)
        )
        groups = [[group, len(pool.scores)] for group, pool in pools.items()]
        return {"scores": scores, "weights": masses, "groups": groups}

    @property
    def groups(self) -> list[Any] | None:
        return None if None in self._pools or not self._pools else list(self._pools)

    @property
    def scores(self) -> Tensor:
        """The kept scores `(m,)`, which belong to no row any more."""
        return self.to_record()["scores"] if self._pools else torch.empty(0, device="cpu")

    def add(self, scores: Tensor, observed: Tensor, groups: Groups) -> None:
        """Take in scores `(B, some outputs)`, of rows that have `observed` labels `(B,)` in all."""
        masses = (1 / observed.double())[:, None].expand_as(scores)
        parts: dict[Any, Any] = {None: slice(None)} if groups is None else members(groups)
        for group, rows in parts.items():
            own = scores[rows].numpy()
            self._pools[group].append(Pool(own[own == own], masses[rows].numpy()[own == own]))
        self._waiting += scores.numel()
        if self._waiting > _MOST_WAITING:
            self.pools()

    def pools(self) -> dict[Group | None, Pool]:
        """Each group's pool, with all that was added to it."""
        size = max(_KEPT_SCORES // max(len(self._pools), 1), _FEWEST_A_GROUP)
        for pools in self._pools.values():
            pools[:] = [Pool.join(pools, size)]
        self._waiting = 0
        return {group: pool for group, (pool,) in self._pools.items()}

    def calibrator(self, ties: Ties) -> Calibrator:
        parts: Any = {group: PooledCalibrator(pool, ties) for group, pool in self.pools().items()}
        if self.groups is None:
            return parts[None]
        return GroupCalibrator(parts, PooledCalibrator(Pool(np.empty(0), np.empty(0)), ties))
