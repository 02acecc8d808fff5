"""Choosing the features of free text: ridge regression on it, and its principal components.

A text is used only if it predicts, on held-out rows, what the other columns leave unexplained.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.inputs.columns import Column
from torchcdp.inputs.encoding import Encoding
from torchcdp.inputs.notices import LeftOutWarning, listed, quoted
from torchcdp.tabular.ensemble import TrainingTable
from torchcdp.tabular.linear_fits import fit_linear
from torchcdp.tabular.text import BUCKETS, TextFeatures, embed, ngrams

_FOLDS = 5
_COMPONENTS = 24
_MAX_OUTPUTS = 4  # Of more, the leading principal components stand for all.
_MAX_CHARACTERS = 5_000_000  # of a column, with padding, that one fit looks at
_CHUNK = 4096  # rows
_PENALTY, _MAX_STEPS = 0.2, 25  # of ridge regression
_EVIDENCE = 3.0  # standard errors of a correlation: noise seldom reaches so many


class _Design(NamedTuple):
    """A text's matrix (rows, width), whose rows have about unit length, by its two products."""

    times: Callable[[Tensor], Tensor]  # (width, k) to (rows, k)
    transposed_times: Callable[[Tensor], Tensor]  # (rows, k) to (width, k)
    stored: Callable[[Tensor], Tensor]  # coefficients (width, k) as `TextFeatures` holds them


class _TextFit(NamedTuple):
    """The k useful features of one text."""

    place: list[int]  # the start and stop of its code points in x, and k
    coefficients: Tensor
    rows: Tensor  # that it was fitted on
    values: Tensor  # (rows, k). Ridge's are from fits that left the row out, as for a new row.


def fit_text(table: TrainingTable, encoder: Any) -> tuple[TextFeatures, TrainingTable]:
    """The features of a table's free text, and the table of them and of its other columns."""
    assert table.encoding is not None
    x, n, columns = table.x.cpu(), len(table.x), table.encoding.columns
    texts = [(c, i + 1, i + c.width) for c, i in zip(columns, table.encoding.starts, strict=True)]
    texts = [text for text in texts if text[0].characters]
    # A text's common values stay categories.
    kept = [replace(c, characters=None) for c in columns if c.categories or not c.characters]
    taken = {j for c, start, stop in texts for j in range(start - (not c.categories), stop)}
    others = [j for j in range(x.shape[1]) if j not in taken]
    subjects = torch.arange(n, device="cpu") if table.subjects is None else table.subjects
    weights = (
        torch.ones(n, dtype=torch.float64, device="cpu") if table.weights is None else table.weights
    )
    rest = table._replace(x=x[:, others], encoding=Encoding(kept))
    targets = _targets(rest, weights, subjects)
    folds = torch.randperm(int(subjects.max()) + 1, device="cpu")[subjects] % _FOLDS

    fits, useless = list[_TextFit](), list[str]()
    for column, start, stop in texts:
        rows = torch.randperm(n, device="cpu")[: _MAX_CHARACTERS // (stop - start)]
        points = x[rows, start:stop]
        design = _ngram_design(points) if encoder is None else _dense_design(embed(encoder, points))
        coefficients, values = _fit(design, *(t[rows] for t in (targets, weights, subjects, folds)))
        if size := values.shape[1]:
            fits.append(_TextFit([start, stop, size], design.stored(coefficients), rows, values))
        elif not column.categories:
            useless.append(column.name)
            column.unused = True
    if useless:
        message = (
            f"left out as text that does not help to predict y: {listed(map(quoted, useless))}"
        )
        warn(LeftOutWarning(message, useless, {"drop": useless}))

    # With nothing left, the layers get the column that says whether a text is empty.
    others = others if others or fits else [0]
    features = TextFeatures([fit.place for fit in fits], others, encoder if fits else None)
    for own, fit in zip(features.coefficients, fits, strict=True):
        own.copy_(fit.coefficients)

    def expanded(x: Tensor) -> Tensor:
        return torch.cat([features(rows) for rows in x.cpu().split(_CHUNK)])

    first, size = 0, sum(fit.place[2] for fit in fits)
    has_all_rows = all(len(fit.rows) == n for fit in fits)  # Then none need be embedded again.
    matrix = F.pad(x[:, others].double(), (size, 0)) if has_all_rows else expanded(x)
    for fit in fits:
        matrix[fit.rows, first : first + fit.place[2]] = fit.values.double()
        first += fit.place[2]
    validation = table.validation and (expanded(table.validation[0]), table.validation[1])
    encoding = Encoding([Column("text", "number")] * size + kept)
    return features, table._replace(x=matrix, encoding=encoding, validation=validation)


def _targets(table: TrainingTable, weights: Tensor, subjects: Tensor) -> Tensor:
    """(n, 3, outputs): the labels' normal scores, what x leaves of them, and the size of that."""
    y = table.y.cpu().double().reshape(len(weights), -1)
    if table.period is None:
        columns, counts = y.T.nan_to_num(math.inf).contiguous(), (~y.isnan()).sum(0)
        ordered = columns.sort().values
        ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(
            ordered, columns, right=True
        )
        scores = torch.special.ndtri(ranks.T / (2 * counts).double()).where(~y.isnan(), 0)
    else:
        angles = y * (math.tau / table.period)
        scores = torch.cat([angles.cos(), angles.sin()], 1).nan_to_num()
    if scores.shape[1] > _MAX_OUTPUTS:
        scores = scores @ torch.pca_lowrank(scores, min(_MAX_OUTPUTS, len(scores)))[2]
    ridge = None
    if table.x.shape[1]:
        _, ridge = fit_linear(table.x, scores, weights, subjects, table.categories, [])
    residuals = scores if ridge is None else scores - ridge.shifts
    targets = torch.stack([scores, residuals, (residuals - residuals.mean(0)).abs()], 1)
    return (targets - torch.tensordot(weights, targets, 1) / weights.sum()).float()


def _fit(
    design: _Design, targets: Tensor, weights: Tensor, subjects: Tensor, folds: Tensor
) -> tuple[Tensor, Tensor]:
    """The coefficients (width, k) of the useful features, and their held-out values (n, k)."""
    outputs, targets, weights = targets.shape[2], targets.flatten(1), weights.float()[:, None]
    groups = subjects.unique(return_inverse=True)[1]

    def evidence(values: Tensor, target: Tensor) -> Tensor:
        """Each column's correlation with its target, in standard errors that respect subjects."""
        products = weights * (values - (weights * values).sum(0) / weights.sum()) * target
        sums = products.new_zeros(int(groups.max()) + 1, values.shape[1])
        sums.index_add_(0, groups, products)
        return sums.sum(0) / sums.norm(dim=0).clamp_min(1e-12)

    ridge, predicted = _cross_validated(design, targets, weights, folds)
    # Any two rows help to predict each other, which doubles the variance that noise gives.
    useful = evidence(predicted, targets) > _EVIDENCE * math.sqrt(2)
    if not useful[outputs:].any():
        return ridge[:, :0], predicted[:, :0]
    axes = _principal_axes(design, len(targets))
    components = design.times(axes)
    related = torch.stack([evidence(components, t[:, None]).abs() > _EVIDENCE for t in targets.T])
    kept = torch.cat([useful, related.any(0)])
    return torch.cat([ridge, axes], 1)[:, kept], torch.cat([predicted, components], 1)[:, kept]


def _cross_validated(
    design: _Design, y: Tensor, weights: Tensor, folds: Tensor
) -> tuple[Tensor, Tensor]:
    """Ridge's coefficients (width, k) for y (n, k), and its predictions for held-out folds.

    Conjugate gradients fit all folds at once. Each step fits more closely, as a lighter penalty
    would, so each target takes the step with its least held-out error.
    """
    n, k = y.shape
    # The last fit holds nothing out.
    shares = (
        weights * (folds[:, None] != torch.arange(_FOLDS + 1, device="cpu"))
    ).repeat_interleave(k, 1)
    direction = residual = design.transposed_times(shares * y.repeat(1, _FOLDS + 1))
    coefficients, fitted = torch.zeros_like(residual), torch.zeros_like(shares)
    best, predicted, least = (
        coefficients[:, -k:],
        torch.zeros_like(y),
        torch.full((k,), math.inf, device="cpu"),
    )
    for _ in range(_MAX_STEPS):
        moved, size = design.times(direction), residual.square().sum(0)
        curved = design.transposed_times(shares * moved) + _PENALTY * direction
        step = (size / (direction * curved).sum(0)).nan_to_num(0, 0)
        coefficients, fitted = coefficients + step * direction, fitted + step * moved
        residual = residual - step * curved
        direction = residual + (residual.square().sum(0) / size).nan_to_num(0, 0) * direction
        held = fitted.view(n, -1, k)[torch.arange(n, device="cpu"), folds]
        error = (weights * (held - y).square()).sum(0)
        best = coefficients[:, -k:].where(error < least, best)
        predicted, least = held.where(error < least, predicted), error.minimum(least)
    return best, predicted


def _principal_axes(design: _Design, rows: int) -> Tensor:
    """The leading axes (width, k) of the centred matrix, by subspace iteration."""
    scores = torch.randn(rows, min(rows, 2 * _COMPONENTS), device="cpu")
    for _ in range(4):
        axes = torch.linalg.qr(design.transposed_times(scores - scores.mean(0))).Q.contiguous()
        scores = design.times(axes)
    rotation = torch.linalg.svd(scores - scores.mean(0), full_matrices=False).Vh
    return axes @ rotation[:_COMPONENTS].T


def _dense_design(vectors: Tensor) -> _Design:
    vectors = vectors.cpu()
    return _Design(vectors.mm, vectors.T.mm, lambda w: w)


def _ngram_design(points: Tensor) -> _Design:
    """The tf-idf matrix of the texts' n-grams. `embedding_bag` multiplies it quickly."""
    buckets, present = ngrams(points)
    rows, buckets = present.nonzero()[:, 0], buckets[present]
    counts = ((rows * BUCKETS + buckets).unique() % BUCKETS).bincount(minlength=BUCKETS)
    # An n-gram of one text alone says nothing of others, and a new text's unseen ones must count
    # as it does.
    idf = (1 + ((1 + len(points)) / (1 + counts)).log()).float() * (counts > 1)
    values = idf[buckets] / rows.bincount(idf[buckets].square()).sqrt().clamp_min(1e-6)[rows]

    def product(outer: Tensor, inner: Tensor, size: int) -> Callable[[Tensor], Tensor]:
        outer, order = outer.sort(stable=True)
        starts, inner, own = (
            torch.searchsorted(outer, torch.arange(size, device="cpu")),
            inner[order],
            values[order],
        )
        return lambda w: F.embedding_bag(inner, w, starts, mode="sum", per_sample_weights=own)

    return _Design(
        product(rows, buckets, len(points)),
        product(buckets, rows, BUCKETS),
        lambda w: idf[:, None] * torch.column_stack([idf, w]),
    )
