"""The simulated data of Gao, Shan, Srinivas and Vijayaraghavan, with the truth behind it.

Each generator is a function of the number of rows and a seed. `optimal_volume` and `true_mass`
take a generator's name.

>>> x, y = izbicki(100, seed=1)
>>> tuple(x.shape), tuple(y.shape)
((100, 20), (100,))
>>> round(optimal_volume("gaussian", coverage=0.3, k=1), 4)
0.7706
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp.data.distributions import Distribution, NormalMixture, ReluGaussian
from torchcdp.dp import min_volume_sets
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import as_real, check_choice
from torchcdp.sets import IntervalSet

__all__ = [
    "censored_gaussian",
    "gaussian",
    "gaussian_mixture",
    "izbicki",
    "optimal_volume",
    "relu_gaussian",
    "romano",
    "true_mass",
]

_LABEL_ONLY: dict[str, Distribution] = {
    "gaussian": NormalMixture([1], [0], [1]),
    "censored_gaussian": ReluGaussian(a=[1, -1], w=[1, 1], b=[1, -1]),
    "gaussian_mixture": NormalMixture([1 / 3] * 3, [-6, 0, 8], [0.01, 1, 0.5]),
    # The paper does not give its coefficients. Like its own, these make four modes.
    "relu_gaussian": ReluGaussian(
        a=[-1, 24, -22.5, 14.5, -15.5, 31.5, -30],
        w=[-1, 1, 1, 1, 1, 1, 1],
        b=[-0.75, 0.75, 0.6875, 0.0625, -0.0625, -0.6875, -0.75],
    ),
}


def _romano_given(x: Tensor) -> Distribution:
    counts = torch.arange(
        14, dtype=torch.float64, device="cpu"
    )  # larger ones have probability below 1e-10
    rate = x.sin() ** 2 + 0.1
    poisson = torch.exp(counts * rate.log() - rate - torch.lgamma(counts + 1))
    noise = (0.03 * x).abs().clamp(min=1e-12).expand_as(poisson)
    return NormalMixture(
        torch.cat([0.99 * poisson, 0.01 * poisson], -1),
        counts.repeat(2),
        torch.cat([noise, (noise**2 + 25**2).sqrt()], -1),
    )


def _izbicki_given(x: Tensor) -> Distribution:
    centre, shift = (x - 1) ** 2 * (x + 1), 2 * (x + 0.5).clamp(min=0).sqrt()
    means = torch.cat([centre - shift, centre + shift], -1)
    return NormalMixture([0.5, 0.5], means, (0.25 + x.abs()).sqrt())


# The law of y given the first feature (n, 1), the range of every feature, and their number.
_SUPERVISED = {
    "romano": (_romano_given, 0.0, 5.0, 1),
    "izbicki": (_izbicki_given, -1.5, 1.5, 20),
}
_NAMES = (*_LABEL_ONLY, *_SUPERVISED)


def _check_rows(n: int) -> int:
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
        raise ValueError(f"n must be a whole number of rows, at least 0, got {brief(n)}")
    return int(n)


def _labels(name: str, n: int, seed: int) -> Tensor:
    return _LABEL_ONLY[name].draw(np.random.default_rng(seed), _check_rows(n))


def _pairs(name: str, n: int, seed: int) -> tuple[Tensor, Tensor]:
    given, low, high, features = _SUPERVISED[name]
    rng = np.random.default_rng(seed)
    x = torch.from_numpy(rng.uniform(low, high, (_check_rows(n), features))).float()
    return x, given(x[:, :1].double()).draw(rng, n).float()


def gaussian(n: int, seed: int = 0) -> Tensor:
    """Labels (n,) from N(0, 1), drawn by `seed`."""
    return _labels("gaussian", n, seed)


def censored_gaussian(n: int, seed: int = 0) -> Tensor:
    """Labels (n,) from N(1, 1) clipped to [0, 2], drawn by `seed`. Each end has mass 0.159."""
    return _labels("censored_gaussian", n, seed)


def gaussian_mixture(n: int, seed: int = 0) -> Tensor:
    """Labels (n,) from equal parts of N(-6, 0.01^2), N(0, 1) and N(8, 0.5^2), drawn by `seed`."""
    return _labels("gaussian_mixture", n, seed)


def relu_gaussian(n: int, seed: int = 0) -> Tensor:
    """Labels (n,) from a normal sent through seven ReLUs, drawn by `seed`: four sharp modes."""
    return _labels("relu_gaussian", n, seed)


def romano(n: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """x (n, 1) and y (n,), drawn by `seed`: noisy counts with 1 % of outliers.

    From Romano, Patterson and Candès (2019).
    """
    return _pairs("romano", n, seed)


def izbicki(n: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """x (n, 20) and y (n,), drawn by `seed`: two modes, and 19 features that are noise.

    From Izbicki, Shimizu and Stern (2020).
    """
    return _pairs("izbicki", n, seed)


def optimal_volume(name: str, coverage: float, k: int) -> float:
    """The least volume of k intervals that hold `coverage` under the generator `name`.

    For "romano" and "izbicki" it is the mean over x, with that coverage at every x. The DP runs on
    a fine grid of true quantiles, so the result is good to about three digits.
    """
    check_choice(name, "name", _NAMES)
    if name in _LABEL_ONLY:
        truth, cells = _LABEL_ONLY[name], 6000
    else:
        given, low, high, _ = _SUPERVISED[name]
        midpoints = (torch.arange(60, dtype=torch.float64, device="cpu") + 0.5) / 60
        truth, cells = given(low + (high - low) * midpoints[:, None]), 500
    levels = torch.linspace(0, 1, cells + 1, dtype=torch.float64, device="cpu").clamp(
        1e-9, 1 - 1e-9
    )
    sets = min_volume_sets(truth.quantiles(levels), coverage, k, kind="quantiles")
    return float(sets.volume.mean())


def true_mass(name: str, sets: IntervalSet, x: Any = None) -> Tensor:
    """The exact probability that a new label of the generator `name` falls in each set.

    The result is shaped like `sets`. "romano" and "izbicki" need x (n, d) for sets of shape (n,) or
    (n, levels), and give the conditional coverage of each row.
    """
    check_choice(name, "name", _NAMES)
    if name in _LABEL_ONLY:
        if x is not None:
            raise ValueError(f"x must be None, since {name!r} has no features")
        return _LABEL_ONLY[name].mass(sets)
    if x is None:
        raise ValueError(f"x is None, but {name!r} needs the features of each set's row")
    given, _, _, features = _SUPERVISED[name]
    x = as_real(x, "x").double().cpu()
    if x.shape != (*sets.shape[:1], features):
        raise ValueError(
            f"x must have shape (n, {features}) for sets of shape (n, ...), "
            f"got {tuple(x.shape)} and {tuple(sets.shape)}"
        )
    return given(x[:, 0].reshape(-1, *[1] * len(sets.shape))).mass(sets)
