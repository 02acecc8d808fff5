"""What `fit` learns from one pass over the training rows, before it trains."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.inputs.hashes import digest
from torchcdp.inputs.stream import Batch, labels_of
from torchcdp.rules.targets import LabelSummary
from torchcdp.training.epochs import Note
from torchcdp.training.epochs.base import Epochs, rows_to_sample
from torchcdp.training.epochs.reservoir import Reservoir
from torchcdp.training.epochs.seeds import Part, seed_from, seeded

_SAMPLED_ROWS = 2**16  # enough for a head to find the target's shape and point masses
_SAMPLED_PIXELS, _MOST_SAMPLED = 2**21, 2**24  # labels. The pixels of an image share one scale.


class TrainingLabels(NamedTuple):
    """The same on every process."""

    labels: Tensor  # a sample, padded with NaN if `ragged`
    ragged: bool  # Whether the shape of a row's labels differs between batches.
    summary: LabelSummary  # of all labels
    digest: int | None  # tells data sets apart


def survey(epochs: Epochs, with_digest: bool, note: Note) -> TrainingLabels:
    sample = Reservoir(_SAMPLED_ROWS, seed_from(epochs.seed, Part.SURVEY, _distributed.rank()))
    repeatable = _repeatable_parts(epochs) if with_digest else []
    summaries: list[LabelSummary] = []  # one entry, unless this process gets no rows
    total, shapes = 0, set()
    with seeded(epochs.seed, Part.SURVEY):
        for batch in epochs.survey():
            if _distributed.rank() == 0 or not epochs.surveys_overlap:
                note(batch.x, batch.y)
            y = labels_of(batch).cpu()
            y = y if batch.weights is None else y[batch.weights > 0]
            shapes.add(y.shape[1:])
            numbers = math.prod(y.shape[1:])
            most = rows_to_sample(numbers) if y.ndim < 3 else _SAMPLED_PIXELS // numbers
            sample.add(y, most=max(1, min(most, _MOST_SAMPLED // numbers)))
            summaries = [functools.reduce(LabelSummary.merge, [*summaries, LabelSummary.of(y)])]
            if with_digest:
                # Indices count, since the hold-out goes by them. Rows without any just add up.
                indices = batch.rows if isinstance(batch.rows, Tensor) else _ones(batch)
                total += digest(*(getattr(batch, name) for name in repeatable), places=indices)
    shards = 1 if epochs.surveys_overlap else _distributed.world_size()
    everyone = _distributed.gather_objects((summaries, total, shapes), epochs.device)[:shards]
    sample.join_processes(epochs.device, shards)
    return TrainingLabels(
        _joined([y for (y,) in sample.parts()]),
        len({shape for *_, own in everyone for shape in own}) > 1,
        functools.reduce(LabelSummary.merge, (summary for own, *_ in everyone for summary in own)),
        sum(total for _, total, _ in everyone) if with_digest else None,
    )


def _ones(batch: Batch) -> Tensor:
    return torch.ones(len(labels_of(batch)), device="cpu")


def _joined(parts: list[Tensor]) -> Tensor:
    """Labels of any shapes as one tensor, with NaN where a row is smaller than the largest."""
    if len({y.ndim for y in parts}) > 1:  # A sequence of one step has lost its axis.
        parts = [y.reshape(len(y), -1) for y in parts]
    shape = [max(sizes) for sizes in zip(*(y.shape[1:] for y in parts), strict=True)]
    joined = parts[0].new_full((sum(map(len, parts)), *shape), math.nan)
    for rows, y in zip(joined.split(list(map(len, parts))), parts, strict=True):
        rows[tuple(map(slice, y.shape))] = y
    return joined


def _repeatable_parts(epochs: Epochs) -> list[str]:
    """Which of x and y come out the same when read twice with the same seed.

    An augmentation with a generator of its own does not, and must not make a fit look foreign.
    """
    readings: list[Batch] = []
    for _ in range(2):
        with seeded(epochs.seed, Part.SURVEY):
            readings.append(epochs.probe())
    first, second = (
        {"x": digest(batch.x, _ones(batch)), "y": digest(batch.y)} for batch in readings
    )
    return [name for name in first if first[name] == second[name]]
