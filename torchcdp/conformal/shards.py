"""Joining the calibration rows of several processes."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torchcdp._distributed import gather_objects
from torchcdp.conformal.calibration import Calibration
from torchcdp.conformal.groups import Label
from torchcdp.storage.conditions import Conditions

# Shards with fewer distinct scores than this can be equal by chance.
_DISTINCT_SCORES = 10


def unpadded_rows(x: Any) -> slice:
    """The rows of a shard that count: a DistributedSampler evens out shards with repeats."""
    if isinstance(x, DataLoader) and isinstance(sampler := x.sampler, DistributedSampler):
        total = len(sampler.dataset)  # type: ignore[arg-type]
        return slice(len(range(sampler.rank, total, sampler.num_replicas)))
    return slice(None)


def gather_calibration(
    scores: Tensor,
    groups: list[Label] | None,
    weights: Tensor | None,
    rows: slice,
    seal: Conditions,
) -> Calibration:
    """One calibration, the same in every process, from the `rows` of each."""
    shards = gather_objects(
        (
            scores[rows].clone(),
            None if groups is None else groups[rows],
            None if weights is None else weights[rows].clone(),
            seal,
        )
    )
    if any(shard[3] != seal for shard in shards):
        raise RuntimeError("the processes differ in weights or settings; all must hold one model")
    if len({(shard[1] is None, shard[2] is None) for shard in shards}) > 1:
        raise ValueError("groups= and weights= must be given in every process or in none")
    if (
        len(shards) > 1
        and all(torch.equal(shard[0], shards[0][0]) for shard in shards)
        and len(shards[0][0].unique()) >= _DISTINCT_SCORES
    ):
        warnings.warn(
            "every process calibrated on the same rows, which count once; give each its own shard",
            stacklevel=3,
        )
        shards = shards[:1]
    all_scores, all_groups, all_weights, _ = zip(*shards, strict=True)
    return Calibration(
        torch.cat(all_scores),
        None if groups is None else [label for labels in all_groups for label in labels],
        None if weights is None else torch.cat(all_weights),
        seal,
    )
