"""Last layers without parameters, which turn a model's usual output into a grid."""

import math
from typing import Any, Literal, get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_real, check_choice
from torchcdp.inputs.devices import for_float64, move
from torchcdp.inputs.types import Values
from torchcdp.nn.constants import Constant
from torchcdp.nn.contract import QUANTILES, Head
from torchcdp.nn.distributions import interpolate
from torchcdp.nn.losses import observed, widened

Spread = Literal["sigma", "log_sigma", "variance", "log_variance", "softplus"]


class FromPoint(Head):
    """For a model that predicts one number an output: `(B,)`, `(B, 1)` or `(B, H)`.

    Each set is the prediction plus or minus one calibrated distance, as in split conformal
    prediction on absolute errors. The loss is the squared error.

    >>> FromPoint()(torch.tensor([[3.0]])).tolist()
    [[3.0, 3.0]]
    """

    needs_scaling = True

    def raw(self, features: Tensor) -> Tensor:
        return widened(_per_output(features, "FromPoint takes predictions"))[..., None]

    def grid(self, raw: Tensor) -> Tensor:
        # A grid of no width, past which a set grows by the same distance on both sides.
        return torch.cat([raw, raw], -1)

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        return (raw[..., 0] - observed(y, raw)).square()


class FromGaussian(Head):
    """For a model that predicts a mean and a spread: `(B, 2)`, `(B, H, 2)`, or a pair of tensors.

    The grid holds the normal distribution's quantiles, and the loss is its negative
    log-likelihood.

    Args:
        spread: What the second number is: the standard deviation `"sigma"`, `"log_sigma"`,
            `"variance"`, `"log_variance"`, or a number whose `"softplus"` is sigma.

    Raises:
        ValueError: If `spread` is none of these.

    >>> FromGaussian()(torch.tensor([[3.0, 2.0]]))[0, 64].item()
    3.0
    """

    needs_scaling = True

    def __init__(self, spread: Spread = "sigma") -> None:
        super().__init__()
        self.spread = check_choice(spread, "spread", get_args(Spread))

    def extra_repr(self) -> str:
        return f"spread={self.spread!r}"

    def raw(self, features: Any) -> Tensor:
        takes = "FromGaussian takes a mean and a spread"
        if isinstance(features, (tuple, list)) and len(features) == 2:
            parts = torch.broadcast_tensors(*[_per_output(part, takes) for part in features])
            features = torch.stack(parts, -1)
        features = _per_output(features, takes, last=2)
        mean, spread = widened(features).unbind(-1)
        return torch.stack([mean, self._sigma(spread)], -1)

    def _sigma(self, spread: Tensor) -> Tensor:
        """The standard deviation. It keeps the sign of a spread that is wrongly negative."""
        if self.spread == "variance":
            return spread * spread.abs().clamp_min(torch.finfo(spread.dtype).tiny).rsqrt()
        if self.spread == "softplus":
            return F.softplus(spread)
        if self.spread == "sigma":
            return spread
        return (spread if self.spread == "log_sigma" else spread / 2).exp()

    def grid(self, raw: Tensor) -> Tensor:
        raw = for_float64(raw).double()
        z = move(torch.special.ndtri(default_levels(QUANTILES)), raw.device)
        return raw[..., :1] + raw[..., 1:] * z

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        mean, sigma = raw.unbind(-1)
        # An untrained layer gives some negative spreads. Those rows only push theirs up.
        usable = sigma.where(sigma > 0, 1.0)
        error = (observed(y, mean) - mean) / usable
        return error.square() / 2 + usable.log() + math.log(2 * math.pi) / 2 + F.relu(-sigma)


class FromBins(Head):
    """For a classifier over bins of the target, which gives logits `(B, bins)` or `(B, H, bins)`.

    Each bin's probability is spread evenly over it. The loss is the cross-entropy, for which a
    label beyond the edges counts in the nearest bin.

    Args:
        edges: The increasing edges of the bins, `(bins + 1,)`, or `(H, bins + 1)` if they differ
            between the outputs. A bin holds its lower edge.

    Raises:
        ValueError: If the edges are not finite and increasing.

    >>> FromBins([0, 1, 3])(torch.tensor([[-99.0, 0.0]]))[0, 64].item()
    2.0
    """

    def __init__(self, edges: Values) -> None:
        super().__init__()
        values = as_real(edges, "edges").cpu().double()
        if values.ndim not in (1, 2) or values.shape[-1] < 2:
            raise ValueError(
                f"edges must have shape (bins + 1,) or (H, bins + 1), got {tuple(values.shape)}"
            )
        if not (values.isfinite().all() and (values.diff() > 0).all()):
            raise ValueError("edges must be finite and strictly increasing")
        self.edges = Constant(values.squeeze(0))

    def raw(self, features: Tensor) -> Tensor:
        *outputs, edges, _ = self.edges.halves.shape
        logits = _per_output(features, f"FromBins with {edges} edges takes logits", last=edges - 1)
        if outputs and list(logits.shape[1:-1]) != outputs:
            raise ValueError(
                f"FromBins has edges for {outputs[0]} outputs, got logits {tuple(logits.shape)}"
            )
        return widened(logits)

    def grid(self, raw: Tensor) -> Tensor:
        cdf = F.pad(for_float64(raw).double().softmax(-1).cumsum(-1), (1, 0))
        edges = self.edges.value.to(cdf.device).expand_as(cdf)
        levels = move(default_levels(QUANTILES), cdf.device)
        return interpolate(levels.expand(*cdf.shape[:-1], -1), cdf, edges)

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        inner = self.edges.value[..., 1:-1].to(y.device)
        bins = move((y[..., None] >= inner).sum(-1), raw.device)
        return -raw.log_softmax(-1).gather(-1, bins[..., None])[..., 0]


def _per_output(values: Any, takes: str, last: int | None = None) -> Tensor:
    """Check `(B,)` or `(B, H)`, with a further axis of size `last` if given. Drop an H of 1."""
    if isinstance(values, Tensor):
        if last is None and values.ndim == 3:
            values = values.squeeze(2)
        axes = values.ndim - (last is not None)
        if axes in (1, 2) and (last is None or values.shape[-1] == last):
            return values.squeeze(1) if axes == 2 else values
    shapes = "(B,) or (B, H)" if last is None else f"(B, {last}) or (B, H, {last})"
    got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
    raise ValueError(f"{takes} of shape {shapes}, got {got}")
