"""One model for each fold, a threshold from all their scores, and a vote among their sets."""

import copy
import math
import os
import statistics
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchcdp.calibrators.base import Calibrator, UnboundedWarning
from torchcdp.calibrators.rows import ScoredRows
from torchcdp.cross.folds import Folds
from torchcdp.cross.voting import agreed_target, fill_gaps, vote
from torchcdp.dp import BackendName, Objective
from torchcdp.dp.levels import GridLevels
from torchcdp.inputs.checks import check_count, check_levels
from torchcdp.inputs.stream import check_order
from torchcdp.inputs.types import Inputs, Labels, Probabilities
from torchcdp.model import ConformalRegressor
from torchcdp.model.calibration import valid_calibration
from torchcdp.model.predictor import Grids, Predictor
from torchcdp.rules.base import plain_if_shared
from torchcdp.rules.targets import BoundsOption, StepOption, Target, make_space
from torchcdp.sets import IntervalSet
from torchcdp.storage import file
from torchcdp.storage.state import load_plain_state, plain_state
from torchcdp.tabular.trained import Predicts

_PLAIN = ("folds", "backend", "check_shift", "metadata")  # Attributes that are saved as they are.


class CrossConformalRegressor(nn.Module):
    """Trains and calibrates on every row, for tables too small to spare a calibration set.

    Each fold's rows are scored by a model that was fitted without them, and all these scores set
    one threshold. A label is in a new row's set if at least half of the models' sets hold it.
    The guarantee is weaker than a split's, about 1 - 2 alpha; coverage is usually near 1 - alpha.

    Args:
        folds: The number of folds, and of models; at least 2.
        net: As for `ConformalRegressor`. Each fold trains a copy; it must not have seen the rows.
        k, alpha, objective, backend, seed, levels: As for `ConformalRegressor`.
        options: Its others, such as `bounds`. Each model settles `"auto"` on its own training rows.

    Raises:
        ValueError: For a bad option.
    """

    needs_calibration = False

    def __init__(
        self,
        folds: int = 5,
        net: nn.Module | Predicts | None = None,
        k: int | Literal["auto"] = 4,
        alpha: float = 0.1,
        objective: Objective = "conditional",
        backend: BackendName = "auto",
        seed: int = 0,
        levels: Sequence[float] | Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if check_count(folds, "folds") < 2:
            raise ValueError(f"folds must be at least 2, got {folds}")
        self.metadata: dict[str, Any] = {}
        # Never trained: it holds the options and the network that each fold starts from.
        self._start = ConformalRegressor(net, k, alpha, objective, backend, seed, levels, **options)
        if self._start.pooled:
            raise ValueError("cross-conformal has no guarantee with pooled=True")
        self.folds, self.backend, self.check_shift = int(folds), backend, self._start.check_shift
        self._models: Any = nn.ModuleList()
        self._joined: Calibrator | None = None

    @property
    def k(self) -> int | Literal["auto"]:
        """The most intervals in a set; for `"auto"`, the most that any fold's model chose."""
        return max((model.k for model in self._models), default=self._start.k)

    @property
    def alpha(self) -> float:
        return self._start.alpha

    @property
    def objective(self) -> Objective:
        return self._start.objective

    @property
    def seed(self) -> int:
        return self._start.seed

    @property
    def joint(self) -> bool:
        return self._start.joint

    @property
    def period(self) -> float | None:
        return self._start.period

    @property
    def bounds(self) -> BoundsOption:
        """The range that sets keep to; after `fit`, that of most models."""
        return self._agreed("bounds")

    @property
    def step(self) -> StepOption:
        """The spacing of the values that y can take; after `fit`, that of most models."""
        return self._agreed("step")

    @property
    def target(self) -> Target:
        return agreed_target([model.calibration.rule.target for model in self._models])

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the model was fitted on a frame."""
        return None if self.column_types is None else list(self.column_types)

    @property
    def column_types(self) -> dict[str, str] | None:
        """How each of those features is read."""
        kinds = [model.column_types or {} for model in self._models]
        return {name: kind for own in kinds for name, kind in own.items()} or None

    @property
    def validation_volume(self) -> float | None:
        """The mean of the models' own `validation_volume`; None before `fit`."""
        volumes = [model.validation_volume for model in self._models]
        return statistics.fmean(volumes) if volumes else None

    def fit(self, x: Inputs, y: Labels = None, **settings: Any) -> Self:
        """Train a model for each fold, and calibrate. There is no separate `calibrate`.

        Args:
            x, y: All the labelled rows, in memory or as a Dataset with a length.
            settings: As for `ConformalRegressor.fit`. `subjects` also keeps a subject's rows in
                one fold, and `checkpoint` gains each fold's number in its name.

        Returns:
            The model.

        Raises:
            TypeError: For a DataLoader or an IterableDataset, whose rows cannot be dealt out.
            ValueError: For bad rows or settings, which leave the model as it was.
        """
        raw = self._start.forecaster.frame_use == "raw"
        folds, models = Folds(x, y, self.folds, self.seed, settings, raw), self._copies(self.folds)
        for fold, model in enumerate(models):
            model.seed, model.backend = self.seed + fold, self.backend
            rows, keywords = folds.training(fold)
            model.fit(*rows, **keywords)
            with warnings.catch_warnings():
                # One fold may have too few rows for alpha where all of them have enough.
                warnings.simplefilter("ignore", UnboundedWarning)
                model.calibrate(*folds.held_out(fold))
        self._models, self._joined = nn.ModuleList(models), None
        folds.remove_checkpoints()
        self._calibrator().warn_if_unbounded(self.alpha)
        return self

    def predict(
        self, x: Inputs, alpha: Probabilities | None = None, *, batch_size: int | None = None
    ) -> IntervalSet:
        """The prediction sets. Where the vote leaves over k pieces, the smallest gaps are filled.

        Args:
            x, batch_size: New rows, which each model reads in turn.
            alpha: In place of the model's own. A sequence adds a last axis.

        Returns:
            Float64 sets `(B,)` or `(B, H)`.

        Raises:
            RuntimeError: If the model is not fitted, or has changed since.
            ValueError: For bad rows, or a DataLoader that shuffles.
        """
        alphas, many = check_levels(self.alpha if alpha is None else alpha, "alpha")
        thresholds, voters = plain_if_shared(self._calibrator().thresholds(alphas)), []
        for model, own in self._each(x):
            run = Predictor(model, own, None, batch_size)
            voters.append(run.sets(run.calibration(), thresholds))
        # The vote may leave neighbouring lattice points unjoined.
        sets = self.target.cut(vote(voters, math.ceil(len(voters) / 2)))
        sets = fill_gaps(sets, int(self.k))
        return sets if many else sets[..., 0]

    def median(self, x: Inputs, *, batch_size: int | None = None) -> Tensor:
        """The median of the models' medians. It is not calibrated.

        Args:
            x, batch_size: New rows.

        Returns:
            Medians `(B,)` or `(B, H)`.

        Raises:
            RuntimeError, ValueError: As `predict` does.
        """
        medians = [model.median(own, batch_size=batch_size) for model, own in self._each(x)]
        space = make_space(period=self.period)
        return space.nearest(space.unroll(torch.stack(medians, -1), GridLevels()).median(-1).values)

    def precompute(self, x: Inputs, *, batch_size: int | None = None) -> Grids:
        """Run the networks on x, by `batch_size`. Other methods take the result in place of x."""
        grids = [model.quantiles(own, batch_size=batch_size) for model, own in self._each(x)]
        return Grids(torch.stack(grids, 1))

    def save(self, path: str | os.PathLike) -> None:
        """Write all the models to one file, atomically; `torchcdp.load` opens it.

        Args:
            path: The file.

        Raises:
            OSError: If it cannot be written, which leaves an earlier file whole.
        """
        file.write(path, "cross", plain_state(self))

    @classmethod
    def load(cls, path: str | os.PathLike, net: nn.Module | Predicts | None = None) -> Self:
        """Open a file from `save`.

        Args:
            path, net: As for `torchcdp.load`.

        Returns:
            The model, on the CPU and in evaluation mode.

        Raises:
            FileNotFoundError, ValueError: As `torchcdp.load` does.
        """
        entries, cross = file.read(path, "cross"), cls(net=net)
        cross._models = nn.ModuleList(cross._copies(file.unpack(entries["settings"])["models"]))
        return load_plain_state(cross, entries)

    def __repr__(self) -> str:
        names = "folds", "k", "alpha", "objective", "bounds", "step", "period", "joint"
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({shown}, fitted={bool(self._models)})"

    def _copies(self, count: int) -> list[ConformalRegressor]:
        return [copy.deepcopy(self._start) for _ in range(count)]

    def _each(self, x: Inputs | Grids) -> Iterator[tuple[ConformalRegressor, Any]]:
        """Each model, with the new rows as it reads them. One is enough to warn of a shift."""
        self._calibrator()
        check_order(x, "the models' results")
        for fold, model in enumerate(self._models):
            model.backend, model.check_shift = self.backend, self.check_shift and fold == 0
            yield model, x[:, fold] if isinstance(x, Grids) else x

    def _calibrator(self) -> Calibrator:
        """From every row's score, under the model that did not see it."""
        if not self._models:
            raise RuntimeError("the model is not fitted: call fit(x, y)")
        if self._joined is None:
            rows = ScoredRows(torch.cat([model.calibration_scores for model in self._models]))
            self._joined = rows.calibrator(valid_calibration(self._models[0]).ties)
        return self._joined

    def _agreed(self, option: str) -> Any:
        return self.target.option(option) if self._models else getattr(self._start, option)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        settings = {name: getattr(self, name) for name in _PLAIN}
        destination[f"{prefix}settings"] = file.pack(settings | {"models": len(self._models)})

    def _load_from_state_dict(
        self, entries: dict, prefix: str, metadata: dict, strict: bool, missing: list, *rest: Any
    ) -> None:
        if f"{prefix}settings" not in entries:
            missing.append(f"{prefix}settings")
            return
        settings = file.unpack(entries.pop(f"{prefix}settings"))
        for name in _PLAIN:
            setattr(self, name, settings[name])
        if len(self._models) != settings["models"]:
            self._models = nn.ModuleList(self._copies(settings["models"]))
        self._joined = None
