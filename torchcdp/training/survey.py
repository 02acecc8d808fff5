"""What `fit` learns from one pass over the training rows, before it trains."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.inputs.hashes import digest
from torchcdp.inputs.stream import Batch, labels_of
from torchcdp.rules.targets import LabelSummary
from torchcdp.training.epochs.base import Epochs, rows_to_sample
from torchcdp.training.epochs.reservoir import Reservoir
from torchcdp.training.epochs.seeds import Part, seed_from, seeded

_SAMPLED_ROWS = 2**16  # enough for a head to find the target's shape and point masses


class TrainingLabels(NamedTuple):
    """The same on every process."""

    labels: Tensor  # a sample
    summary: LabelSummary  # of all labels
    digest: int | None  # tells data sets apart


def survey(epochs: Epochs, with_digest: bool) -> TrainingLabels:
    sample = Reservoir(_SAMPLED_ROWS, seed_from(epochs.seed, Part.SURVEY, _distributed.rank()))
    repeatable = _repeatable_parts(epochs) if with_digest else []
    summaries: list[LabelSummary] = []  # one entry, unless this process gets no rows
    total = 0
    with seeded(epochs.seed, Part.SURVEY):
        for batch in epochs.survey():
            sample.add(y := labels_of(batch).cpu(), most=rows_to_sample(y))
            summaries = [functools.reduce(LabelSummary.merge, [*summaries, LabelSummary.of(y)])]
            if with_digest:
                # Indices count, since the hold-out goes by them. Rows without any just add up.
                indices = batch.rows if isinstance(batch.rows, Tensor) else torch.ones_like(y)
                total += digest(*(getattr(batch, name) for name in repeatable), places=indices)
    shards = 1 if epochs.surveys_overlap else _distributed.world_size()
    everyone = _distributed.gather_objects((summaries, total), epochs.device)[:shards]
    sample.join_processes(epochs.device, shards)
    return TrainingLabels(
        sample.parts()[0][0],
        functools.reduce(LabelSummary.merge, (summary for own, _ in everyone for summary in own)),
        sum(total for _, total in everyone) if with_digest else None,
    )


summarise = LabelSummary.of


def _repeatable_parts(epochs: Epochs) -> list[str]:
    """Which of x and y come out the same when read twice with the same seed.

    An augmentation with a generator of its own does not, and must not make a fit look foreign.
    """
    readings: list[Batch] = []
    for _ in range(2):
        with seeded(epochs.seed, Part.SURVEY):
            readings.append(epochs.probe())
    first, second = (
        {"x": digest(batch.x, torch.ones_like(labels_of(batch))), "y": digest(batch.y)}
        for batch in readings
    )
    return [name for name in first if first[name] == second[name]]
