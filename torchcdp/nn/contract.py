"""The one contract for networks: `net(x)` gives a forecast, which has a grid and a loss.

| `net(x)` returns | grid | loss |
|---|---|---|
| a `Head`'s output, unchanged | the head's | the head's |
| a `torch.distributions` object | its quantiles | negative log-likelihood |
| any other tensor | the tensor itself | pinball |

The default network, the heads and the adapters are all a `Head`. Only what a network returns
counts, so wrappers such as `torch.compile` and DDP change nothing, and no method of a user's
module is ever called but `forward`.
"""

import threading
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcdp._warnings import warn
from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_labels, as_real, as_weights, holds_data
from torchcdp.inputs.devices import for_float64, move
from torchcdp.inputs.types import Nest, Values
from torchcdp.nn import distributions
from torchcdp.nn.deferred import Deferred
from torchcdp.nn.losses import mean_loss, pinball_losses

QUANTILES = 129  # in a grid, unless the user says otherwise
_NOT_THE_HEADS = (
    "net does not return its head's output unchanged, so it is trained by the pinball loss and not "
    "by the head's own; to keep that, change the head's input or the labels instead"
)


class _Mode(threading.local):
    """Whether this thread runs a network for its loss, which has no need of a head's grid."""

    def __init__(self) -> None:
        self.for_loss = False


_mode = _Mode()


class Head(nn.Module):
    """The end of a network: it gives the grid of quantiles, and says what the loss is.

    A subclass defines `grid` and `label_losses`, and `raw` if it has layers.

    Attributes:
        needs_scaling: Set it if the head has no scale of its own. `fit` may then train it on a
            centred and scaled target, and undoes that on its grids.

    >>> class Uniform(Head):  # for features (B, 2): a centre, and the log of a half-width
    ...     def grid(self, raw):
    ...         return raw[..., :1] + raw[..., 1:].exp() * torch.tensor([-0.5, 0.5])
    >>> Uniform()(torch.tensor([[3.0, 0.0]])).tolist()
    [[2.5, 3.5]]
    """

    needs_scaling = False

    def raw(self, features: Any) -> Tensor:
        """Map `features` to p numbers a label, `(B, *shape, p)`. All parameters act here."""
        return features

    def grid(self, raw: Tensor) -> Tensor:
        """Map `raw` `(..., p)` to quantiles `(..., n)` at the levels (i + 1/2) / n."""
        raise NotImplementedError(f"{type(self).__name__} must define grid(raw)")

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        """The loss of each float64 label in `y` `(B, *shape)`, given `raw` `(B, *shape, p)`.

        Where y is NaN the loss may be anything: it reaches neither the mean nor the gradient.
        """
        raise NotImplementedError(f"{type(self).__name__} must define label_losses(raw, y)")

    def forward(self, features: Any) -> Tensor:
        """Map features to a float64 grid `(B, n)`, or `(B, H, n)` for several outputs."""
        raw = self.raw(features)
        if _mode.for_loss:
            return Deferred(self, raw, torch.is_grad_enabled())  # type: ignore[return-value]
        return for_float64(self.grid(raw)).double()

    def loss(self, features: Any, y: Values, weights: Values | None = None) -> Tensor:
        """The mean training loss of a batch.

        Args:
            features: What `forward` takes.
            y: Labels `(B,)`, or `(B, H)` with NaN for one that was not observed.
            weights: How much each row counts, `(B,)`.

        Returns:
            A tensor of no axes.

        Raises:
            ValueError: If the labels do not match the rows or the outputs.
        """
        y = as_labels(y, wait=False)
        return mean_loss(self._losses(self.raw(features), y), y, as_row_weights(weights, y))

    def adapt(self, y: Values) -> Self:
        """Take what the head needs from the training labels y, `(n,)` or `(n, H)`: here, none."""
        return self

    def _losses(self, raw: Tensor, y: Tensor) -> Tensor:
        """`label_losses`, with the labels' shape checked and the missing ones made harmless."""
        check_label_shape(raw.shape[:-1], y)
        if y.ndim == 1:
            return self.label_losses(raw, y)
        missing = move(y.isnan(), raw.device)
        losses = self.label_losses(torch.where(missing[..., None], raw.detach(), raw), y)
        return losses.masked_fill(move(missing, losses.device), 0)


def grid_of(net: nn.Module, x: Nest, levels: Tensor | None = None) -> Tensor:
    """The quantiles `(B, n)` or `(B, H, n)` that `net` gives for x, at `levels` `(n,)` if given."""
    output = net(x)
    if isinstance(output, Distribution):
        return distributions.quantiles(output, _or_default(levels, QUANTILES))
    return _checked_grid(output, levels)


def loss_of(
    net: nn.Module, x: Nest, y: Tensor, weights: Tensor | None = None, levels: Tensor | None = None
) -> Tensor:
    """The mean loss of `net` for float64 labels `(B,)` or `(B, H)`, with row weights `(B,)`."""
    before, _mode.for_loss = _mode.for_loss, True
    try:
        output = net(x)
    finally:
        _mode.for_loss = before
    if isinstance(output, Deferred) and output.is_unchanged():
        losses = output.head._losses(output.raw, y)
    elif isinstance(output, Distribution):
        check_label_shape(distributions.label_shape(output), y)
        losses = distributions.losses(output, y)
    else:
        grid = as_real(_checked_grid(output, levels), "the output of net")
        check_label_shape(grid.shape[:-1], y)
        if find_heads(net):
            _warn(_NOT_THE_HEADS)
        levels = _or_default(levels, grid.shape[-1]).to(grid.dtype)
        losses = pinball_losses(grid, y, move(levels, grid.device))
    return mean_loss(losses, y, weights)


def may_be_scaled(net: nn.Module, x: Nest) -> bool:
    """Whether the network could just as well learn a centred and scaled target."""
    heads = find_heads(net)
    return all(head.needs_scaling for head in heads) and not isinstance(net(x), Distribution)


def find_heads(net: nn.Module) -> list[Head]:
    return [module for module in net.modules() if isinstance(module, Head)]


def check_label_shape(forecasts: tuple[int, ...], y: Tensor) -> None:
    """Refuse labels that are not one for each forecast; broadcasting would hide that."""
    if tuple(forecasts) != tuple(y.shape):
        outputs = f" and {y.shape[1]} outputs" if y.ndim > 1 else ""
        raise ValueError(
            f"net must give one row for each of the {len(y)} labels{outputs}, but its forecasts "
            f"have shape {tuple(forecasts)} and y has {tuple(y.shape)}; for several outputs, "
            "give the head outputs="
        )


def as_row_weights(weights: Values | None, y: Tensor) -> Tensor | None:
    """Convert the weights of one batch, without waiting for an accelerator."""
    if weights is None:
        return None
    weights = as_labels(weights, "weights", wait=False)
    if weights.shape != y.shape[:1]:
        raise ValueError(f"weights must have shape ({len(y)},), got {tuple(weights.shape)}")
    return as_weights(weights) if weights.is_cpu and holds_data(weights) else weights


def _warn(message: str) -> None:
    if torch.compiler.is_dynamo_compiling():
        from torchcdp.nn.traced_warning import warn_while_tracing

        warn_while_tracing(message)
    else:
        warn(message)


def _or_default(levels: Tensor | None, count: int) -> Tensor:
    return default_levels(count) if levels is None else levels


def _checked_grid(grid: Any, levels: Tensor | None) -> Tensor:
    grid = grid.tensor() if isinstance(grid, Deferred) else grid
    if not isinstance(grid, Tensor):
        raise TypeError(
            "net must return a tensor of quantiles or a torch.distributions object, got "
            f"{type(grid).__name__}; for (mean, sigma), end it with torchcdp.nn.FromGaussian()"
        )
    if grid.ndim not in (2, 3) or grid.shape[-1] < 2:
        raise ValueError(
            "net must give at least 2 quantiles for each row, of shape (B, n) or (B, outputs, n), "
            f"got {tuple(grid.shape)}; for a point prediction, end it with torchcdp.nn.FromPoint()"
        )
    if levels is not None and grid.shape[-1] != len(levels):
        raise ValueError(
            f"levels has {len(levels)} values, but net gives {grid.shape[-1]} quantiles"
        )
    return grid[:, 0] if grid.ndim == 3 and grid.shape[1] == 1 else grid
