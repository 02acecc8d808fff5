"""A calibration: the scores of its rows, and everything that must stay as it was for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from torch import Tensor, nn

from torchcdp._warnings import warn
from torchcdp.calibrators.predictive import PredictiveSystem
from torchcdp.calibrators.pvalues import uniform_shares
from torchcdp.calibrators.shards import ScoredRows, gather_shards
from torchcdp.calibrators.split import RankedScores, Thresholds
from torchcdp.calibrators.ties import MASS_SLACK, PRICE_SLACK
from torchcdp.inputs.checks import as_real
from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.stream import Stream
from torchcdp.rules.chain import SetRule
from torchcdp.rules.targets import check_bounds
from torchcdp.storage.checksums import Checksums

STALE = "the network's weights changed after calibrate; call calibrate again"

# From this many rows on, reading all of a large network's parameters is cheap beside running it.
_THOROUGH_ROWS = 1024
# Past this value, a conditional score grows by a distance in the target's units.
_DISTANCE_FROM = {"distance": 1.0, "spread": 3.0}


@dataclass
class Calibration:
    """`options` are the model's settings by name, and `slack` is that of `ties.tie_ranges`."""

    rule: SetRule
    options: dict[str, Any]
    grid_shape: list[int]
    checksums: Checksums
    slack: float
    rows: ScoredRows

    def __post_init__(self) -> None:
        scores, _, groups, weights = self.rows
        if not len(scores):
            raise ValueError("the calibration set is empty; calibrate needs at least one row")
        if weights is not None and not weights.any():
            raise ValueError("weights must not all be zero")
        top = _DISTANCE_FROM[self.rule.tail] if self.rule.objective == "conditional" else None
        self.ranked = RankedScores(scores, groups, weights, self.slack, top)
        # Plain numbers, which a traced program can treat as constants.
        self._thresholds = self.ranked.shared_thresholds([self.rule.alpha])

    @classmethod
    def gather(
        cls,
        rule: SetRule,
        options: dict[str, Any],
        network: nn.Module,
        grid_shape: Sequence[int],
        own: ScoredRows,
        stream: Stream,
    ) -> Self:
        """One calibration, the same in every process, from the rows of each one's stream."""
        checksums = Checksums.of(network)
        identity = rule.to_json(), list(grid_shape), checksums
        rows = gather_shards(own, stream.unpadded_rows, identity, stream.device)
        slack = MASS_SLACK if rule.objective == "conditional" else PRICE_SLACK
        # Without parameters there is nothing to round.
        result = cls(rule, options, list(grid_shape), checksums, slack * bool(checksums.full), rows)
        if rule.joint and (incomplete := int(rows.scores.isnan().sum())):
            warn(
                f"{incomplete:,} of {len(rows.scores):,} calibration rows lack a label and are "
                "left out, so the joint guarantee is for rows like the complete ones"
            )
        if stream.repeats_rows:
            warn("the DataLoader draws rows with replacement, which voids the exact guarantee")
        result.ranked.warn_if_unbounded(rule.alpha)
        return result

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        saved = record["calibration"]
        parts = {
            "rule": SetRule.from_json(saved["rule"]),
            "options": saved["options"] | {"bounds": check_bounds(saved["options"]["bounds"])},
            "checksums": Checksums(**saved["checksums"]),
            "rows": ScoredRows(*(record[name] for name in ScoredRows._fields)),
        }
        return cls(**saved | parts)

    def to_record(self) -> dict[str, Any]:
        saved = {
            "rule": self.rule.to_json(),
            "options": self.options,
            "grid_shape": self.grid_shape,
            "checksums": self.checksums.to_json(),
            "slack": self.slack,
        }
        return {"calibration": saved, **self.rows._asdict()}

    @property
    def thresholds(self) -> list[list[float]]:
        """The thresholds `(outputs, 1)` at the rule's alpha, if all rows share them."""
        self.ranked.check_options(None, None)
        return self._thresholds

    def check_options(self, options: dict[str, Any]) -> None:
        for name, then in self.options.items():
            if then != options[name]:
                raise RuntimeError(
                    f"{name} changed from {then!r} to {options[name]!r} after calibrate; "
                    "call calibrate again"
                )

    def check_network(self, network: nn.Module, rows: int | None) -> None:
        """Refuse a network that has changed, before a call on this many rows (None: unknown)."""
        if not self.checksums.match(network, rows is None or rows >= _THOROUGH_ROWS):
            raise RuntimeError(STALE)

    def rule_for(self, grid_shape: Sequence[int]) -> SetRule:
        """The rule, if grids have the shape a row that they had at calibration."""
        if list(grid_shape) != self.grid_shape:
            then, now = (" x ".join(map(str, shape)) for shape in (self.grid_shape, grid_shape))
            raise ValueError(f"the model was calibrated on {then} quantiles a row, got {now}")
        return self.rule

    def thresholds_for(self, alphas: Sequence[float], stream: Stream) -> Thresholds:
        return self.ranked.thresholds(alphas, stream.groups, stream.weights)

    def read_thresholds(self, threshold: Any, stream: Stream) -> Thresholds:
        """Check a user's own thresholds, which broadcast to the shape of the stream's scores."""
        given, row_shape = as_real(threshold, "threshold").detach(), self.rows.scores.shape[1:]
        given = for_float64(given).double()
        outputs = given.shape[-1] if row_shape and given.ndim else 1
        fits = given.ndim <= 1 + len(row_shape) and outputs in (1, *row_shape)
        if not fits or given.isnan().any():
            each = f", one for each of the {row_shape[0]} outputs," if row_shape else ""
            raise ValueError(f"threshold must be one number{each} or one a row, and not NaN")
        if given.ndim <= len(row_shape):
            return given.reshape(-1, 1).tolist()
        stream.pair_with("threshold", len(given))
        return given.reshape(len(given), outputs, 1)

    def p_values(self, scores: Tensor, stream: Stream, seed: int | None) -> Tensor:
        ties = uniform_shares(scores.shape, seed)
        result = self.ranked.p_values(scores.cpu(), stream.groups, stream.weights, ties)
        return result.to(scores.device)

    @cached_property
    def predictive(self) -> PredictiveSystem:
        _, places, groups, weights = self.rows
        if places is None:
            raise RuntimeError(
                "calibrated=True needs more than this older file holds; call calibrate again"
            )
        return PredictiveSystem(places, groups, weights, min(self.slack, MASS_SLACK))
