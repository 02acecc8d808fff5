"""One pass of some rows through a model's network, and what can be read off their grids."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchcdp._warnings import warn
from torchcdp.calibrators.predictive import values_at
from torchcdp.calibrators.pvalues import Shares
from torchcdp.calibrators.rows import by_output
from torchcdp.dp.grids import cdf_at, quantiles_at, sorted_rows
from torchcdp.dp.levels import GridLevels
from torchcdp.dp.locating import places
from torchcdp.inputs.checks import as_real, check_flag
from torchcdp.inputs.devices import for_float64, move
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.stream import Stream
from torchcdp.inputs.types import Inputs, Labels
from torchcdp.model.blocks import Block, Results, blocks, download
from torchcdp.model.calibration import Calibration, options_in_force, valid_calibration
from torchcdp.nn.forecaster import Forecaster
from torchcdp.rules.base import Thresholds, plain_if_shared
from torchcdp.rules.chain import ChainRule
from torchcdp.rules.targets import Space, make_space
from torchcdp.rules.units import is_point
from torchcdp.sets import IntervalSet

if TYPE_CHECKING:
    from torchcdp.model.regressor import ConformalRegressor


@dataclass(frozen=True)
class Grids:
    """What a model's `precompute` gives: its quantiles, which its methods take in place of x."""

    values: Tensor

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    def __getitem__(self, rows: Any) -> "Grids":
        return Grids(self.values[rows])


class Predictor:
    """A model and some rows. Each method runs the network once over them, a batch at a time.

    `conditions` are those of `Stream`. Results have the rows' label shape after their first axis.
    """

    def __init__(
        self,
        model: "ConformalRegressor",
        x: Inputs | Grids,
        y: Labels = None,
        batch_size: int | None = None,
        **conditions: Any,
    ) -> None:
        self.model, self.backend = model, model.options["backend"]
        self.forecaster, schema = model.forecaster, model.schema
        if isinstance(x, Grids):
            x, self.forecaster, schema = x.values, Forecaster(nn.Identity()), Schema()
        stream = Stream(x, y, raw=self.forecaster.frame_use == "raw", **conditions)
        self.stream = stream.feeding(self.forecaster, schema, batch_size)
        # Gives a function that is shown each batch's x and y.
        self.watch: Callable[[], AbstractContextManager] | None = None
        if model.options["check_shift"]:
            self.watch = model.seen.comparing

    def calibration(self) -> Calibration:
        return valid_calibration(self.model, self.stream.rows)

    def calibration_if(self, calibrated: bool) -> Calibration | None:
        groups, weights = self.stream.groups, self.stream.weights
        if check_flag(calibrated, "calibrated"):
            calibration = self.calibration()
            calibration.check_conditions(groups, weights)
            return calibration
        if groups is not None or weights is not None:
            raise ValueError("groups= and weights= have a meaning only with calibrated=True")
        return None

    def blocks(self, rule_for: Callable[..., ChainRule] | None = None) -> Iterator[Block]:
        # Another model's quantiles may lie anywhere, so they are not watched.
        watch = self.forecaster.frame_use != "values" and self.watch
        with watch() if watch else nullcontext(None) as note:
            batches = self.stream.run(self.forecaster.forecast, note)
            yield from blocks(batches, self.stream.rows, rule_for)

    def map(self, task: Callable[[Block], Sequence[Tensor]]) -> list[Tensor]:
        """Join the results `(rows, outputs, ...)` of `task` for each block, on the device of x."""
        results = Results(self.stream.expected_rows)
        for block in self.blocks():
            with block.checked():
                parts = _to_user(block, task(block))
            results.add(block, parts)
        return results.joined()

    def grids(self) -> list[Tensor]:
        """The sorted grids, and the labels too if the stream has any."""

        def read(block: Block) -> list[Tensor]:
            # A copy, since a grid may be the user's own x.
            return [self._sorted(block).clone(), *([block.y] if self.stream.labelled else [])]

        return self.map(read)

    def scores(self, calibration: Calibration | None = None) -> Tensor:
        """Under the calibration's rule, which may be an earlier release's, while it holds."""
        kept = calibration or self.model.calibration
        if kept is not None and kept.options == options_in_force(self.model):
            rule_for: Callable[..., ChainRule] = kept.rule_for
        else:
            rule_for = cache(partial(new_rule, self.model))
        rules: list[ChainRule] = []

        def score(block: Block) -> list[Tensor]:
            rules[:] = [rule_for(block.grid_shape)]
            return [rules[0].for_outputs(block.outputs).score(block.grid, block.y, self.backend)]

        (scores,) = self.map(score)
        return rules[0].row_scores(scores, keepdim=False)

    def sets(self, calibration: Calibration, thresholds: Thresholds) -> IntervalSet:
        """Sets with a last axis for the thresholds' own."""
        results = Results(self.stream.expected_rows)
        for block in self.blocks(calibration.rule_for):
            rule = calibration.rule_for(block.grid_shape).for_outputs(block.outputs)
            with block.checked():
                sets = rule.sets(block.grid, block.own(thresholds), self.backend)
                ends = _to_user(block, [sets.lower, sets.upper])
            results.add(block, ends)
        return calibration.rule.target.as_sets(*results.joined())

    def given_thresholds(self, calibration: Calibration, threshold: Any) -> Thresholds:
        """Check a user's own thresholds, which broadcast to the shape of the scores."""
        given = for_float64(as_real(threshold, "threshold").detach()).double()
        shape = calibration.score_shape
        by_row = given.ndim > len(shape)
        own = given.shape[by_row:]
        fits = all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
        if not fits or len(own) > len(shape) or given.isnan().any():
            each = f", one for each of the {' x '.join(map(str, shape))} outputs," if shape else ""
            raise ValueError(f"threshold must be one number{each} or one a row, and not NaN")
        if by_row:
            self.stream.pair_with("threshold", len(given))
        given = given if by_row else given[None]
        given = given if own.numel() == 1 else given.expand(len(given), *shape)
        return plain_if_shared(by_output(given)[..., None])

    def p_values(self, calibration: Calibration, seed: int | None) -> Tensor:
        groups, weights = self.stream.groups, self.stream.weights
        calibration.check_conditions(groups, weights)
        scores = self.scores(calibration)
        new = by_output(scores.cpu())
        result = calibration.calibrator.p_values(new, Shares(seed).like(new), groups, weights)
        return result.reshape(scores.shape).to(scores.device)

    def quantiles(self, wanted: list[float], calibration: Calibration | None) -> Tensor:
        """Quantiles with a last axis of the `wanted` levels: the network's own, or calibrated."""
        if calibration is None:
            levels = torch.tensor(wanted, dtype=torch.float64, device="cpu")
            return self.map(lambda block: [self._read(quantiles_at, self._sorted(block), levels)])[
                0
            ]
        at = calibration.predictive.quantile_places(wanted, self.stream.groups, self.stream.weights)

        def calibrated(block: Block) -> list[Tensor]:
            calibration.rule_for(block.grid_shape)
            own = block.own(at).to(block.grid.device).expand(*block.grid.shape[:2], -1)
            return [values_at(self._sorted(block), own)]

        return self.map(calibrated)[0]

    def cdf(self, calibration: Calibration | None, seed: int | None) -> Tensor:
        """The probability of at most each label: the network's own, or calibrated."""

        def own(block: Block) -> list[Tensor]:
            grid = self._sorted(block)
            y = self._space.lift(block.y, grid)
            result = self._read(cdf_at, grid, y.reshape(-1, 1))[..., 0]
            return [result.where(~block.y.isnan(), block.y)]

        def locate(block: Block) -> tuple[Tensor, Tensor]:
            assert calibration is not None
            calibration.rule_for(block.grid_shape)
            line = calibration.rule.target.unrolled(block.grid, block.y, calibration.rule.levels)
            return places(*line, self.backend)

        if calibration is None:
            return self.map(own)[0]
        system, (first, last) = calibration.predictive, self.map(locate)
        place = by_output(Shares(seed, purpose=2).between(first.cpu(), last.cpu()))
        ties, stream = Shares(seed).like(place), self.stream
        result = system.probabilities(place, ties, stream.groups, stream.weights)
        return result.reshape(last.shape).to(last.device)

    def sample(self, n: int, calibration: Calibration | None, seed: int | None) -> Tensor:
        """Draws, on a last axis: from the network's own distribution, or the calibrated one."""
        model, points = self.model, []
        generator = None if seed is None else torch.Generator().manual_seed(seed % 2**64)
        target_for = cache(partial(model.choices.target_for, model.options))

        def draw(block: Block) -> list[Tensor]:
            shape, device = (*block.grid.shape[:2], n), block.grid.device
            if calibration is None:
                levels = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
                values = self._read(quantiles_at, self._sorted(block), levels.flatten(0, 1))
                points.append(len(block.grid) and is_point(block.grid))
            else:
                calibration.rule_for(block.grid_shape)
                at = calibration.predictive.draw(shape[0], block.outputs, n, generator)
                values = values_at(self._sorted(block), move(at, device))
            target = target_for(math.prod(block.grid_shape[:-1]))
            return [target.for_outputs(block.outputs).nearest(values)]

        (result,) = self.map(draw)
        if points and all(points):
            warn("the network predicts a point, so all draws are equal; pass calibrated=True")
        return result

    @cached_property
    def _space(self) -> Space:
        """The line or the circle that all outputs lie on."""
        return make_space(period=self.model.forecaster.period)

    def _sorted(self, block: Block) -> Tensor:
        """The block's grids as ascending quantiles on a line."""
        grid = sorted_rows(block.grid.flatten(0, 1), "quantiles").view(block.grid.shape)
        return self._space.unroll(grid, GridLevels(self.model.forecaster.levels))

    def _read(self, read: Callable[..., Tensor], grid: Tensor, points: Tensor) -> Tensor:
        """Read each output's sorted grid as the distribution of a row of its own."""
        result = read(grid.flatten(0, 1), self.model.forecaster.grid_levels, points)
        return result.unflatten(0, grid.shape[:2])


def new_rule(model: "ConformalRegressor", grid_shape: Sequence[int]) -> ChainRule:
    """A rule under the model's options of today, for grids of this shape a row."""
    levels = GridLevels(model.forecaster.levels)
    return model.choices.rule(model.options, levels, math.prod(grid_shape[:-1]))


def _to_user(block: Block, results: Sequence[Tensor]) -> list[Tensor]:
    """Send results to the device of x. They arrive by the end of `block.checked()`."""
    return [download(r) if block.device.type == "cpu" else move(r, block.device) for r in results]
