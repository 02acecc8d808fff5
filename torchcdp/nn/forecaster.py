"""Everything between the user's features and a grid of quantiles in the target's units."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import as_real, as_target, check_lengths, holds_data
from torchcdp.nn.heads import Head, find_heads
from torchcdp.nn.losses import pinball_loss
from torchcdp.nn.tabular import TabularNet
from torchcdp.storage.file import pack, unpack

if TYPE_CHECKING:
    from torchcdp.inputs.encoding import Encoding


def is_frame(x: Any) -> bool:
    """Whether x is a pandas DataFrame, without importing pandas."""
    if isinstance(x, Tensor) or "pandas" not in sys.modules:
        return False
    return isinstance(x, sys.modules["pandas"].DataFrame)


def as_table(x: Any) -> Tensor:
    """Check features for the default network: (n, d) or (n,), with NaN for a missing cell."""
    table = as_real(x, "x")
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] == 0:
        raise ValueError(
            f"x must have shape (n, d) with d >= 1 for the default network, got "
            f"{tuple(table.shape)}; other inputs need a network of your own, given as net"
        )
    if torch.compiler.is_compiling():
        torch._assert_async(~table.isinf().any(), "x must be finite or NaN")
    elif holds_data(table) and table.isinf().any():
        row, column = table.isinf().nonzero()[0].tolist()
        raise ValueError(f"x must be finite or NaN, but row {row}, column {column} is infinite")
    return table


class Forecaster(nn.Module):
    """A network together with the encoding of its input and the scale of its output.

    With `net=None`, `training.fit` builds the default network. `levels` (n,) are
    the probabilities of the network's outputs; None means (i + 1/2) / n.

    >>> forecaster = Forecaster(nn.Identity())
    >>> forecaster(forecaster.encode([[1.0, 2.0]])).tolist()
    [[1.0, 2.0]]
    """

    marker: Tensor

    def __init__(self, net: nn.Module | None, levels: Tensor | None = None) -> None:
        super().__init__()
        if net is not None and not isinstance(net, nn.Module):
            raise TypeError(f"net must be a torch.nn.Module or None, got {type(net).__name__}")
        if levels is not None and (net is None or find_heads(net)):
            raise ValueError(
                "levels describes the outputs of your own quantile model; the default network "
                "and the heads set their own, so leave it out"
            )
        self.net = net
        self.is_default = net is None
        self.levels = None if levels is None else as_real(levels, "levels").double().cpu()
        self.encoding: Encoding | None = None
        # (centre, spread) that takes the outputs of a network with no head to the target's units.
        self.scale: tuple[float, float] | None = None
        # Follows .to(device), so that a network that is loaded later goes to the same place.
        self.register_buffer("marker", torch.zeros(0, dtype=torch.uint8), persistent=False)

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if `fit` had a DataFrame."""
        return None if self.encoding is None else [c.name for c in self.encoding.columns]

    @property
    def text_columns(self) -> list[str]:
        """The features that are encoded as categories."""
        columns = [] if self.encoding is None else self.encoding.columns
        return [column.name for column in columns if column.kind == "text"]

    def remember_columns(self, x: Any) -> None:
        """Match later DataFrames to this one by name, if the net was trained without names."""
        if self.encoding is None and is_frame(x) and not isinstance(self.net, nn.Identity):
            from torchcdp.inputs.encoding import Encoding

            self.encoding = Encoding.numeric(x)

    def encode(self, x: Any) -> Tensor:
        """Check a DataFrame, array or tensor, and convert it to what `forward` takes."""
        net = self._network()
        if is_frame(x):
            from torchcdp.inputs.encoding import Encoding

            x = (self.encoding or Encoding.numeric(x))(x)
        elif self.encoding is not None and any(c.kind != "number" for c in self.encoding.columns):
            raise TypeError(
                f"x must be a DataFrame, since fit had text or date columns; got {type(x).__name__}"
            )
        if not isinstance(net, TabularNet):
            return _for_own_net(x, net)
        x = as_table(x)
        if x.shape[1] != net.config["columns"]:
            raise ValueError(
                f"x must have {net.config['columns']} columns, as it had in fit, "
                f"got shape {tuple(x.shape)}"
            )
        return x

    def forward(self, x: Tensor) -> Tensor:
        """Map encoded rows (B, ...) to quantiles (B, n) in the target's units."""
        grid = _check_grid(self._network()(x), x, self.levels)
        return grid if self.scale is None else self.scale[0] + self.scale[1] * grid.double()

    def loss(self, x: Tensor, y: Any) -> Tensor:
        """The head's loss for encoded rows, or the pinball loss if the net ends in no head."""
        net, y = self._network(), as_target(y).to(x.device)
        check_lengths(len(x), len(y), "y")
        if isinstance(net, TabularNet):
            return net.loss(x, y)

        # Hooks find the head's input wherever in the user's module the head sits.
        calls: list[tuple[Any, ...]] = []
        hooks = [
            head.register_forward_hook(lambda *call: calls.append(call)) for head in find_heads(net)
        ]
        try:
            grid = _check_grid(net(x), x, self.levels)
        finally:
            for hook in hooks:
                hook.remove()
        for head, inputs, output in calls:
            if output is grid and inputs:
                return head.loss(inputs[0], y)

        if self.scale is not None:
            y = (y - self.scale[0]) / self.scale[1]
        grid, n = as_real(grid, "the output of net"), grid.shape[1]
        levels = (torch.arange(n) + 0.5) / n if self.levels is None else self.levels
        return pinball_loss(grid, y.to(grid.dtype), levels.to(grid))

    def get_extra_state(self) -> Tensor:
        kind = "identity" if isinstance(self.net, nn.Identity) else "own"
        state = {
            "net": "default" if self.is_default else kind,
            "config": self.net.config if isinstance(self.net, TabularNet) else None,
            "columns": None if self.encoding is None else self.encoding.to_json(),
            "levels": None if self.levels is None else self.levels.tolist(),
            "scale": self.scale,
        }
        return pack(state)

    def set_extra_state(self, state: Tensor) -> None:
        saved = unpack(state)
        if saved["net"] == "default":
            if not self.is_default:
                raise ValueError("the saved model has the default network, so leave out net")
            config = saved["config"]
            if config != getattr(self.net, "config", None):
                self.net = TabularNet(**config).to(self.marker.device) if config else None
        elif self.is_default:
            if saved["net"] != "identity":
                raise ValueError(
                    "the saved model has a network of your own; build it again and pass it as net"
                )
            self.net, self.is_default = nn.Identity(), False
        self.encoding = None
        if saved["columns"] is not None:
            from torchcdp.inputs.encoding import Encoding

            self.encoding = Encoding.from_json(saved["columns"])
        levels = saved["levels"]
        self.levels = None if levels is None else torch.tensor(levels, dtype=torch.float64)
        self.scale = saved["scale"] and tuple(saved["scale"])

    def _network(self) -> nn.Module:
        if self.net is None:
            raise RuntimeError("the default network does not exist yet; call fit first")
        return self.net


def _for_own_net(x: Any, net: nn.Module) -> Tensor:
    if not isinstance(x, Tensor):
        x = np.asarray(x)
        # Whole numbers may be indices or pixels, so they keep their type.
        whole = x.dtype.kind in "biu"
        x = torch.from_numpy(np.require(x, None, ["C", "W"])) if whole else as_real(x, "x")
    if x.ndim == 0:
        raise ValueError("x must have one row for each example, got a single number")
    first = net
    while isinstance(first, nn.Sequential) and len(first):
        first = first[0]
    if x.is_floating_point() or isinstance(first, nn.Linear | Head):
        for parameter in net.parameters():
            if parameter.is_floating_point():
                return x.to(parameter.dtype)
    return x


def _check_grid(grid: Any, x: Tensor, levels: Tensor | None) -> Tensor:
    if not isinstance(grid, Tensor):
        raise TypeError(f"net must return a tensor of quantiles, got {type(grid).__name__}")
    if grid.ndim != 2 or grid.shape[0] != x.shape[0] or grid.shape[1] < 2:
        raise ValueError(
            f"net must give at least 2 quantiles for each row, of shape ({x.shape[0]}, n), "
            f"got {tuple(grid.shape)}"
        )
    if levels is not None and grid.shape[1] != len(levels):
        raise ValueError(
            f"levels has {len(levels)} values, but net gives {grid.shape[1]} quantiles"
        )
    return grid
