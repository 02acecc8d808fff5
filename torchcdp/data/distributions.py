"""Distributions on the line whose CDF is known exactly, to measure prediction sets against."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcdp.sets import IntervalSet

_TAIL = 9.0  # a standard normal has no mass beyond this, in float64


class Distribution(ABC):
    """One distribution, or a batch (...) of them. Everything is float64 on the CPU."""

    @abstractmethod
    def cdf(self, y: Tensor) -> Tensor:
        """P(Y <= y), for y of shape (..., m)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int) -> Tensor:
        """Draws of shape (n,): n from one distribution, or one from each of a batch of n."""

    @abstractmethod
    def span(self) -> tuple[Tensor, Tensor]:
        """Two values of shape (..., 1) with all the mass between them."""

    def mass(self, sets: IntervalSet) -> Tensor:
        """The probability of each set, point masses at its ends included."""
        lower, upper = sets.lower.double().cpu(), sets.upper.double().cpu()
        just_below = torch.nextafter(lower, lower.new_tensor(-torch.inf))
        return (self.cdf(upper) - self.cdf(just_below)).masked_fill(lower.isnan(), 0).sum(-1)

    def quantiles(self, levels: Tensor) -> Tensor:
        """The quantiles (..., m) at levels (m,), by bisection."""
        low, high = self.span()
        for _ in range(52):
            middle = (low + high) / 2
            reached = self.cdf(middle) >= levels
            low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
        return high


class NormalMixture(Distribution):
    """A mixture of normals, with weights, means and standard deviations of shape (..., parts)."""

    def __init__(
        self,
        weights: Tensor | Sequence[float],
        means: Tensor | Sequence[float],
        stds: Tensor | Sequence[float],
    ) -> None:
        parts = (
            torch.as_tensor(v, dtype=torch.float64, device="cpu") for v in (weights, means, stds)
        )
        self.weights, self.means, self.stds = torch.broadcast_tensors(*parts)

    def cdf(self, y: Tensor) -> Tensor:
        z = (y[..., None] - self.means[..., None, :]) / self.stds[..., None, :]
        return (torch.special.ndtr(z) * self.weights[..., None, :]).sum(-1)

    def draw(self, rng: np.random.Generator, n: int) -> Tensor:
        cuts = self.weights.cumsum(-1)[..., :-1]
        part = (torch.from_numpy(rng.random((n, 1))) >= cuts).sum(-1, keepdim=True)
        values = self.means + self.stds * torch.from_numpy(rng.standard_normal((n, 1)))
        return values.gather(-1, part).squeeze(-1)

    def span(self) -> tuple[Tensor, Tensor]:
        reach = _TAIL * self.stds
        return (self.means - reach).amin(-1, True), (self.means + reach).amax(-1, True)


class ReluGaussian(Distribution):
    """The law of `sum_j a_j relu(w_j Z + b_j)` for a standard normal Z.

    The map is piecewise linear, and each flat piece is a point mass.
    """

    def __init__(self, a: Sequence[float], w: Sequence[float], b: Sequence[float]) -> None:
        outer, inner, bias = (torch.tensor(v, dtype=torch.float64, device="cpu") for v in (a, w, b))
        self.knots = torch.cat([-bias / inner, bias.new_tensor([-_TAIL, _TAIL])]).unique()
        middles = (self.knots[:-1] + self.knots[1:]) / 2
        active = (middles[:, None] * inner + bias > 0).double()
        self.slopes, self.offsets = active @ (outer * inner), active @ (outer * bias)

    def _transform(self, z: Tensor) -> Tensor:
        # Summing the ReLUs themselves would smear a point mass over neighbouring floats.
        piece = torch.bucketize(z, self.knots[1:-1])
        return self.slopes[piece] * z + self.offsets[piece]

    def cdf(self, y: Tensor) -> Tensor:
        start, end = torch.special.ndtr(self.knots[:-1]), torch.special.ndtr(self.knots[1:])
        crossing = torch.special.ndtr((y[..., None] - self.offsets) / self.slopes).clamp(start, end)
        sloped = torch.where(self.slopes > 0, crossing - start, end - crossing)
        flat = (y[..., None] >= self.offsets) * (end - start)
        return torch.where(self.slopes == 0, flat, sloped).sum(-1)

    def draw(self, rng: np.random.Generator, n: int) -> Tensor:
        return self._transform(torch.from_numpy(rng.standard_normal(n)))

    def span(self) -> tuple[Tensor, Tensor]:
        values = self._transform(self.knots)
        return values.amin(-1, True), values.amax(-1, True)

    def quantiles(self, levels: Tensor) -> Tensor:
        values = super().quantiles(levels)
        for atom in self.offsets[self.slopes == 0]:
            values = torch.where((values - atom).abs() < 1e-12, atom, values)
        return values
