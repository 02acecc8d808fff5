"""Last layers without parameters, which turn a model's usual output into a grid."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_real, check_choice, check_flag
from torchcdp.inputs.devices import for_float64, move, resident
from torchcdp.inputs.types import Values
from torchcdp.nn.base import QUANTILES, Head
from torchcdp.nn.circle import Period, nearest_turn, neighbouring_turns
from torchcdp.nn.constants import Constant
from torchcdp.nn.distributions import interpolate
from torchcdp.nn.losses import observed, widened
from torchcdp.nn.network import network_class
from torchcdp.nn.outputs import prediction_in
from torchcdp.storage.file import pack, unpack

Errors = Literal["margin", "learned"]
Spread = Literal["sigma", "log_sigma", "variance", "log_variance", "softplus"]


class FromPoint(Head):
    """For a model that predicts one number an output: `(B,)`, `(B, 1)` or `(B, *shape)`.

    Each set is the prediction plus or minus one calibrated distance, as in split conformal
    prediction on absolute errors. The loss is the squared error.

    Args:
        errors: With `"learned"`, `fit` leaves the model as it is, and teaches the default network
            the error's distribution given the prediction. It needs rows that the model did not
            train on, and labels `(n,)` or `(n, H)`.

    Raises:
        ValueError: If `errors` is neither `"margin"` nor `"learned"`.

    >>> FromPoint()(torch.tensor([[3.0]])).tolist()
    [[3.0, 3.0]]
    """

    needs_scaling = True

    def __init__(self, errors: Errors = "margin") -> None:
        super().__init__()
        self.errors = check_choice(errors, "errors", get_args(Errors))
        self.error_net: Any = None  # The default network, once `fit` has trained it.

    def extra_repr(self) -> str:
        return "" if self.errors == "margin" else f"errors={self.errors!r}"

    def raw(self, features: Tensor) -> Tensor:
        """The prediction in `features`, followed by its quantiles once they are learnt."""
        point = widened(_per_output(features, "FromPoint takes predictions"))[..., None]
        if self.error_net is None:
            return point
        inputs = self.error_net.raw(point.detach().flatten(1))
        grid = self.error_net.grid(inputs)
        return torch.cat([point.to(grid), grid], -1)

    def grid(self, raw: Tensor) -> Tensor:
        # Without learnt errors a grid has no width, and a set grows equally on both sides of it.
        return torch.cat([raw, raw], -1) if self.error_net is None else raw[..., 1:]

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        return (raw[..., 0] - observed(y, raw)).square()

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(state, prefix, *rest)
        if self.error_net is not None:
            state[f"{prefix}error_config"] = pack(self.error_net.config)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (config := state.pop(f"{prefix}error_config", None)) is not None:
            if self.errors != "learned":
                raise ValueError('the saved model ends in FromPoint(errors="learned"), unlike net')
            if unpack(config) != getattr(self.error_net, "config", None):
                self.error_net = network_class("default")(**unpack(config)).requires_grad_(False)
        else:
            self.error_net = None
        super()._load_from_state_dict(state, prefix, *rest)


class FromGaussian(Head):
    """For a model that predicts a mean and a spread: `(B, *shape, 2)`, or a pair of tensors.

    The grid holds the normal distribution's quantiles, and the loss is its negative
    log-likelihood.

    Args:
        spread: What the second number is: the standard deviation `"sigma"`, `"log_sigma"`,
            `"variance"`, `"log_variance"`, or a number whose `"softplus"` is sigma.
        channels_first: For `(B, 2, *shape)`, as a convolution gives.

    Raises:
        ValueError: If `spread` is none of these.

    >>> FromGaussian()(torch.tensor([[3.0, 2.0]]))[0, 64].item()
    3.0
    """

    needs_scaling = True

    def __init__(self, spread: Spread = "sigma", *, channels_first: bool = False) -> None:
        super().__init__()
        self.spread = check_choice(spread, "spread", get_args(Spread))
        self.channels_first = check_flag(channels_first, "channels_first")

    def extra_repr(self) -> str:
        return f"spread={self.spread!r}"

    def raw(self, features: Any) -> Tensor:
        takes = "FromGaussian takes a mean and a spread"
        if isinstance(features, (tuple, list)) and len(features) == 2:
            parts = torch.broadcast_tensors(*[_per_output(part, takes) for part in features])
            features = torch.stack(parts, -1)
        else:
            features = _per_output(features, takes, 2, self.channels_first)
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
        z = resident(torch.special.ndtri(default_levels(QUANTILES)), raw.device)
        return (raw[..., 1:] * z).add_(raw[..., :1])  # In place, as an image has many grids.

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        mean, sigma = raw.unbind(-1)
        # An untrained layer gives some negative spreads. Those rows only push theirs up.
        usable = sigma.where(sigma > 0, 1.0)
        error = (observed(y, mean) - mean) / usable
        return error.square() / 2 + usable.log() + math.log(2 * math.pi) / 2 + F.relu(-sigma)

    def _losses_on_circle(self, raw: Tensor, y: Tensor, period: Period) -> Tensor:
        turns = neighbouring_turns(nearest_turn(y, raw[..., 0], period), period)
        return -(-self.label_losses(raw, turns)).logsumexp(0)


class FromBins(Head):
    """For a classifier over bins of the target, which gives logits `(B, *shape, bins)`.

    Each bin's probability is spread evenly over it. The loss is the cross-entropy, for which a
    label beyond the edges counts in the nearest bin.

    Args:
        edges: The increasing edges of the bins, `(bins + 1,)`, or `(H, bins + 1)` if they differ
            between the outputs. A bin holds its lower edge.
        channels_first: For logits `(B, bins, *shape)`, as a convolution gives.

    Raises:
        ValueError: If the edges are not finite and increasing.

    >>> FromBins([0, 1, 3])(torch.tensor([[-99.0, 0.0]]))[0, 64].item()
    2.0
    """

    def __init__(self, edges: Values, *, channels_first: bool = False) -> None:
        super().__init__()
        values = as_real(edges, "edges").cpu().double()
        if values.ndim not in (1, 2) or values.shape[-1] < 2:
            raise ValueError(
                f"edges must have shape (bins + 1,) or (H, bins + 1), got {tuple(values.shape)}"
            )
        if not (values.isfinite().all() and (values.diff() > 0).all()):
            raise ValueError("edges must be finite and strictly increasing")
        self.edges = Constant(values.squeeze(0))
        self.channels_first = check_flag(channels_first, "channels_first")

    def raw(self, features: Tensor) -> Tensor:
        *outputs, edges, _ = self.edges.halves.shape
        takes = f"FromBins with {edges} edges takes logits"
        logits = _per_output(features, takes, edges - 1, self.channels_first)
        if outputs and list(logits.shape[1:-1]) != outputs:
            raise ValueError(
                f"FromBins has edges for {outputs[0]} outputs, got logits {tuple(logits.shape)}"
            )
        return widened(logits)

    def grid(self, raw: Tensor) -> Tensor:
        return self._block(raw, raw.shape[1:-1], slice(None))

    def _block(self, raw: Tensor, shape: Sequence[int], outputs: slice) -> Tensor:
        cdf = F.pad(for_float64(raw).double().softmax(-1).cumsum(-1), (1, 0))
        edges = self.edges.value.to(cdf.device)
        edges = (edges if edges.ndim == 1 else edges[outputs]).expand_as(cdf)
        levels = resident(default_levels(QUANTILES), cdf.device)
        return interpolate(levels.expand(*cdf.shape[:-1], -1), cdf, edges)

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        inner = self.edges.value[..., 1:-1].to(y.device)
        bins = move((y[..., None] >= inner).sum(-1), raw.device)
        return -raw.log_softmax(-1).gather(-1, bins[..., None])[..., 0]

    def _losses_on_circle(self, raw: Tensor, y: Tensor, period: Period) -> Tensor:
        edges = self.edges.value.to(y.device)
        # Rounding the turns down, and not to the nearest, keeps a label on the lowest edge there.
        turns = ((y - edges[..., 0]) / period).floor()
        inside = y - period * turns <= edges[..., -1]
        nearest = nearest_turn(y, (edges[..., 0] + edges[..., -1]) / 2, period)
        return self.label_losses(raw, torch.where(inside, y - period * turns, nearest))


def _per_output(
    output: Any, takes: str, last: int | None = None, channels_first: bool = False
) -> Tensor:
    """Check `(B, *shape)`, with a further axis of size `last` if given. Drop a shape of (1,)."""
    values = prediction_in(output)
    if isinstance(values, Tensor) and values.ndim > (last is not None):
        moved = values.movedim(1, -1) if channels_first else values
        if last is None and moved.ndim == 3:
            moved = moved.squeeze(2)
        if last is None or moved.shape[-1] == last:
            return moved.squeeze(1) if moved.ndim - (last is not None) == 2 else moved
    shapes = "(B,) or (B, *shape)"
    if last is not None:
        shapes = f"(B, {last}) or (B, *shape, {last}), or with channels_first (B, {last}, *shape)"
    got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
    raise ValueError(f"{takes} of shape {shapes}, got {got}")
