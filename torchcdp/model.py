"""The conformal regressor: a network, the chain and a calibration, joined in one module."""

import operator
import os
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcdp import training
from torchcdp.conformal.calibration import Calibration
from torchcdp.conformal.groups import Label, as_groups
from torchcdp.conformal.pvalues import tie_shares
from torchcdp.conformal.rule import SetRule, choose_k
from torchcdp.conformal.shards import gather_calibration, unpadded_rows
from torchcdp.conformal.weights import as_weights
from torchcdp.dp.backends import BACKENDS
from torchcdp.dp.chain import OBJECTIVES
from torchcdp.dp.grids import cdf_at, default_levels, quantiles_at
from torchcdp.dp.levels import GridLevels
from torchcdp.inputs.checks import (
    as_real,
    check_alpha,
    check_choice,
    check_k,
    check_lengths,
    check_levels,
)
from torchcdp.nn.forecaster import Forecaster
from torchcdp.sets import IntervalSet
from torchcdp.storage import file, state
from torchcdp.storage.checksums import checksums
from torchcdp.storage.conditions import Conditions
from torchcdp.streaming import Batch, Runner, check_order

__all__ = ["ConformalRegressor", "load", "restore"]

# The names are part of the saved format; the attributes are free to change.
_SAVED = {
    "k": "_k",
    "auto_k": "_auto_k",
    "alpha": "alpha",
    "objective": "objective",
    "backend": "backend",
    "seed": "seed",
    "validation_volume": "validation_volume",
    "metadata": "metadata",
    "quantiles": "_quantiles_a_row",
}


class ConformalRegressor(nn.Module):
    """Predicts unions of at most k intervals that hold y with probability 1 - alpha.

    Args:
        net: A module that maps a batch to quantiles `(B, n)`. None builds the default tabular
            network at `fit`; `nn.Identity()` takes another model's quantiles as x.
        k: The most intervals in a set, or `"auto"` to choose at `fit`.
        alpha: The share of rows that may miss their set.
        objective: `"conditional"` gives each row's set the same estimated mass. `"marginal"`
            gives the least mean volume, and hard rows less coverage.
        backend: `"auto"`, `"torch"`, `"numba"` or `"triton"`.
        seed: Seeds `fit`, which leaves global random state alone.
        levels: The probability levels of the quantiles; evenly spaced if left out.

    Wherever a method takes `x`, that is a tensor, an array, a DataFrame, or a DataLoader of
    `x` or `(x, y)` batches. Results are on the device of `x`.

    >>> quantiles = torch.tensor([0.0, 1.0, 9.0, 11.0]).expand(4, 4)
    >>> model = ConformalRegressor(nn.Identity(), k=2, alpha=0.5)
    >>> model.calibrate(quantiles, [0.5, 10.0, 5.0, 9.5]).predict(quantiles)[0]
    IntervalSet([0, 1] U [9.5, 11])
    """

    def __init__(
        self,
        net: nn.Module | None = None,
        k: int | str = 4,
        alpha: float = 0.1,
        objective: str = "conditional",
        backend: str = "auto",
        seed: int = 0,
        levels: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__()
        self.k, self.alpha, self.objective = k, alpha, objective
        self.backend, self.seed = backend, seed
        self._check_settings()
        self.metadata: dict[str, Any] = {}
        self.validation_volume: float | None = None
        self._layout = GridLevels(levels)
        self._quantiles_a_row: int | None = None
        self._calibration: Calibration | None = None
        self.forecaster = Forecaster(net, self._layout.levels)
        self.register_load_state_dict_post_hook(_follow_levels)

    @property
    def k(self) -> int | str:
        """The most intervals in a set; `"auto"` until `fit` has chosen."""
        return self._k

    @k.setter
    def k(self, k: int | str) -> None:
        self._auto_k = k == "auto"
        self._k: int | str = "auto" if self._auto_k else check_k(k)

    @property
    def net(self) -> nn.Module | None:
        """The network; None until `fit` has built the default one."""
        return self.forecaster.net

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the model was fitted on a DataFrame."""
        return self.forecaster.columns

    @property
    def levels(self) -> Tensor:
        """The probability levels `(n,)` of the network's quantiles."""
        if self._layout.levels is not None:
            return self._layout.levels.clone()
        if self._quantiles_a_row is None:
            raise RuntimeError(
                "levels are unknown until the network has run: call fit or calibrate"
            )
        return default_levels(self._quantiles_a_row)

    @property
    def threshold(self) -> float:
        """The largest score inside the sets at the model's alpha."""
        return self._calibrated().threshold

    @property
    def calibration_scores(self) -> Tensor:
        """The scores `(n,)` of the calibration rows, in their order."""
        return self._calibrated().scores.clone()

    def fit(self, x: Any, y: Any = None, **settings: Any) -> Self:
        """Train the network, choose an `"auto"` k, and drop any calibration.

        `settings` are the fields of `torchcdp.training.Settings`, such as `epochs`.
        """
        self._check_settings()
        options = training.Settings(**settings)
        own_net = not self.forecaster.is_default
        if own_net and not any(weight.requires_grad for weight in self.parameters()):
            # Nothing to train, so every row can serve for validation.
            rows = self._map(lambda at: torch.column_stack([at.y, at.grid]), x, y, True)
            if not len(rows):
                raise ValueError("fit needs at least one row, got none")
            grid, labels = rows[:, 1:], rows[:, 0]
        else:
            # A fresh default network, so that a failed fit leaves the last one whole.
            device = Runner(self.forecaster).device(x)
            forecaster = self.forecaster if own_net else Forecaster(None).to(device)
            held = training.fit(forecaster, x, y, seed=self.seed, device=device, settings=options)
            self.forecaster, grid, labels = forecaster, held.grid, held.y
        self._calibration, self._quantiles_a_row = None, grid.shape[1]
        grid = as_real(grid, "quantiles").to(self._runner().device(grid))
        if self._auto_k:
            self._k = choose_k(grid, self.alpha, self._layout, self.backend)
        self.validation_volume = self._procedure().mean_volume(grid, labels)
        return self

    def calibrate(self, x: Any, y: Any = None, *, groups: Any = None, weights: Any = None) -> Self:
        """Set the threshold from rows that played no part in training.

        `groups` (a label a row) gives coverage within each group, and `weights` (a likelihood
        ratio a row) under a shift in x. Under `torch.distributed`, every process calls this
        with its own shard.
        """
        self._check_settings()
        groups, weights = _row_options(x, groups, weights)
        scores = self._map(lambda at: self._procedure().score(at.grid, at.y), x, y, True).cpu()
        _check_row_options(len(scores), groups, weights)
        sums = checksums(self.forecaster).tolist()
        seal = Conditions(self._procedure().k, self.alpha, self.objective, len(self.levels), sums)
        self._calibration = gather_calibration(scores, groups, weights, unpadded_rows(x), seal)
        self.forecaster.remember_columns(x)
        self._calibration.warn_if_small(self.alpha)
        return self

    def predict(
        self,
        x: Any,
        alpha: float | Sequence[float] | Tensor | None = None,
        *,
        groups: Any = None,
        weights: Any = None,
    ) -> IntervalSet:
        """Float64 sets `(B,)`, or nested sets `(B, levels)` for a sequence of alphas.

        Pass `groups` and `weights` for these rows if `calibrate` had them.
        """
        if torch.compiler.is_compiling() and alpha is None and groups is None and weights is None:
            return IntervalSet(*self.forward(x))
        alphas, many = check_levels(self.alpha if alpha is None else alpha, "alpha")
        calibration = self._calibrated()
        groups, weights = _row_options(x, groups, weights)
        thresholds = calibration.thresholds(alphas, groups, weights)
        sets = self._sets(x, thresholds, calibration.seal, "groups" if groups else "weights")
        return sets if many else sets[:, 0]

    def predict_at(self, x: Any, threshold: Any) -> IntervalSet:
        """The sets `(B,)` of all y whose score is at most `threshold`, one number or one a row."""
        limits = as_real(threshold, "threshold").detach().double()
        if limits.ndim > 1 or limits.isnan().any():
            raise ValueError("threshold must be one number or one a row, and not NaN")
        if limits.ndim:
            check_order(x, "threshold")
        thresholds = limits[:, None] if limits.ndim else [limits.item()]
        return self._sets(x, thresholds, self._calibrated().seal, "threshold")[:, 0]

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ends `(B, k)` of the sets for one batch: the path to compile or export."""
        calibration = self._calibrated()
        features = self.forecaster.encode(x)
        grid = calibration.seal.check_grid(self._runner().grid(features))
        sets = self._procedure().sets(grid, [calibration.threshold])
        return sets.lower[:, 0].to(features.device), sets.upper[:, 0].to(features.device)

    def score(self, x: Any, y: Any = None) -> Tensor:
        """The nonconformity `(B,)` of each row; lower is more typical."""

        def score(batch: Batch) -> Tensor:
            if self._calibration is not None:
                self._calibration.seal.check_grid(batch.grid)
            return self._procedure().score(batch.grid, batch.y)

        return self._map(score, x, y, True)

    def p_value(
        self,
        x: Any,
        y: Any = None,
        *,
        groups: Any = None,
        weights: Any = None,
        seed: int | None = None,
    ) -> Tensor:
        """Conformal p-values `(B,)`: y is in the set at alpha exactly when its p-value is larger.

        A `seed` breaks ties at random instead, which makes the p-values exactly uniform.
        """
        calibration = self._calibrated()
        groups, weights = _row_options(x, groups, weights)
        scores = self.score(x, y)
        _check_row_options(len(scores), groups, weights)
        ties = tie_shares(len(scores), seed)
        return calibration.p_values(scores.cpu(), groups, weights, ties).to(scores.device)

    def loss(self, x: Any, y: Any) -> Tensor:
        """The mean training loss of one batch, for a loop of your own."""
        features = self.forecaster.encode(x)
        return self.forecaster.loss(features.to(self._runner().device(features)), y)

    def quantiles(self, x: Any, levels: float | Sequence[float] | Tensor | None = None) -> Tensor:
        """The network's quantiles `(B, levels)`, by default its whole grid. Not calibrated."""
        if levels is None:
            return self._map(Batch.sorted_grid, x)
        values, many = check_levels(levels, "levels")
        probs = torch.tensor(values, dtype=torch.float64)
        result = self._map(lambda at: quantiles_at(at.sorted_grid(), self.levels, probs), x)
        return result if many else result[:, 0]

    def median(self, x: Any) -> Tensor:
        """The network's median `(B,)`. Not calibrated, and not always inside the set."""
        return self.quantiles(x, 0.5)

    def cdf(self, x: Any, y: Any = None) -> Tensor:
        """The network's probability `(B,)` of a label at most y. Not calibrated."""
        return self._map(lambda at: cdf_at(at.sorted_grid(), self.levels, at.y), x, y, True)

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one safetensors file, atomically; `torchcdp.load` opens it."""
        file.write(path, "model", self.state_dict())

    def extra_repr(self) -> str:
        return (
            f"k={self.k!r}, alpha={self.alpha}, objective={self.objective!r}, "
            f"backend={self.backend!r}, calibrated={self._calibration is not None}"
        )

    def _check_settings(self) -> None:
        """Check the attributes that users may set, and make plain numbers of them."""
        self.alpha, self.seed = check_alpha(self.alpha), operator.index(self.seed)
        check_choice(self.objective, "objective", OBJECTIVES)
        check_choice(self.backend, "backend", BACKENDS)

    def _procedure(self) -> SetRule:
        if isinstance(self._k, str):
            raise RuntimeError(
                "k='auto' is chosen by fit, on rows apart from calibration: call fit"
            )
        return SetRule(self._k, self.alpha, self.objective, self.backend, self._layout)

    def _runner(self) -> Runner:
        if self.net is None:
            raise RuntimeError("the model has no network yet: call fit first, or pass net=")
        return Runner(self.forecaster)

    def _calibrated(self) -> Calibration:
        if self._calibration is None:
            first = "fit, then " if self.net is None else ""
            raise RuntimeError(
                f"the model is not calibrated: call {first}calibrate(x, y), anew after every fit"
            )
        weights = checksums(self.forecaster)
        self._calibration.seal.check(self.k, self.alpha, self.objective, weights)
        return self._calibration

    def _map(
        self, task: Callable[[Batch], Tensor], x: Any, y: Any = None, labelled: bool = False
    ) -> Tensor:
        def noting_width(batch: Batch) -> Tensor:
            self._quantiles_a_row = batch.grid.shape[1]
            return task(batch)

        return self._runner().map(noting_width, x, y, labelled)

    def _sets(
        self, x: Any, thresholds: list[float] | Tensor, seal: Conditions, name: str
    ) -> IntervalSet:
        """Sets `(B, levels)` for shared thresholds, or for ones a row that come from `name`."""
        procedure = self._procedure()

        def sets(at: Batch) -> IntervalSet:
            own = thresholds
            if isinstance(own, Tensor):
                own = own[at.first_row : at.first_row + len(at.grid)]
                if len(own) < len(at.grid):
                    raise ValueError(f"x is longer than {name}, of length {len(thresholds)}")
            return procedure.sets(seal.check_grid(at.grid), own)

        result = self._runner().map(sets, x, None, False)
        if isinstance(thresholds, Tensor):
            check_lengths(len(result), len(thresholds), name)
        return result

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        self._check_settings()
        settings = {name: getattr(self, attribute) for name, attribute in _SAVED.items()}
        state.put(destination, prefix, settings, self._calibration)

    def _load_from_state_dict(
        self, entries: dict, prefix: str, metadata: dict, strict: bool, missing: list, *rest: Any
    ) -> None:
        if saved := state.take(entries, prefix, missing):
            settings, self._calibration = saved
            for name, attribute in _SAVED.items():
                setattr(self, attribute, settings[name])
        super()._load_from_state_dict(entries, prefix, metadata, strict, missing, *rest)


def load(path: str | os.PathLike, net: nn.Module | None = None) -> ConformalRegressor:
    """Open a saved model, on the CPU.

    If it was built on a network of your own, pass one of the same architecture as `net`; the
    saved weights are copied into it.
    """
    return restore(file.read(path, "model"), net)


def restore(entries: dict[str, Tensor], net: nn.Module | None) -> ConformalRegressor:
    """Build a model from a file's tensors."""
    model = ConformalRegressor(net)
    try:
        model.load_state_dict(entries)
    except RuntimeError as error:
        raise ValueError(f"net does not match the saved network. {error}") from None
    return model.eval()


def _follow_levels(model: ConformalRegressor, _: Any) -> None:
    model._layout = GridLevels(model.forecaster.levels)


def _row_options(x: Any, groups: Any, weights: Any) -> tuple[list[Label] | None, Tensor | None]:
    if groups is not None or weights is not None:
        check_order(x, "groups and weights")
    groups = None if groups is None else as_groups(groups)
    weights = None if weights is None else as_weights(weights)
    if groups is not None and weights is not None and len(groups) != len(weights):
        raise ValueError(f"groups and weights differ in length: {len(groups)} and {len(weights)}")
    return groups, weights


def _check_row_options(rows: int, groups: list[Label] | None, weights: Tensor | None) -> None:
    for name, values in ("groups", groups), ("weights", weights):
        if values is not None:
            check_lengths(rows, len(values), name)
