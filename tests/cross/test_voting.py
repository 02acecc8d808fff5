import itertools
import math

import pytest
import torch

from torchcdp import IntervalSet
from torchcdp.cross.voting import fill_gaps, vote

PROBES = torch.arange(-1, 25, 0.5)[None]


def random_sets(generator, slots):
    lower = torch.randint(20, (100, slots), generator=generator).double().sort().values
    upper = lower + torch.randint(-1, 4, (100, slots), generator=generator)
    lower[0, 0], upper[0, 0] = -math.inf, math.inf
    return IntervalSet.union(lower, upper)


@pytest.mark.parametrize("needed", [1, 2, 3])
def test_the_vote_holds_the_labels_that_enough_sets_hold(needed, generator):
    voters = [random_sets(generator, slots) for slots in (1, 3, 4)]
    votes = sum(sets[:, None].contains(PROBES).int() for sets in voters)
    found = vote(voters, needed)
    assert torch.equal(found[:, None].contains(PROBES), votes >= needed)
    assert not (found.lower[:, 1:] <= found.upper[:, :-1]).any()


@pytest.mark.parametrize("k", [1, 2, 3])
def test_filling_gaps_gives_the_smallest_superset_within_k(k, generator):
    sets = random_sets(generator, 5)
    filled = fill_gaps(sets, k)
    assert filled.lower.shape == (100, k)
    assert (filled[:, None].contains(PROBES) >= sets[:, None].contains(PROBES)).all()
    for pieces, hull, volume in zip(sets.tolist(), sets.hull().volume, filled.volume, strict=True):
        gaps = [after[0] - before[1] for before, after in itertools.pairwise(pieces)]
        assert volume == hull - max(map(sum, itertools.combinations(gaps, min(k - 1, len(gaps)))))
