"""The sets that the model and the methods it is compared with give for the test rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchcdp.baselines import SUPERVISED
from torchcdp.cli.data.rows import LabelledRows, Parts, by_target
from torchcdp.cli.models import Model, grouped
from torchcdp.label_only import conformal_set
from torchcdp.model import ConformalRegressor
from torchcdp.online import OnlineCalibrator
from torchcdp.rules.targets import Space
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
    def period(self) -> float | None:
        return self.sets[OURS].period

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
    spaces = [model.target[index] for index in range(len(test.targets))]
    with test.numbered():
        x: Any = model.precompute(test.inputs)
    sets = {OURS: model.predict(x, **grouped(groups))}
    if plain is not None and baselines:
        plain.check_shift, checking = False, plain.check_shift  # These rows were checked before.
        grids: Any = x if plain is model else plain.precompute(test.inputs)
        known: Any = plain.precompute(parts.calibration.inputs)
        plain.check_shift = checking

        def baseline(name: str, alpha: float, rows: slice) -> IntervalSet:
            method = SUPERVISED[name](plain, alpha).calibrate(known, parts.calibration.y)
            return model.target.cut(method.predict(grids[rows]))

        sets |= {name: baseline(name, model.alpha, slice(None)) for name in baselines}
    if online is not None and plain is not None:
        sets[ONLINE] = OnlineCalibrator(plain, **online).replay(x, test.y)
    with warnings.catch_warnings():
        # Too few calibration rows for sets that nobody asked for: their size shows it.
        warnings.simplefilter("ignore", UserWarning)
        sets[NO_FEATURES] = _without_features(model, parts, spaces)
        some = None if groups is None else groups[sample]
        curves = {OURS: model.predict(x[sample], alphas, **grouped(some))}
        for name in baselines:
            curves[name] = stack_sets([baseline(name, alpha, sample) for alpha in alphas], -1)
    return Trial(
        test=test,
        alpha=model.alpha,
        joint=model.joint and len(spaces) > 1,
        steps=[space.step for space in spaces],
        median=model.median(x).numpy(force=True),
        sets={name: one.to("cpu") for name, one in sets.items()},
        alphas=alphas,
        sample=sample,
        curves={name: one.to("cpu") for name, one in curves.items()},
    )


def _without_features(model: Model, parts: Parts, spaces: list[Space]) -> IntervalSet:
    """One set for all rows, from the labels outside the test part."""
    y = np.concatenate([part.y for part in parts[:2] if isinstance(part, LabelledRows)])
    alpha = model.alpha / len(spaces) if model.joint else model.alpha  # Bonferroni's bound
    outputs = []
    for labels, space in zip(by_target(y), spaces, strict=True):
        observed = labels[~np.isnan(labels)]
        if len(observed) < 2:
            line = torch.tensor([[-math.inf], [math.inf]], device="cpu")
            one = IntervalSet.union(line[0], line[1], space.period)
        else:
            options: Any = {"bounds": space.bounds, "step": space.step, "period": space.period}
            one = conformal_set(observed, int(model.k), alpha, model.seed, **options)
        lower, upper = (end.double().expand(len(parts.test), -1) for end in (one.lower, one.upper))
        outputs.append(IntervalSet(lower, upper, space.period))
    return stack_sets(outputs, 1) if len(outputs) > 1 else outputs[0]
