"""One set from several models' sets: the labels that enough of them hold, in at most k pieces."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.functional import pad

from torchcdp.rules.targets import Target, make_space
from torchcdp.sets import IntervalSet, split_arcs, unroll_arcs


def vote(voters: Sequence[IntervalSet], needed: int) -> IntervalSet:
    """The labels in at least `needed` of several batches of sets, which share one shape.

    >>> ends = torch.tensor([[0.0, 2.0], [1.0, 4.0], [4.0, 5.0]])
    >>> vote([IntervalSet(low[None], high[None]) for low, high in ends], needed=2)
    IntervalSet([1, 2] U {4})
    """
    period, voters = voters[0].period, [split_arcs(sets) for sets in voters]
    lower = torch.cat([sets.lower for sets in voters], -1)
    upper = torch.cat([sets.upper for sets in voters], -1)
    # Sweep the ends in order. Lower ends come first among equals, as the pieces are closed.
    ends, order = torch.cat([lower, upper], -1).sort(stable=True)
    change = torch.where(order < lower.shape[-1], 1, -1).masked_fill(ends.isnan(), 0)
    held = change.cumsum(-1) >= needed
    joined = IntervalSet.union(ends.where(held, math.nan), ends.roll(-1, -1), period)
    return _first_slots(joined, lower.shape[-1])


def agreed_target(targets: Sequence[Target]) -> Target:
    """Each output's space, where most of the targets agree on one. The vote then keeps to it."""
    index = np.stack(np.broadcast_arrays(*(target.index or [0] for target in targets)), 1)
    cases, which = np.unique(index, axis=0, return_inverse=True)
    spaces = []
    for case in cases:
        votes = Counter(target.spaces[i] for target, i in zip(targets, case, strict=True))
        space, count = votes.most_common(1)[0]
        spaces.append(space if 2 * count > len(targets) else make_space(period=space.period))
    return Target.of(spaces, which.ravel())


def fill_gaps(sets: IntervalSet, k: int) -> IntervalSet:
    """The smallest sets of k slots that hold these, found by filling all but the widest gaps."""
    line = unroll_arcs(sets)
    gaps = (line.lower[..., 1:] - line.upper[..., :-1]).nan_to_num(-1.0)
    rank = gaps.argsort(descending=True, stable=True).argsort()
    filled = pad((rank >= k - 1) & (gaps > 0), (0, 1))
    upper = line.lower.roll(-1, -1).where(filled, line.upper)
    return _first_slots(IntervalSet.union(line.lower, upper, sets.period), k)


def _first_slots(sets: IntervalSet, slots: int) -> IntervalSet:
    lower, upper = (ends[..., :slots].contiguous() for ends in (sets.lower, sets.upper))
    return IntervalSet(lower, upper, sets.period)
