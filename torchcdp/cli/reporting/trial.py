"""The sets that the model and the methods it is compared with give for the test rows."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp.baselines import SUPERVISED
from torchcdp.cli.data.rows import LabelledRows, Parts, by_target
from torchcdp.cli.models import Model, after_network, grouped, without_shift_check
from torchcdp.label_only import conformal_set
from torchcdp.model import ConformalRegressor
from torchcdp.online import OnlineCalibrator
from torchcdp.rules.targets import Support, choose_supports
from torchcdp.sets import IntervalSet, stack_sets

OURS, NO_FEATURES, ONLINE = "torchcdp", "no features", "online"

_CURVE_ALPHAS = (0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05)
_CURVE_ROWS = 10_000


@dataclass(frozen=True)
class Trial:
    """Each method's sets, in the shape of `test.y`.

    `curves` has those of the rows `sample` again, with a last axis for `alphas`. `steps` has each
    target's lattice step, or None.
    """

    test: LabelledRows
    alpha: float
    joint: bool
    steps: list[float | None]
    median: np.ndarray
    sets: dict[str, IntervalSet]
    alphas: list[float]
    sample: slice
    curves: dict[str, IntervalSet]

    @property
    def step(self) -> float | None:
        """The step that all targets share, if there is one."""
        return self.steps[0] if len(set(self.steps)) == 1 else None


def run_trial(
    model: Model,
    plain: ConformalRegressor | None,
    parts: Parts,
    baselines: Sequence[str],
    online: dict[str, Any] | None,
) -> Trial:
    """Predict the test rows.

    The baselines use the network of `plain`, which may be `model`. `online` holds the options of
    the online calibrator, if that is to take part.
    """
    test, groups = parts.test, parts.test.role("group")
    alphas = sorted({*_CURVE_ALPHAS, model.alpha})
    sample = slice(None, None, math.ceil(len(test) / _CURVE_ROWS))
    supports = _supports(model, parts.calibration.y)
    reader, x = after_network(model, test.inputs)
    sets = {OURS: reader.predict(x, **grouped(groups))}
    if plain is not None and baselines:
        with without_shift_check(plain):
            grids = x if plain is model else plain.quantiles(test.inputs)
            baseline = _baselines_of(plain, parts.calibration, supports)
        sets |= {name: baseline(name, model.alpha, grids) for name in baselines}
    if online is not None and isinstance(reader, ConformalRegressor):
        sets[ONLINE] = OnlineCalibrator(reader, **online).replay(x, test.y)
    with without_shift_check(reader), warnings.catch_warnings():
        median = reader.median(x).numpy(force=True)
        # Too few calibration rows for sets that nobody asked for: their size shows it.
        warnings.simplefilter("ignore", UserWarning)
        sets[NO_FEATURES] = _without_features(model, parts, supports)
        some = None if groups is None else groups[sample]
        curves = {OURS: reader.predict(x[sample], alphas, **grouped(some))}
        for name in baselines:
            at_each = [baseline(name, alpha, grids[sample]) for alpha in alphas]
            curves[name] = stack_sets(at_each, -1)
    return Trial(
        test=test,
        alpha=model.alpha,
        joint=model.joint and len(supports) > 1,
        steps=[support.step for support in supports],
        median=median,
        sets={name: one.to("cpu") for name, one in sets.items()},
        alphas=alphas,
        sample=sample,
        curves={name: one.to("cpu") for name, one in curves.items()},
    )


def _supports(model: Model, y: np.ndarray) -> list[Support]:
    """Each target's bounds and step, with room for the rounding that its labels show."""
    labels = [torch.tensor(column[~np.isnan(column)]) for column in by_target(y)]
    supports = choose_supports(model.bounds, model.step, len(labels))
    return [support.rounded_like(y) for support, y in zip(supports, labels, strict=True)]


def _baselines_of(
    model: ConformalRegressor, calibration: LabelledRows, supports: list[Support]
) -> Callable[[str, float, Tensor], IntervalSet]:
    """Run the network on the calibration rows once, for every baseline and alpha."""
    on_grids, known = model._on_grids(), model.quantiles(calibration.inputs)

    def baseline(name: str, alpha: float, grids: Tensor) -> IntervalSet:
        sets = SUPERVISED[name](on_grids, alpha).calibrate(known, calibration.y).predict(grids)
        if len(supports) == 1:
            return supports[0].cut(sets)
        return stack_sets([support.cut(sets[:, i]) for i, support in enumerate(supports)], 1)

    return baseline


def _without_features(model: Model, parts: Parts, supports: list[Support]) -> IntervalSet:
    """One set for all rows, from the labels outside the test part."""
    y = np.concatenate([part.y for part in parts[:2] if isinstance(part, LabelledRows)])
    alpha = model.alpha / len(supports) if model.joint else model.alpha  # Bonferroni's bound
    outputs = []
    for labels, support in zip(by_target(y), supports, strict=True):
        observed = labels[~np.isnan(labels)]
        if len(observed) < 2:
            one = IntervalSet(torch.tensor([-math.inf]), torch.tensor([math.inf]))
        else:
            options: Any = {"bounds": support.bounds, "step": support.step}
            one = conformal_set(observed, int(model.k), alpha, model.seed, **options)
        ends = (end.double().expand(len(parts.test), -1) for end in (one.lower, one.upper))
        outputs.append(IntervalSet(*ends))
    return stack_sets(outputs, 1) if len(outputs) > 1 else outputs[0]
