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

import operator
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor, nn
from torch.distributions import Distribution

from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_labels, as_real, as_weights, holds_data
from torchcdp.inputs.devices import move
from torchcdp.inputs.types import Nest, Values
from torchcdp.nn import distributions
from torchcdp.nn.losses import mean_loss, pinball_losses

QUANTILES = 129  # in a grid, unless the user says otherwise


class _Mode(threading.local):
    """Whether this thread runs a network for its loss, which has no need of a head's grid."""

    def __init__(self) -> None:
        self.for_loss = False


_mode = _Mode()


class Head(nn.Module):
    """The end of a network: it gives the grid, and says what the loss is.

    A subclass defines `_grid` and `_losses`, both on the result of `_raw`.
    """

    # Whether it has no scale of its own, so that `fit` may put one around it.
    _free_units = False

    def forward(self, features: Any) -> Tensor:
        """Map features to a float64 grid `(B, n)`, or `(B, H, n)` for several outputs."""
        raw = self._raw(features)
        return Deferred(self, raw) if _mode.for_loss else self._grid(raw)  # type: ignore[return-value]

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
        return mean_loss(self._losses(self._raw(features), y), y, as_row_weights(weights, y))

    def adapt(self, y: Values) -> Self:
        """Take what the head needs from the training labels y, `(n,)` or `(n, H)`: here, none."""
        return self

    def _raw(self, features: Any) -> Tensor:
        """The work that the grid and the loss share."""
        return features

    def _grid(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def _losses(self, raw: Tensor, y: Tensor) -> Tensor:
        """The loss of each float64 label, in the shape of y. It is finite where y is NaN."""
        raise NotImplementedError


@dataclass(eq=False)  # DDP and FSDP find the tensors in a dataclass.
class Deferred:
    """What a head returns while the loss is computed: its grid, not yet worked out.

    Working it out costs more than the loss. If the network goes on to compute with it, it turns
    into the grid, and the network counts as having no head.
    """

    head: Head
    raw: Tensor

    def grid(self) -> Tensor:
        return self.head._grid(self.raw)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(name)
        return getattr(self.grid(), name)

    @classmethod
    def __torch_function__(
        cls, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        return function(*_worked_out(args), **_worked_out(kwargs or {}))


def _worked_out(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)([_worked_out(part) for part in value])
    if isinstance(value, dict):
        return {key: _worked_out(part) for key, part in value.items()}
    return value.grid() if isinstance(value, Deferred) else value


def _on_grids(operation: Callable, reflected: bool = False) -> Callable:
    return lambda *operands: operation(*_worked_out(operands[::-1] if reflected else operands))


# Python looks operators up on the class, past `__getattr__`.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(Deferred, f"__{_name}__", _on_grids(getattr(operator, _name)))
    setattr(Deferred, f"__r{_name}__", _on_grids(getattr(operator, _name), reflected=True))
for _name in ("neg", "abs", "lt", "le", "gt", "ge", "getitem"):
    setattr(Deferred, f"__{_name}__", _on_grids(getattr(operator, _name)))
Deferred.__len__ = _on_grids(len)  # type: ignore[attr-defined]


def grid_of(net: nn.Module, x: Nest, levels: Tensor | None = None) -> Tensor:
    """The quantiles `(B, n)` or `(B, H, n)` that `net` gives for x, at `levels` `(n,)` if given."""
    output = net(x)
    if isinstance(output, Distribution):
        return distributions.quantiles(output, _or_default(levels, QUANTILES))
    return _checked_grid(output.grid() if isinstance(output, Deferred) else output, levels)


def loss_of(
    net: nn.Module, x: Nest, y: Tensor, weights: Tensor | None = None, levels: Tensor | None = None
) -> Tensor:
    """The mean loss of `net` for float64 labels `(B,)` or `(B, H)`, with row weights `(B,)`."""
    before, _mode.for_loss = _mode.for_loss, True
    try:
        output = net(x)
    finally:
        _mode.for_loss = before
    if isinstance(output, Deferred):
        losses = output.head._losses(output.raw, y)
    elif isinstance(output, Distribution):
        check_label_shape(distributions.label_shape(output), y)
        losses = distributions.losses(output, y)
    else:
        grid = as_real(_checked_grid(output, levels), "the output of net")
        check_label_shape(grid.shape[:-1], y)
        levels = _or_default(levels, grid.shape[-1]).to(grid.dtype)
        losses = pinball_losses(grid, y, move(levels, grid.device))
    return mean_loss(losses, y, weights)


def has_free_units(net: nn.Module, x: Nest) -> bool:
    """Whether the network could just as well learn a centred and scaled target."""
    heads = find_heads(net)
    return all(head._free_units for head in heads) and not isinstance(net(x), Distribution)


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


def _or_default(levels: Tensor | None, count: int) -> Tensor:
    return default_levels(count) if levels is None else levels


def _checked_grid(grid: Any, levels: Tensor | None) -> Tensor:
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
