"""`calibrate`: score the rows, warn of whatever puts the result in doubt, and keep the scores."""

from functools import cache, partial

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp._warnings import warn
from torchcdp.calibrators.pvalues import Shares
from torchcdp.calibrators.rows import ScoredRows, by_output, gather_shards
from torchcdp.calibrators.ties import MASS_SLACK, PRICE_SLACK
from torchcdp.diagnostics.plausibility import doubt_about
from torchcdp.dp.locating import places
from torchcdp.inputs.nests import take_rows
from torchcdp.model.calibration import Calibration, options_in_force
from torchcdp.model.predictor import Block, Predictor, new_rule
from torchcdp.rules.targets import BrokenLabels
from torchcdp.storage.checksums import Checksums

_SAMPLED_LABELS = 512  # Enough to tell what a network's outputs are.


def calibrate(run: Predictor) -> Calibration:
    """One calibration, the same in every process, from the labelled rows of each one's `run`."""
    model, stream, rule_for = run.model, run.stream, cache(partial(new_rule, run.model))
    sample: list[Block] = []

    def measure(block: Block) -> tuple[Tensor, ...]:
        grid, y = block.grid, block.y
        if sum(part.y.numel() for part in sample) < _SAMPLED_LABELS:
            sample.append(block._replace(grid=grid[:_SAMPLED_LABELS], y=y[:_SAMPLED_LABELS]))
        scores = rule_for(block.grid_shape).score(grid, y, run.backend)
        return y, scores, *places(grid, y, run.backend)

    y, scores, first, last = (result.cpu() for result in run.map(measure))
    grid_shape = sample[0].grid_shape
    rule = rule_for(grid_shape)
    grid, labels = (torch.cat([part[i] for part in sample]) for i in range(2))
    if doubt := doubt_about(grid.squeeze(1), labels.squeeze(1), model.forecaster.levels):
        warn(doubt)
    BrokenLabels().add(rule.target, by_output(y)).warn()
    rule.warn_if_unscaled(grid, labels)

    drawn = Shares(model.seed, purpose=1).between(first, last)
    rows = ScoredRows(rule.row_scores(scores, keepdim=False), drawn, stream.groups, stream.weights)
    rows, checksums = take_rows(rows, stream.unpadded_rows), Checksums.of(model.forecaster)
    if _distributed.world_size() > 1:
        rows = gather_shards(rows, (rule.to_json(), grid_shape, checksums), stream.device)
    if not len(rows.scores):
        raise ValueError("the calibration set is empty; calibrate needs at least one row")
    if rows.weights is not None and not rows.weights.any():
        raise ValueError("weights must not all be zero")
    if rule.joint and (incomplete := int(rows.scores.isnan().sum())):
        warn(
            f"{incomplete:,} of {len(rows.scores):,} calibration rows lack a label and are "
            "left out, so the joint guarantee is for rows like the complete ones"
        )
    if stream.repeats_rows:
        warn("the DataLoader draws rows with replacement, which voids the exact guarantee")
    slack = MASS_SLACK if rule.objective == "conditional" else PRICE_SLACK
    slack *= bool(checksums.full)  # Without parameters there is nothing to round.
    result = Calibration(rule, options_in_force(model), list(grid_shape), checksums, slack, rows)
    result.calibrator.warn_if_unbounded(rule.alpha)
    return result
