"""The calibration rows, and joining those of several processes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdp._distributed import gather_objects
from torchcdp._warnings import warn
from torchcdp.inputs.groups import Group
from torchcdp.inputs.nests import join_rows, map_tensors, take_rows

# Shards with fewer distinct scores than this can be equal by chance.
_DISTINCT_SCORES = 10


class ScoredRows(NamedTuple):
    """What is kept of each calibration row, on the CPU. Files of version 1 have no places."""

    scores: Tensor
    places: Tensor | None
    groups: list[Group] | None
    weights: Tensor | None


def gather_shards(own: ScoredRows, rows: slice, model: Any, device: torch.device) -> ScoredRows:
    """The `rows` of every process, in each of them. All must give the same `model`."""
    # A pickled view would drag its whole storage along.
    shared = gather_objects((map_tensors(torch.clone, take_rows(own, rows)), model), device)
    shards = [shard for shard, _ in shared]
    if any(other != model for _, other in shared):
        raise RuntimeError("the processes differ in weights or settings; all must hold one model")
    if len({(shard.groups is None, shard.weights is None) for shard in shards}) > 1:
        raise ValueError("groups= and weights= must be given in every process or in none")
    if len(shards) == 1:
        return shards[0]
    first, *others = (shard.scores.nan_to_num() for shard in shards)
    if all(map(first.equal, others)) and len(first.unique()) >= _DISTINCT_SCORES:
        warn("every process calibrated on the same rows, which count once; give each its own shard")
        return shards[0]
    return join_rows(shards)
