"""Last layers that turn features into a sorted grid of quantiles."""

from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcdp.inputs.checks import as_target, holds_data
from torchcdp.nn import mixture
from torchcdp.nn.losses import pinball_loss
from torchcdp.nn.warp import Warp, centre_and_spread


class Head(nn.Module):
    """What the heads share: a linear layer, a scale for the target, and a loss."""

    adapted: Tensor

    def __init__(self, in_features: int, outputs: int, quantiles: int) -> None:
        super().__init__()
        _check_count(in_features, "in_features", 1)
        self.quantiles = quantiles
        self.linear = nn.Linear(in_features, outputs)
        self.register_buffer("adapted", torch.tensor(False))
        with torch.no_grad():
            self.linear.weight.mul_(0.2)
            self.linear.bias.zero_()

    def adapt(self, y: Any) -> Self:
        """Take the target's scale from the training labels (n,), before training.

        `fit` does this itself. A head that is trained without it takes a rough
        scale from its first batch.
        """
        y = as_target(y)
        if not len(y):
            raise ValueError("y must hold at least one label, got none")
        self._adapt(y)
        self.adapted.fill_(True)
        return self

    def loss(self, features: Tensor, y: Tensor) -> Tensor:
        """The mean loss, for features (B, in_features) and labels (B,) in the target's units."""
        y = as_target(y)
        if features.shape[:-1] != y.shape:
            raise ValueError(
                f"features must have one row for each of the {len(y)} labels, "
                f"got shape {tuple(features.shape)}"
            )
        if holds_data(self.adapted) and not self.adapted:
            self._rescale(y)
            self.adapted.fill_(True)
        return self._loss(self.linear(features), y)

    def _adapt(self, y: Tensor) -> None:
        self._rescale(y)

    def _rescale(self, y: Tensor) -> None:
        raise NotImplementedError

    def _loss(self, raw: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError


class MixtureHead(Head):
    """A mixture of logistic distributions, trained by likelihood.

    It finds sharp modes, and after `adapt` point masses too. It maps features
    (B, in_features) to float64 quantiles (B, quantiles) at levels (i + 1/2) / quantiles.

    >>> head = MixtureHead(16).adapt([0.0] * 50 + list(range(1, 51)))
    >>> grid = head(torch.zeros(2, 16))
    >>> grid.shape, grid[0, :3].tolist()
    (torch.Size([2, 129]), [0.0, 0.0, 0.0])
    """

    def __init__(self, in_features: int, components: int = 8, quantiles: int = 129) -> None:
        _check_count(components, "components", 1)
        _check_count(quantiles, "quantiles", 2)
        super().__init__(in_features, 3 * components + 2, quantiles)
        self.warp = Warp()

    def forward(self, features: Tensor) -> Tensor:
        log_weight, location, scale = mixture.unpack(self.linear(features))
        return self.warp(mixture.quantiles(log_weight.exp(), location, scale, self.quantiles))

    def _adapt(self, y: Tensor) -> None:
        self.warp.adapt(y)

    def _rescale(self, y: Tensor) -> None:
        self.warp.rescale(*centre_and_spread(y))

    def _loss(self, raw: Tensor, y: Tensor) -> Tensor:
        return mixture.losses(mixture.unpack(raw), *self.warp.interval(y)).mean()


class QuantileHead(Head):
    """Quantiles that cannot cross, trained by the pinball loss.

    It maps features (B, in_features) to float64 quantiles (B, quantiles) at levels
    (i + 1/2) / quantiles.

    >>> grid = QuantileHead(16, quantiles=33)(torch.randn(2, 16))
    >>> bool((grid.diff() >= 0).all())
    True
    """

    scale_bits: Tensor

    def __init__(self, in_features: int, quantiles: int = 129) -> None:
        _check_count(quantiles, "quantiles", 2)
        super().__init__(in_features, quantiles + 1, quantiles)
        # float64 kept as its bits, so that .half() and .float() leave it alone.
        self.register_buffer("scale_bits", torch.tensor([0.0, 1.0]).double().view(torch.int64))

    def forward(self, features: Tensor) -> Tensor:
        centre, spread = self.scale_bits.view(torch.float64).unbind()
        return centre + spread * self._standard(self.linear(features)).double()

    def _standard(self, raw: Tensor) -> Tensor:
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        # Zeros give the gaps of a normal distribution.
        gaps = torch.special.ndtri(self._levels(raw)).diff() * 1.44
        edges = F.pad((gaps * F.softplus(raw[..., 2:] + raw[..., 1:2])).cumsum(-1), (1, 0))
        return raw[..., :1] + (edges - edges[..., self.quantiles // 2, None])

    def _levels(self, like: Tensor) -> Tensor:
        steps = torch.arange(self.quantiles, dtype=like.dtype, device=like.device)
        return (steps + 0.5) / self.quantiles

    def _rescale(self, y: Tensor) -> None:
        self.scale_bits.view(torch.float64).copy_(y.new_tensor(centre_and_spread(y)))

    def _loss(self, raw: Tensor, y: Tensor) -> Tensor:
        centre, spread = self.scale_bits.view(torch.float64).unbind()
        grid = self._standard(raw)
        return pinball_loss(grid, ((y - centre) / spread).to(grid.dtype), self._levels(grid))


def find_heads(net: nn.Module) -> list[Head]:
    return [module for module in net.modules() if isinstance(module, Head)]


def _check_count(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, got {value!r}")
