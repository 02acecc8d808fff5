"""The one contract for networks: `net(x)` gives a forecast, which has a grid and a loss.

| `net(x)` returns | grid | loss |
|---|---|---|
| a `Head`'s output, unchanged | the head's | the head's |
| a `torch.distributions` object | its quantiles | negative log-likelihood |
| a `ModelOutput` with one number a label | that point | squared error |
| any other tensor | the tensor itself | pinball |

The default network, the heads and the adapters are all a `Head`. Only what a network returns
counts, so wrappers such as `torch.compile` and DDP change nothing, and no method of a user's
module is ever called but `forward`.
"""

from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_real
from torchcdp.inputs.devices import move
from torchcdp.nn import distributions
from torchcdp.nn.adapters import FromPoint
from torchcdp.nn.base import (
    QUANTILES,
    Deferring,
    Head,
    check_label_shape,
    is_large,
    mode,
    warn_even_if_compiled,
)
from torchcdp.nn.calling import call
from torchcdp.nn.circle import Period
from torchcdp.nn.deferred import Deferred
from torchcdp.nn.forecast import BlockReader, distribution_blocks, head_blocks
from torchcdp.nn.losses import mean_loss, pinball_losses
from torchcdp.nn.outputs import is_point, prediction_in

Output = Tensor | Deferred | Distribution

_POINT = FromPoint()
_NOT_THE_HEADS = (
    "net does not return its head's output unchanged, so it is trained by the pinball loss and not "
    "by the head's own; to keep that, change the head's input or the labels instead"
)


def run(net: nn.Module, x: Any, deferring: Deferring = "never") -> Output:
    """The output of `net` for x. It is `Deferred` only if it is a head's grid, unchanged."""
    before, mode.deferring = mode.deferring, deferring
    try:
        output = call(net, x)
        output = _POINT(output) if is_point(output) else prediction_in(output)
    finally:
        mode.deferring = before
    if isinstance(output, Deferred) and not output.is_unchanged():
        return output.tensor()
    if not isinstance(output, (Tensor, Deferred, Distribution)):
        raise TypeError(
            "net must return a tensor of quantiles or a torch.distributions object, got "
            f"{type(output).__name__}; for (mean, sigma), end it with torchcdp.nn.FromGaussian()"
        )
    return output


def grid_of(output: Output, levels: Tensor | None, period: float | None) -> Tensor:
    """The quantiles `(B, *shape, n)` of a network's output, at `levels` `(n,)` if given."""
    if isinstance(output, Distribution):
        return distributions.quantiles(output, _or_default(levels, QUANTILES), period)
    grid = output.tensor() if isinstance(output, Deferred) else output
    if grid.ndim < 2 or grid.shape[-1] < 2:
        raise ValueError(
            "net must give at least 2 quantiles for each row, of shape (B, n) or (B, *shape, n), "
            f"got {tuple(grid.shape)}; for a point prediction, end it with torchcdp.nn.FromPoint()"
        )
    if levels is not None and grid.shape[-1] != len(levels):
        raise ValueError(
            f"levels has {len(levels)} values, but net gives {grid.shape[-1]} quantiles"
        )
    return grid[:, 0] if grid.ndim == 3 and grid.shape[1] == 1 else grid


def blocks_of(
    output: Output, levels: Tensor | None, period: float | None
) -> tuple[tuple[int, ...], BlockReader] | None:
    """The labels' shape and a reader of blocks, or None if the grid is best worked out whole."""
    if isinstance(output, Distribution):
        if not is_large(shape := distributions.label_shape(output)):
            return None
        read = distribution_blocks(output, partial(grid_of, levels=levels, period=period))
        return None if read is None else (shape, read)
    if isinstance(output, Deferred):
        shape = output.raw.shape[:-1]
        if not is_large(shape) or shape[1:] == (1,):
            return None
        return shape, head_blocks(output)
    if not is_large(output.shape[:-1]):
        return None
    grid = grid_of(output, levels, period)
    flat = grid.reshape(len(grid), -1, grid.shape[-1])
    return grid.shape[:-1], lambda rows, outputs: flat[rows, outputs]


def loss_of(
    net: nn.Module,
    x: Any,
    y: Tensor,
    weights: Tensor | None,
    levels: Tensor | None,
    period: Period | None,
) -> Tensor:
    """The mean loss of `net` for float64 labels `(B, *shape)`, with row weights `(B,)`."""
    output = run(net, x, "always")
    if isinstance(output, Deferred):
        losses = output.head._losses(output.raw, y, period)
    elif isinstance(output, Distribution):
        check_label_shape(distributions.label_shape(output), y)
        losses = distributions.losses(output, y, period)
    else:
        grid = as_real(grid_of(output, levels, None), "the output of net")
        labels = check_label_shape(grid.shape[:-1], y)
        if find_heads(net):
            warn_even_if_compiled(_NOT_THE_HEADS)
        levels = move(_or_default(levels, grid.shape[-1]).to(grid.dtype), grid.device)
        losses = pinball_losses(grid, labels, levels, period).reshape(y.shape)
    return mean_loss(losses, y, weights)


def find_heads(net: nn.Module) -> list[Head]:
    return [module for module in net.modules() if isinstance(module, Head)]


def _or_default(levels: Tensor | None, count: int) -> Tensor:
    return default_levels(count) if levels is None else levels
