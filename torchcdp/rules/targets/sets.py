"""Scores and sets that keep to an output's bounds and lattice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.dp.chain import Chain
from torchcdp.dp.chunks import row_chunks
from torchcdp.inputs.checks import holds_data
from torchcdp.inputs.errors import rows_from
from torchcdp.rules.targets.lattice import Lattice, slack_for
from torchcdp.rules.targets.spreading import spread_points
from torchcdp.sets import IntervalSet


@dataclass(frozen=True)
class Support:
    """The values that one output can take: from `low` to `high`, and multiples of `step`.

    None leaves a part open, and with all three open the chain's results pass through untouched.
    `slack` is that of `Lattice`. `dataclasses.asdict` gives JSON, and `Support(**that)` reads it.

    A label that breaks the support still has a score, so the guarantee does not rest on it:

    - Outside the bounds the score is infinite. Only an infinite threshold covers such a label,
      and its set is the whole line whatever the bounds.
    - Between two points the score is the larger of theirs, as a set joins neighbouring points.

    >>> grid, counts = torch.tensor([[-1.0, 0, 1, 1, 1, 2, 2, 2, 7]]), Support(low=0.0, step=1.0)
    >>> counts.sets(Chain(k=2, anchor=7), grid, [0.85])[0, 0]
    IntervalSet([0, 2])
    """

    low: float | None = None
    high: float | None = None
    step: float | None = None
    slack: float = 0.0

    def __post_init__(self) -> None:
        # Worked out once and kept beside the fields, since a compiler cannot trace them.
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        lattice = None if self.step is None else Lattice.of(self.step, self.slack)
        first, last = (low, high) if lattice is None else lattice.indices_within(low, high)
        if first > last:
            raise ValueError(f"bounds={self.bounds} hold no multiple of step={self.step}")
        ends = torch.tensor([low, high], dtype=torch.float64, device="cpu")
        self._lattice: Lattice | None
        self._limits: tuple[float, float]  # The bounds, infinite where open.
        self._indices: tuple[float, float]  # Of the first and the last point within them.
        self._fits_float32: bool
        vars(self).update(
            _lattice=lattice,
            _limits=(low, high),
            _indices=(first, last),
            _fits_float32=torch.equal(ends.float().double(), ends),
        )

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """`(low, high)`, as the option is written; None if both ends are open."""
        return None if self.low is None and self.high is None else (self.low, self.high)

    def rounded_like(self, y: Tensor | None) -> Self:
        """The same support with the slack that training labels `(n,)` need, if there are any."""
        return self if self.step is None else replace(self, slack=slack_for(self.step, y))

    def edges(self, edges: Tensor, backend: str) -> Tensor:
        """Equal-mass edges `(B, n)` as the DP should see them; on a lattice, in its indices."""
        if self.step is not None:
            return spread_points(edges, self.step, *self._indices, backend)
        if self.bounds is None:
            return edges
        low, high = self._limits
        edges = edges.detach() if self._fits_float32 else edges.detach().double()
        if _free_to_read(edges):
            least, greatest = torch.stack(edges.aminmax()).tolist()
            if math.isfinite(least) and math.isfinite(greatest):
                return edges if low <= least and greatest <= high else edges.clamp(low, high)
        # A value that is not finite stays so, for the chain to refuse.
        return edges.clamp(low, high).where(edges.isfinite(), edges)

    def score(self, chain: Chain, edges: Tensor, y: Tensor) -> Tensor:
        """The scores of `y`, `(B,)` or `(B, m)`, under a network's equal-mass edges `(B, n)`."""
        if self.bounds is None and self.step is None:
            return chain.score(edges, y)
        y = y.detach().to(edges.device, torch.float64)
        below, above, outside = self._place(y)
        if self.step is None or (_free_to_read(y) and torch.equal(below, above)):
            labels = below[..., None]
        else:
            labels = torch.stack([below, above], -1)
        parts = []
        for rows in _chunks(edges):
            with rows_from(rows.start):
                prepared = self.edges(edges[rows], chain.backend)
                parts.append(chain.score(prepared, labels[rows].flatten(1)))
        return torch.cat(parts).view(labels.shape).amax(-1).masked_fill(outside, math.inf)

    def sets(
        self, chain: Chain, edges: Tensor, thresholds: Sequence[float] | Tensor
    ) -> IntervalSet:
        """The sets `(B, m)` of all y whose score is within thresholds `(m,)` or `(B, m)`."""
        if self.bounds is None and self.step is None:
            return chain.sets(edges, thresholds)
        parts, by_row = [], isinstance(thresholds, Tensor) and thresholds.ndim == 2
        for rows in _chunks(edges):
            with rows_from(rows.start):
                prepared = self.edges(edges[rows], chain.backend)
                parts.append(chain.sets(prepared, thresholds[rows] if by_row else thresholds))
        sets = parts[0] if len(parts) == 1 else IntervalSet.cat(parts)
        if self.step is not None:
            return self._join_points(sets, sets.lower.ceil(), sets.upper.floor())
        # Every piece holds a part of the grid, which is within the bounds, so none can vanish.
        return _keep_whole_line(sets, *self._clamp(sets.lower, sets.upper))

    def cut(self, sets: IntervalSet) -> IntervalSet:
        """Cut any sets `(*,)` to the support. Every label that keeps to it stays covered."""
        sets = sets.to(torch.float64)
        if self._lattice is not None:
            _, first = self._lattice.neighbours(sets.lower)
            last, _ = self._lattice.neighbours(sets.upper)
            return self._join_points(sets, first, last)
        low, high = self._limits
        inside = IntervalSet.union(sets.lower.clamp(min=low), sets.upper.clamp(max=high))
        return _keep_whole_line(sets, inside.lower, inside.upper)

    def size(self, sets: IntervalSet) -> Tensor:
        """The size `(*,)` of each set: its length, or on a lattice its number of points."""
        return sets.volume if self.step is None else sets.count_points(self.step)

    def warn_if_broken(self, y: Tensor, name: str = "y") -> None:
        """Warn of the calibration labels `(n,)` that break the support; NaN is passed over."""
        if self.bounds is None and self.step is None:
            return
        y = y[~y.isnan()].detach().cpu().double()
        below, above, outside = self._place(y)
        between = (below < above) & ~outside
        for broken, what, effect in (
            (
                outside,
                f"outside bounds={self.bounds}",
                "Each counts as a miss, which enlarges the sets. Pass wider bounds, or bounds=None",
            ),
            (
                between,
                f"between the multiples of step={self.step}",
                "Each is covered only with both its neighbours, which enlarges the sets. Round "
                "the labels in float64, or pass a finer step or step=None",
            ),
        ):
            if broken.any():
                warn(
                    f"{int(broken.sum())} of {len(y)} calibration labels of {name} lie {what}, "
                    f"such as {y[broken][0].item()!r}. {effect}"
                )

    def _place(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the chain scores in place of y, from below and above, and whether y is outside."""
        (low, high), (first, last) = self._limits, self._indices
        outside = (y < low) | (y > high)
        if self._lattice is None:
            return y, y, outside
        below, above = self._lattice.neighbours(y)
        outside = outside | (below < first) | (above > last)
        return below.clamp(first, last), above.clamp(first, last), outside

    def _join_points(self, sets: IntervalSet, first: Tensor, last: Tensor) -> IntervalSet:
        """Sets of the points with indices `first` to `last` `(*, k)`, neighbours joined."""
        assert self._lattice is not None
        first, last = first.clamp(min=self._indices[0]), last.clamp(max=self._indices[1])
        # Reaching one point further makes neighbouring pieces touch, and so merge.
        joined = IntervalSet.union(first.where(first <= last, math.nan), last + 1)
        lower, upper = self._lattice.span(joined.lower)[0], self._lattice.span(joined.upper - 1)[1]
        return _keep_whole_line(sets, *self._clamp(lower, upper))

    def _clamp(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return lower.clamp(*self._limits), upper.clamp(*self._limits)


def _chunks(edges: Tensor) -> list[slice]:
    """Small enough that prepared edges reuse memory: fresh pages cost more than the work."""
    return row_chunks(edges, 32 * edges.shape[1])


def _keep_whole_line(sets: IntervalSet, lower: Tensor, upper: Tensor) -> IntervalSet:
    whole = (sets.lower == -math.inf) & (sets.upper == math.inf)
    return IntervalSet(sets.lower.where(whole, lower), sets.upper.where(whole, upper))


def _free_to_read(values: Tensor) -> bool:
    """Whether looking at the values, to skip work, neither waits for a device nor stops a trace."""
    return values.device.type == "cpu" and holds_data(values) and values.numel() > 0
