"""The calibration rows: joining those of several processes, and the calibrator that they give."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdp._distributed import gather_objects
from torchcdp._warnings import warn
from torchcdp.calibrators.base import Calibrator, Groups
from torchcdp.calibrators.groups import GroupCalibrator, members
from torchcdp.calibrators.overlapping import OverlappingCalibrator
from torchcdp.calibrators.split import SplitCalibrator
from torchcdp.calibrators.ties import Ties
from torchcdp.inputs.groups import is_overlapping
from torchcdp.inputs.nests import join_rows, map_tensors

# Shards with fewer distinct scores than this can be equal by chance.
_DISTINCT_SCORES = 10


class ScoredRows(NamedTuple):
    """What is kept of each calibration row, on the CPU. Files of version 1 have no places."""

    scores: Tensor
    places: Tensor | None = None
    groups: Groups = None
    weights: Tensor | None = None

    @classmethod
    def join(cls, parts: Sequence["ScoredRows"]) -> "ScoredRows":
        if any(part.places is None for part in parts):
            parts = [part._replace(places=None) for part in parts]
        return join_rows(parts)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ScoredRows":
        if (groups := record["groups"]) is not None:
            groups = [groups["names"][code] for code in groups["codes"]]
        return cls(record["scores"], record["places"], groups, record["weights"])

    def to_record(self) -> dict[str, Any]:
        if self.groups is None:
            return self._asdict()
        codes = {name: code for code, name in enumerate(dict.fromkeys(self.groups))}
        groups = {"names": list(codes), "codes": [codes[name] for name in self.groups]}
        return self._asdict() | {"groups": groups}

    def calibrator(self, ties: Ties) -> Calibrator:
        scores, weights = by_output(self.scores), self.weights

        def split(rows: Tensor | slice) -> SplitCalibrator:
            return SplitCalibrator(scores[rows], None if weights is None else weights[rows], ties)

        if self.groups is None:
            return split(slice(None))
        if is_overlapping(self.groups):
            return OverlappingCalibrator(scores, self.groups, weights, ties)
        parts = {group: split(rows) for group, rows in members(self.groups).items()}
        return GroupCalibrator(parts, split(slice(0)))


def by_output(values: Tensor) -> Tensor:
    """Labels or scores `(n, *shape)` as `(n, outputs)`."""
    return values.reshape(len(values), math.prod(values.shape[1:]))


def join_kept(parts: Sequence[Any]) -> Any:
    """Join `ScoredRows`, or `PooledRows`."""
    kinds = {
        (part.groups and is_overlapping(part.groups), part.weights is None)
        for part in parts
        if len(part.scores)
    }
    if len(kinds) > 1:
        raise ValueError(
            "groups= and weights= must be given in every process or in none, and likewise in "
            "every call that appends"
        )
    return type(parts[0]).join(parts)


def gather_shards(own: Any, model: Any, device: torch.device) -> Any:
    """The rows of every process, in each of them. All must give the same `model`."""
    # A pickled view would drag its whole storage along.
    shared = gather_objects((map_tensors(torch.clone, own), model), device)
    first, *others = shards = [shard for shard, _ in shared]
    if any(other != model for _, other in shared):
        raise RuntimeError("the processes differ in weights or settings; all must hold one model")
    joined = join_kept(shards)
    if all(repeats(first.scores, other.scores) for other in others):
        warn("every process calibrated on the same rows, which count once; give each its own shard")
        return first
    return joined


def repeats(scores: Tensor, others: Tensor) -> bool:
    """Whether both are the scores of the same rows, beyond chance."""
    scores = scores.nan_to_num()
    return scores.equal(others.nan_to_num()) and len(scores.unique()) >= _DISTINCT_SCORES
