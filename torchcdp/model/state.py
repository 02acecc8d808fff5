"""What a `ConformalRegressor` holds, and how that enters and leaves its state dict."""

import copy
import math
import operator
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchcdp.dp import BackendName, Objective
from torchcdp.dp.levels import GridLevels
from torchcdp.dp.options import BACKENDS, OBJECTIVES
from torchcdp.inputs.checks import check_alpha, check_choice, check_flag, check_k
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.stream import Stream
from torchcdp.model.calibration import Calibration
from torchcdp.model.options import Choices, Options
from torchcdp.nn.forecaster import Forecaster
from torchcdp.rules.chain import SetRule
from torchcdp.rules.targets import (
    BoundsOption,
    LabelSummary,
    StepOption,
    check_bounds,
    check_step,
)
from torchcdp.storage.checksums import Checksums
from torchcdp.storage.migrations import renew_checksums
from torchcdp.storage.state import pop_record, write_record

# Attributes that are saved as they are. The names are part of the format.
_PLAIN = ("backend", "seed", "check_shift", "validation_volume", "metadata", "history")


class ModelState(nn.Module):
    """The settings, the network with its input's schema, and the calibration."""

    def __init__(
        self,
        net: nn.Module | None = None,
        k: int | Literal["auto"] = 4,
        alpha: float = 0.1,
        objective: Objective = "conditional",
        backend: BackendName = "auto",
        seed: int = 0,
        levels: Sequence[float] | Tensor | None = None,
        *,
        bounds: BoundsOption = "auto",
        step: StepOption = "auto",
        joint: bool = False,
        check_shift: bool = True,
    ) -> None:
        super().__init__()
        self.k, self.alpha, self.objective, self.joint = k, alpha, objective, joint
        self.bounds, self.step = bounds, step
        self.backend, self.seed, self.check_shift = backend, seed, check_shift
        self._check_settings()
        self.metadata: dict[str, Any] = {}
        self.history: list[dict[str, float]] = []
        self.validation_volume: float | None = None
        self.forecaster = Forecaster(net, GridLevels(levels).levels)
        self._schema, self._choices = Schema(), Choices()
        self._calibration: Calibration | None = None
        self.register_load_state_dict_post_hook(ModelState._finish_loading)

    @property
    def k(self) -> int | Literal["auto"]:
        """The most intervals in a set; `"auto"` until `fit` has chosen."""
        return (self._choices.k or "auto") if self._k == "auto" else self._k

    @k.setter
    def k(self, k: int | Literal["auto"]) -> None:
        self._k: int | Literal["auto"] = "auto" if k == "auto" else check_k(k)

    @property
    def bounds(self) -> BoundsOption:
        """The range that sets keep to; `"auto"` until `fit` has seen the labels."""
        return self._inferred("bounds")

    @bounds.setter
    def bounds(self, bounds: BoundsOption) -> None:
        self._bounds = check_bounds(bounds)

    @property
    def step(self) -> StepOption:
        """The spacing of the values that y can take; `"auto"` until `fit` has seen the labels."""
        return self._inferred("step")

    @step.setter
    def step(self, step: StepOption) -> None:
        self._step = check_step(step)

    @property
    def net(self) -> nn.Module | None:
        """The network; None until `fit` has built the default one."""
        return self.forecaster.net

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the model has seen a frame."""
        kinds = self._schema.column_kinds
        return None if kinds is None else list(kinds)

    @property
    def column_types(self) -> dict[str, str] | None:
        """How each of those features is read, such as `"number"`, `"date"` or `"text"`."""
        return self._schema.column_kinds

    @property
    def levels(self) -> Tensor:
        """The probability levels `(n,)` of the network's quantiles."""
        return self.forecaster.grid_levels.clone()

    @property
    def threshold(self) -> float | Tensor:
        """The largest score inside the sets; `(H,)` if each output has its own guarantee."""
        thresholds = [threshold for (threshold,) in self._calibrated().thresholds]
        if len(thresholds) == 1:
            return thresholds[0]
        return torch.tensor(thresholds, dtype=torch.float64, device="cpu")

    @property
    def calibration_scores(self) -> Tensor:
        """The scores `(n,)` or `(n, H)` of the calibration rows, in their order."""
        return self._calibrated().rows.scores.clone()

    def extra_repr(self) -> str:
        shown = [f"{name}={getattr(self, name)!r}" for name in (*Options._fields, "backend")]
        return f"{', '.join(shown)}, calibrated={self._calibration is not None}"

    def _check_settings(self) -> None:
        """Check the attributes that users may set, and make plain numbers of them."""
        self.alpha, self.seed = check_alpha(self.alpha), operator.index(self.seed)
        self.joint = check_flag(self.joint, "joint")
        self.check_shift = check_flag(self.check_shift, "check_shift")
        check_choice(self.objective, "objective", OBJECTIVES)
        check_choice(self.backend, "backend", BACKENDS)

    def _options(self) -> Options:
        return Options(self._k, self.alpha, self.objective, self._bounds, self._step, self.joint)

    def _inferred(self, option: Literal["bounds", "step"]) -> Any:
        asked = getattr(self._options(), option)
        if self._choices.supports is None or "auto" not in (
            asked if type(asked) is list else [asked]
        ):
            return asked
        supports = self._options().supports(self._choices, len(self._choices.supports))
        values = [getattr(support, option) for support in supports]
        return values[0] if len(set(values)) == 1 else values

    def _options_in_force(self) -> dict[str, Any]:
        return dict(zip(Options._fields, (self.k, *self._options()[1:]), strict=True))

    def _start_over(self, forecaster: Forecaster, schema: Schema, history: list[dict]) -> None:
        """Take a newly trained network, and forget all that was found out about the last."""
        self.forecaster, self._schema, self.history = forecaster, schema, history
        self._calibration, self._choices, self.validation_volume = None, Choices(), None

    def _choose(self, grid: Tensor, y: Tensor, summaries: list[LabelSummary]) -> None:
        levels = GridLevels(self.forecaster.levels)
        chosen = self._options().choose(grid, y, summaries, levels, self.backend)
        self._choices, self.validation_volume = chosen

    def _new_rule(self, grid_shape: Sequence[int]) -> SetRule:
        """A rule under today's settings, for grids of shape `(n,)` or `(H, n)` a row."""
        levels, outputs = GridLevels(self.forecaster.levels), math.prod(grid_shape[:-1])
        return self._options().rule(self._choices, levels, outputs)

    def _rule_in_force(self, grid_shape: Sequence[int]) -> SetRule:
        """The calibration's own rule, which may be an earlier release's, while settings last."""
        if self._calibration is not None and self._calibration.options == self._options_in_force():
            return self._calibration.rule_for(grid_shape)
        return self._new_rule(grid_shape)

    def _calibrated_if(self, calibrated: bool, stream: Stream) -> Calibration | None:
        if check_flag(calibrated, "calibrated"):
            return self._calibrated(stream.rows)
        if stream.groups is not None or stream.weights is not None:
            raise ValueError("groups= and weights= have a meaning only with calibrated=True")
        return None

    def _on_grids(self) -> Self:
        """A twin that takes this model's `quantiles(x)` as x, to use one pass several times."""
        twin = copy.copy(self)
        forecaster = Forecaster(nn.Identity(), self.forecaster.levels)
        twin._modules = {"forecaster": forecaster.to(self.forecaster.device)}
        twin._schema = Schema()
        if self._calibration is not None:
            twin._calibration = copy.copy(self._calibrated(None))
            twin._calibration.checksums = Checksums.of(twin.forecaster)
        return twin

    def _calibrated(self, rows: int | None = 1) -> Calibration:
        """The calibration, if it still holds, for a call on this many rows (None: unknown)."""
        if self._calibration is None:
            first = "fit, then " if self.net is None else ""
            raise RuntimeError(
                f"the model is not calibrated: call {first}calibrate(x, y), anew after every fit"
            )
        self._calibration.check_options(self._options_in_force())
        if not torch.compiler.is_compiling():
            self._calibration.check_network(self.forecaster, rows)
        return self._calibration

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        self._check_settings()
        settings = self._options()._asdict() | {name: getattr(self, name) for name in _PLAIN}
        settings |= {"choices": asdict(self._choices), "schema": self._schema.to_json()}
        record = {} if self._calibration is None else self._calibration.to_record()
        write_record(destination, prefix, record | {"settings": settings})

    def _load_from_state_dict(
        self, entries: dict, prefix: str, metadata: dict, strict: bool, missing: list, *rest: Any
    ) -> None:
        if (record := pop_record(entries, prefix)) is None:
            missing.append(f"{prefix}settings")
        else:
            settings = record["settings"]
            for name in (*Options._fields, *_PLAIN):
                setattr(self, name, settings[name])
            self._choices = Choices.from_json(settings["choices"])
            self._schema = Schema.from_json(settings["schema"])
            self._calibration = record["calibration"] and Calibration.from_record(record)
        super()._load_from_state_dict(entries, prefix, metadata, strict, missing, *rest)

    def _finish_loading(self, _: Any) -> None:
        if (calibration := self._calibration) is not None and calibration.checksums.quick is None:
            checksums = renew_checksums(calibration.checksums, self.forecaster)
            self._calibration = replace(calibration, checksums=checksums)
