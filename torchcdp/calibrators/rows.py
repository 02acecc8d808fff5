"""The calibration rows: joining those of several processes, and the calibrator that they give."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdp._distributed import gather_objects
from torchcdp._warnings import warn
from torchcdp.calibrators.base import Calibrator, Groups
from torchcdp.calibrators.groups import GroupCalibrator, members
from torchcdp.calibrators.split import SplitCalibrator
from torchcdp.calibrators.ties import Ties
from torchcdp.inputs.nests import join_rows, map_tensors

# Shards with fewer distinct scores than this can be equal by chance.
_DISTINCT_SCORES = 10


class ScoredRows(NamedTuple):
    """What is kept of each calibration row, on the CPU. Files of version 1 have no places."""

    scores: Tensor
    places: Tensor | None = None
    groups: Groups = None
    weights: Tensor | None = None

    def calibrator(self, ties: Ties) -> Calibrator:
        scores, weights = by_output(self.scores), self.weights

        def split(rows: Tensor | slice) -> SplitCalibrator:
            return SplitCalibrator(scores[rows], None if weights is None else weights[rows], ties)

        if self.groups is None:
            return split(slice(None))
        parts = {group: split(rows) for group, rows in members(self.groups).items()}
        return GroupCalibrator(parts, split(slice(0)))


def by_output(values: Tensor) -> Tensor:
    """Labels or scores `(n, *shape)` as `(n, outputs)`."""
    return values.reshape(len(values), math.prod(values.shape[1:]))


def gather_shards(own: ScoredRows, model: Any, device: torch.device) -> ScoredRows:
    """The rows of every process, in each of them. All must give the same `model`."""
    # A pickled view would drag its whole storage along.
    shared = gather_objects((map_tensors(torch.clone, own), model), device)
    shards = [shard for shard, _ in shared]
    if any(other != model for _, other in shared):
        raise RuntimeError("the processes differ in weights or settings; all must hold one model")
    if len({(shard.groups is None, shard.weights is None) for shard in shards}) > 1:
        raise ValueError("groups= and weights= must be given in every process or in none")
    first, *others = (shard.scores.nan_to_num() for shard in shards)
    if all(map(first.equal, others)) and len(first.unique()) >= _DISTINCT_SCORES:
        warn("every process calibrated on the same rows, which count once; give each its own shard")
        return shards[0]
    return join_rows(shards)
