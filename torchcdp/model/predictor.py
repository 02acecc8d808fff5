"""One pass of a stream through a network, and what can be read off its grids."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.calibrators.predictive import places, values_at
from torchcdp.calibrators.pvalues import uniform_shares
from torchcdp.calibrators.shards import ScoredRows
from torchcdp.calibrators.split import Thresholds
from torchcdp.diagnostics.plausibility import doubt_about
from torchcdp.dp import BackendName
from torchcdp.dp.grids import cdf_at, quantiles_at, sorted_rows
from torchcdp.inputs.devices import move
from torchcdp.inputs.stream import Batch, Stream
from torchcdp.inputs.traced import require
from torchcdp.inputs.types import Nest
from torchcdp.model.calibration import STALE, Calibration
from torchcdp.nn.forecaster import Forecaster
from torchcdp.rules.chain import SetRule, check_outputs, numbering_rows
from torchcdp.sets import IntervalSet

# Gives the rule for grids of this shape a row: (n,) or (H, n).
RuleFor = Callable[[Sequence[int]], SetRule]
# Gives a function that is shown the x of each batch.
Watch = AbstractContextManager[Callable[[Any], None]]

_PLAUSIBILITY_LABELS = 512  # Enough to tell what a network's outputs are.


@dataclass
class Pass:
    """Each method runs the network once over the stream, a batch at a time."""

    forecaster: Forecaster
    stream: Stream
    backend: BackendName
    check_shift: bool = False

    def note_training_rows(self) -> None:
        """Remember what the rows of a table in memory are like. The network does not run."""
        if self.stream.is_table and self._takes_features:
            with self.stream.schema.seen.learning("fit") as note:
                for batch in self.stream:
                    note(batch.x)

    def grids(self) -> Tensor:
        return self._map(lambda grid, _: _sorted(grid))

    def scores(self, rule_for: RuleFor) -> Tensor:
        rule_for = cache(rule_for)
        return self._map(lambda grid, at: rule_for(grid.shape[1:]).score(grid, at.y, self.backend))

    def sets(self, calibration: Calibration, thresholds: Thresholds) -> IntervalSet:
        """Sets with a last axis for the thresholds' own."""

        def ends(grid: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
            own = thresholds[batch.rows] if isinstance(thresholds, Tensor) else thresholds
            sets = calibration.rule_for(grid.shape[1:]).sets(grid, own, self.backend)
            return sets.lower, sets.upper

        return IntervalSet(*self._map(ends))

    def calibration(self, rule_for: RuleFor, options: dict[str, Any], seed: int) -> Calibration:
        """Calibrate on the stream's rows, and warn of whatever in them puts the result in doubt."""
        rule_for = cache(rule_for)
        glimpses: list[tuple[Tensor, Tensor]] = []

        def measure(grid: Tensor, batch: Any) -> tuple[Tensor, ...]:
            scores = rule_for(grid.shape[1:]).score(grid, batch.y, self.backend)
            if sum(y.numel() for _, y in glimpses) < _PLAUSIBILITY_LABELS:
                glimpses.append((grid[:_PLAUSIBILITY_LABELS], batch.y[:_PLAUSIBILITY_LABELS]))
            return batch.y, scores, *self._places(grid, batch.y)

        learning = self.stream.schema.seen.learning("calibrate", True, self.stream.device)
        y, scores, first, last = (result.cpu() for result in self._map(measure, learning))
        grid, labels = (torch.cat(parts) for parts in zip(*glimpses, strict=True))
        rule = rule_for(grid.shape[1:])
        if doubt := doubt_about(grid, labels, self.forecaster.levels):
            warn(doubt)
        rule.warn_if_unsuited(grid, y)
        drawn = last.lerp(first, 1 - uniform_shares(last.shape, seed, purpose=1))
        rows = ScoredRows(scores, drawn, self.stream.groups, self.stream.weights)
        return Calibration.gather(rule, options, self.forecaster, grid.shape[1:], rows, self.stream)

    def quantiles(self, wanted: list[float], calibration: Calibration | None) -> Tensor:
        """Quantiles with a last axis of the `wanted` levels: the network's own, or calibrated."""
        if calibration is None:
            levels = torch.tensor(wanted, dtype=torch.float64, device="cpu")
            return self._map(lambda grid, _: self._on_rows(quantiles_at, grid, levels))
        at = calibration.predictive.quantile_places(wanted, self.stream.groups, self.stream.weights)

        def calibrated(grid: Tensor, batch: Batch) -> Tensor:
            calibration.rule_for(grid.shape[1:])
            own = (at if len(at) == 1 else at[batch.rows]).to(grid.device)
            own = own[:, 0] if grid.ndim == 2 else own
            return values_at(_sorted(grid), own.expand(*grid.shape[:-1], -1))

        return self._map(calibrated)

    def cdf(self, calibration: Calibration | None, seed: int | None) -> Tensor:
        """The probability of at most each label: the network's own, or calibrated."""

        def own(grid: Tensor, batch: Any) -> Tensor:
            result = self._on_rows(cdf_at, grid, batch.y.reshape(-1, 1))[..., 0]
            return result.where(~batch.y.isnan(), batch.y)

        def locate(grid: Tensor, batch: Any) -> tuple[Tensor, Tensor]:
            assert calibration is not None
            calibration.rule_for(grid.shape[1:])
            return self._places(grid, batch.y)

        if calibration is None:
            return self._map(own)
        system, (first, last) = calibration.predictive, self._map(locate)
        place = last.lerp(first, 1 - uniform_shares(last.shape, seed, purpose=2).to(last.device))
        ties, stream = uniform_shares(last.shape, seed), self.stream
        return system.probabilities(place.cpu(), stream.groups, stream.weights, ties).to(
            last.device
        )

    def _map(self, task: Callable[[Tensor, Any], Any], watch: Watch | None = None) -> Any:
        """Join `task(grid, batch)` over the stream. `watch` sees each x, by default for shift."""
        if watch is None and self.check_shift:
            watch = self.stream.schema.seen.comparing()
        if watch is None or not self._takes_features:
            watch = nullcontext(lambda _: None)

        def on_batch(batch: Batch) -> Any:
            note(batch.x)
            grid = self.forecaster.infer(batch.x)
            batch.check_result(grid)
            if batch.y is not None:
                check_outputs(grid, batch.y)
                batch = batch._replace(y=batch.y.to(grid.device))
            # Cheaper than no_grad for many small calls; the stream's join gives ordinary tensors.
            with torch.inference_mode():
                return task(grid, batch)

        with watch as note:
            return self.stream.map(on_batch)

    @property
    def _takes_features(self) -> bool:
        """False where x is another model's quantiles, which may lie anywhere."""
        return self.forecaster.frame_use != "values"

    def _places(self, grid: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        with numbering_rows(grid):
            return places(grid, y, self.backend)

    def _on_rows(self, read: Callable[..., Tensor], grid: Tensor, points: Tensor) -> Tensor:
        """Read each output's grid as the distribution of a row of its own."""
        result = read(_sorted(grid).flatten(0, -2), self.forecaster.grid_levels, points)
        return result.unflatten(0, grid.shape[:-1])


def traceable_ends(
    forecaster: Forecaster,
    x: Nest,
    calibration: Calibration,
    backend: BackendName,
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """The ends of one batch's sets, on `device`, by operations that a compiler can trace."""
    grid = forecaster.infer(x)
    if torch.compiler.is_compiling() and calibration.checksums.full != []:
        grid = require(calibration.checksums.match_in_graph(forecaster), STALE, grid)
    sets = calibration.rule_for(grid.shape[1:]).sets(grid, calibration.thresholds, backend)
    return move(sets.lower[..., 0, :], device), move(sets.upper[..., 0, :], device)


def _sorted(grid: Tensor) -> Tensor:
    with numbering_rows(grid):
        return sorted_rows(grid.flatten(0, -2), "quantiles").unflatten(0, grid.shape[:-1])
