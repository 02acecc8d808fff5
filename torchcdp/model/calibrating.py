"""`calibrate`: score the rows, warn of whatever puts the result in doubt, and keep the scores."""

import math
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp._warnings import warn
from torchcdp.calibrators.pooled import PooledRows
from torchcdp.calibrators.pvalues import Shares
from torchcdp.calibrators.rows import ScoredRows, gather_shards, join_kept, repeats
from torchcdp.calibrators.ties import MASS_SLACK, PRICE_SLACK
from torchcdp.diagnostics.plausibility import doubt_about
from torchcdp.dp.locating import places
from torchcdp.inputs.nests import take_rows
from torchcdp.model.blocks import ALL, Block, Results, download
from torchcdp.model.calibration import Calibration, check_shape, options_in_force
from torchcdp.model.predictor import Predictor, new_rule
from torchcdp.rules.chain import ChainRule
from torchcdp.rules.targets import BrokenLabels
from torchcdp.storage.checksums import Checksums

_SAMPLED_LABELS = 512  # Enough to tell what a network's outputs are.
_MOST_OUTPUTS_APART = 64  # With more, the sample is of labels and not of rows.


def calibrate(run: Predictor, earlier: Calibration | None, window: int | None) -> Calibration:
    """One calibration, the same in every process, from the labelled rows of each one's `run`.

    They join the rows of an `earlier` one, and the last `window` of all are kept.
    """
    model, stream = run.model, run.stream
    rule, grid_shape, rows, count = _score(run, earlier)
    checksums = Checksums.of(model.forecaster)
    if _distributed.world_size() > 1:
        shape = grid_shape[-1:] if isinstance(rows, PooledRows) else grid_shape
        rows = gather_shards(rows, (rule.to_json(), shape, checksums), stream.device)
        count = sum(_distributed.gather_objects(count, stream.device))
    if not len(rows.scores):
        raise ValueError("the calibration set is empty; calibrate needs at least one labelled row")
    if rule.joint and (incomplete := int(rows.scores.isnan().sum())):
        warn(
            f"{incomplete:,} of {len(rows.scores):,} calibration rows lack a label and are "
            "left out, so the joint guarantee is for rows like the complete ones"
        )
    if stream.repeats_rows:
        warn("the DataLoader draws rows with replacement, which voids the exact guarantee")
    if earlier is not None:
        if repeats(earlier.rows.scores[-len(rows.scores) :], rows.scores):
            warn("these rows were the last to be appended; counting them twice voids the guarantee")
        rows = join_kept([earlier.rows, rows])
    if window is not None:
        rows = take_rows(rows, slice(-window, None))
    if rows.weights is not None and not rows.weights.any():
        raise ValueError("weights must not all be zero")
    if earlier is not None:
        result = replace(earlier, rows=rows, rows_scored=earlier.rows_scored + count)
    else:
        slack = MASS_SLACK if rule.objective == "conditional" else PRICE_SLACK
        slack *= bool(checksums.full)  # Without parameters there is nothing to round.
        options = options_in_force(model)
        result = Calibration(rule, options, list(grid_shape), checksums, slack, rows, count)
    result.calibrator.warn_if_unbounded(rule.alpha)
    return result


def _score(
    run: Predictor, earlier: Calibration | None
) -> tuple[ChainRule, tuple[int, ...], ScoredRows | PooledRows, int]:
    """The rule, a row's grid shape, what is kept of this process's rows, and their number."""
    model, stream, pooled = run.model, run.stream, run.model.options["pooled"]
    rule_for = cache(partial(new_rule, model)) if earlier is None else earlier.rule_for
    # Each append draws other numbers.
    shares = Shares(model.seed + (0 if earlier is None else earlier.rows_scored), purpose=1)
    results, pools, broken = Results(stream.expected_rows), PooledRows(), BrokenLabels()
    sample: list[tuple[Tensor, Tensor]] = []
    shape, counted = None, stream.unpadded_rows
    for block in run.blocks(rule_for):
        rule, shape = rule_for(block.grid_shape), shape or block.grid_shape
        check_shape(shape, block.grid_shape, rule, pooled)
        own = rule.for_outputs(block.outputs)
        with block.checked():
            y = block.y
            found = [own.score(block.grid, y, run.backend)]
            if not pooled:
                found += places(*own.target.unrolled(block.grid, y, own.levels), run.backend)
            labels, measured = download(block.labels), download(torch.stack(found))
            if sum(part.numel() for _, part in sample) < _SAMPLED_LABELS:
                sample.append(_sample(block, y, pooled))
        broken.add(own.target, labels[:, block.outputs])
        if not pooled:
            results.add(block, [measured[0], shares.between(*measured[1:])])
        elif rows := len(range(block.rows.stop)[counted][block.rows]):
            groups = None if stream.groups is None else stream.groups[block.rows][:rows]
            pools.add(measured[0, :rows], (~labels[:rows].isnan()).sum(1), groups)

    assert shape is not None
    grid, y = (torch.cat(parts) for parts in zip(*sample, strict=True))
    levels, period = model.forecaster.levels, model.forecaster.period
    if doubt := doubt_about(grid.squeeze(1), y.squeeze(1), levels, period):
        warn(doubt)
    broken.warn()
    if y.shape[1] == math.prod(shape[:-1]):
        rule.warn_if_unscaled(grid, y)
    if pooled:
        return rule, shape, pools, block.rows.stop
    scores, drawn = results.joined()
    kept = ScoredRows(rule.row_scores(scores, keepdim=False), drawn, stream.groups, stream.weights)
    return rule, shape, take_rows(kept, counted), block.rows.stop


def _sample(block: Block, y: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
    """A few of the block's grids and labels, on their way to the host."""
    grid, rows = block.grid, slice(_SAMPLED_LABELS)
    if pooled or block.outputs != ALL or y.shape[1] > _MOST_OUTPUTS_APART:
        # An odd stride does not stay in one column of an image.
        rows = slice(None, None, y.numel() // _SAMPLED_LABELS | 1)
        grid, y = grid.flatten(0, 1)[:, None], y.reshape(-1, 1)
    # A copy, so that the block itself can be freed.
    return tuple(part[rows].clone() if part.is_cpu else download(part[rows]) for part in (grid, y))  # type: ignore[return-value]
