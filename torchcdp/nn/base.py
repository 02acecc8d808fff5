"""`Head`: the base class of the default network, the heads and the adapters."""

import math
import threading
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchcdp._warnings import warn
from torchcdp.inputs.checks import as_labels, as_weights, holds_data
from torchcdp.inputs.devices import for_float64, move
from torchcdp.inputs.stream import labels_for
from torchcdp.inputs.types import Values
from torchcdp.nn.circle import Period, around_mean, nearest_turn
from torchcdp.nn.deferred import Deferred
from torchcdp.nn.losses import mean_loss

QUANTILES = 129  # in a grid, unless the user says otherwise
BLOCK_LABELS = 2**14  # A batch with more, in several outputs, is read in blocks.

Deferring = Literal["never", "if_large", "always"]


class _Mode(threading.local):
    """When the heads that this thread runs defer their grids."""

    def __init__(self) -> None:
        self.deferring: Deferring = "never"


mode = _Mode()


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
        """Map `raw` `(..., p)` to quantiles `(..., n)` at the levels (i + 1/2) / n.

        It may be given any block of labels, so whatever differs between outputs belongs in `raw`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define grid(raw)")

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        """The loss of each float64 label in `y` `(B, *shape)`, given `raw` `(B, *shape, p)`.

        Where y is NaN the loss may be anything: it reaches neither the mean nor the gradient.
        """
        raise NotImplementedError(f"{type(self).__name__} must define label_losses(raw, y)")

    def forward(self, features: Any) -> Tensor:
        """Map features to a float64 grid `(B, *shape, n)`, for labels `(B, *shape)`."""
        raw = self.raw(features)
        if mode.deferring == "always" or (
            mode.deferring == "if_large" and is_large(raw.shape[:-1])
        ):
            return Deferred(self, raw, torch.is_grad_enabled())  # type: ignore[return-value]
        return for_float64(self.grid(raw)).double()

    def loss(self, features: Any, y: Values, weights: Values | None = None) -> Tensor:
        """The mean training loss of a batch.

        Args:
            features: What `forward` takes.
            y: Labels `(B,)`, or `(B, *shape)` with NaN for one that was not observed.
            weights: How much each row counts, `(B,)`.

        Returns:
            A tensor of no axes.

        Raises:
            ValueError: If the labels do not match the rows or the outputs.
        """
        y = as_labels(y, wait=False)
        return mean_loss(self._losses(self.raw(features), y, None), y, as_row_weights(weights, y))

    def adapt(self, y: Values) -> Self:
        """Take what the head needs from the training labels y, `(n, *shape)`: here, none."""
        return self

    def _adapt_on_circle(self, y: Tensor, period: float) -> None:
        self.adapt(around_mean(y, period))

    def _block(self, raw: Tensor, shape: Sequence[int], outputs: slice) -> Tensor:
        """The grids for `raw` (rows, outputs, p), cut from rows whose labels have this shape."""
        return self.grid(raw)

    def _losses(self, raw: Tensor, y: Tensor, period: Period | None) -> Tensor:
        """Each label's loss, with the labels' shape checked and the missing ones made harmless."""
        labels = check_label_shape(raw.shape[:-1], y)
        if y.ndim > 1:
            missing = move(labels.isnan(), raw.device)
            raw = torch.where(missing[..., None], raw.detach(), raw)
        if period is None:
            losses = self.label_losses(raw, labels)
        else:
            losses = self._losses_on_circle(raw, labels, period)
        if y.ndim > 1:
            losses = losses.masked_fill(move(missing, losses.device), 0)
        return losses if labels is y else losses.reshape(y.shape)

    def _losses_on_circle(self, raw: Tensor, y: Tensor, period: Period) -> Tensor:
        """By default a label counts in the turn that is nearest to its median."""
        grid = self.grid(raw.detach())
        return self.label_losses(raw, nearest_turn(y, grid[..., grid.shape[-1] // 2], period))


def is_large(labels: Sequence[int]) -> bool:
    """Whether the grids for labels of this shape are better read in blocks."""
    return len(labels) > 1 and math.prod(labels) > BLOCK_LABELS


def output_numbers(shape: Sequence[int], outputs: slice, device: torch.device) -> Tensor:
    """The places that `outputs` picks among the flattened labels of a row of this shape."""
    return torch.arange(*outputs.indices(math.prod(shape)), device=device)


def check_label_shape(forecasts: Sequence[int], y: Tensor) -> Tensor:
    """Refuse labels that are not one for each forecast; broadcasting would hide that.

    Returns y in the forecasts' shape, from which it may differ by axes of size 1.
    """
    try:
        return labels_for(torch.Size([*forecasts, 1]), y)
    except ValueError:
        pass
    outputs = f" and {math.prod(y.shape[1:])} outputs" if y.ndim > 1 else ""
    raise ValueError(
        f"net must give one row for each of the {len(y)} labels{outputs}, but its forecasts have "
        f"shape {tuple(forecasts)} and y has {tuple(y.shape)}. A grid's quantiles lie on the last "
        "axis; for several outputs, give the head outputs=; for images, channels_first=True; and "
        "for point predictions, end net with torchcdp.nn.FromPoint()"
    )


def as_row_weights(weights: Values | None, y: Tensor) -> Tensor | None:
    """Convert the weights of one batch, without waiting for an accelerator."""
    if weights is None:
        return None
    weights = as_labels(weights, "weights", wait=False)
    if weights.shape != y.shape[:1]:
        raise ValueError(f"weights must have shape ({len(y)},), got {tuple(weights.shape)}")
    return as_weights(weights) if weights.is_cpu and holds_data(weights) else weights


def warn_even_if_compiled(message: str) -> None:
    if torch.compiler.is_dynamo_compiling():
        from torchcdp.nn.traced_warning import warn_while_tracing

        warn_while_tracing(message)
    else:
        warn(message)
