"""A network as the rest of the library uses it: from a batch to a grid in the target's units."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn

from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_real, holds_data
from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.errors import RowError
from torchcdp.inputs.nests import map_tensors
from torchcdp.inputs.schema import FrameUse
from torchcdp.inputs.types import Nest, Values
from torchcdp.nn.contract import Head, as_row_weights, find_heads, grid_of, loss_of
from torchcdp.nn.tabular import TabularNet
from torchcdp.storage.file import pack, unpack

_MODES = threading.RLock()


class Forecaster(nn.Module):
    """A network, the levels of its quantiles, and the scale of its output.

    With `net=None` it stands for the default network, which `training.fit` builds. `levels` (n,)
    are the probabilities of the network's outputs; None means (i + 1/2) / n.

    >>> Forecaster(nn.Identity()).infer(torch.tensor([[1.0, 2.0]])).tolist()
    [[1.0, 2.0]]
    """

    follows_device: Tensor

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
        # (centre, spread) that takes the outputs of a network with no head to the target's units.
        self.scale: tuple[float, float] | None = None
        self.grid_shape: list[int] | None = None  # Of one row, when the network last ran.
        # Empty, but moved by .to(device): a network that is built or loaded later goes there too.
        self.register_buffer("follows_device", torch.zeros(0, dtype=torch.uint8), persistent=False)

    @classmethod
    def around_default(cls, net: TabularNet) -> "Forecaster":
        forecaster = cls(net)
        forecaster.is_default = True
        return forecaster

    @property
    def grid_levels(self) -> Tensor:
        if self.levels is not None:
            return self.levels
        if self.grid_shape is None:
            raise RuntimeError(
                "levels are unknown until the network has run: call fit or calibrate"
            )
        return default_levels(self.grid_shape[-1])

    @property
    def frame_use(self) -> FrameUse:
        if self.is_default:
            return "columns"
        return "values" if isinstance(self.net, nn.Identity) else "numbers"

    @property
    def device(self) -> torch.device | None:
        """Where the parameters are, else where the model was sent, else None: wherever x is."""
        for parameter in self.parameters():
            return parameter.device
        return None if self.follows_device.is_cpu else self.follows_device.device

    def batch_size(self, device: torch.device) -> int:
        """The rows to run at once by default. A user's network may need megabytes for each."""
        if self.is_default:
            return 2**14
        if next(self.parameters(), None) is None:
            return 2**16
        return 2**11 if device.type == "cpu" else 2**9

    def cast(self, x: Nest) -> Nest:
        """Floats take the parameters' type, and so do whole numbers bound for a linear layer."""
        if self.is_default or isinstance(self.net, TabularNet):
            return _as_table(x, self.net)
        dtype = next((p.dtype for p in self.parameters() if p.is_floating_point()), None)
        if dtype is None:
            return x
        first = self.net
        while isinstance(first, nn.Sequential) and len(first):
            first = first[0]
        linear = isinstance(first, (nn.Linear, Head))
        return map_tensors(lambda t: t.to(dtype) if linear or t.is_floating_point() else t, x)

    def forward(self, x: Nest) -> Tensor:
        """Map a batch to quantiles (B, n) or (B, H, n) in the target's units."""
        grid = grid_of(self._network(), x, self.levels)
        if self.scale is None:
            return grid
        return self.scale[0] + self.scale[1] * for_float64(grid).double()

    def infer(self, x: Nest) -> Tensor:
        """The grid in evaluation mode, in at least float32, on a device where the DP can run."""
        with _evaluating(self), torch.no_grad():
            grid = for_float64(as_real(self(x), "quantiles").detach())
        if not torch.compiler.is_compiling() and self.grid_shape != list(grid.shape[1:]):
            self.grid_shape = list(grid.shape[1:])
        return grid

    def loss(self, x: Nest, y: Tensor, weights: Values | None = None) -> Tensor:
        """The network's mean loss for float64 labels."""
        net = self._network()
        if isinstance(net, TabularNet) and not isinstance(net, Head):
            return net.loss(x, y)
        if self.scale is not None:
            y = (y - self.scale[0]) / self.scale[1]
        return loss_of(net, x, y, as_row_weights(weights, y), self.levels)

    def get_extra_state(self) -> Tensor:
        kind = "identity" if isinstance(self.net, nn.Identity) else "own"
        state = {
            "net": "default" if self.is_default else kind,
            "config": self.net.config if isinstance(self.net, TabularNet) else None,
            "levels": None if self.levels is None else self.levels.tolist(),
            "scale": self.scale,
            "grid_shape": self.grid_shape,
        }
        return pack(state)

    def set_extra_state(self, state: Tensor) -> None:
        saved = unpack(state)
        if saved["net"] == "default":
            if not self.is_default:
                raise ValueError("the saved model has the default network, so leave out net")
            config = saved["config"]
            if config != getattr(self.net, "config", None):
                self.net = TabularNet(**config).to(self.follows_device.device) if config else None
        elif self.is_default:
            if saved["net"] != "identity":
                raise ValueError(
                    "the saved model has a network of your own; build it again and pass it as net"
                )
            self.net, self.is_default = nn.Identity(), False
        levels = saved["levels"]
        self.levels = None if levels is None else torch.tensor(levels, dtype=torch.float64)
        self.scale = saved["scale"] and tuple(saved["scale"])
        self.grid_shape = saved["grid_shape"]

    def _network(self) -> nn.Module:
        if self.net is None:
            raise RuntimeError("the model has no network yet: call fit first, or pass net=")
        return self.net


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Switch to evaluation mode, then give each part its own mode back."""
    # Were two threads to switch at once, one would restore training mode under the other.
    with nullcontext() if torch.compiler.is_compiling() else _MODES:
        if training := [part for part in module.modules() if part.training]:
            for part in training:
                part.training = False
            try:
                yield
            finally:
                for part in training:
                    part.training = True
            return
    yield


def _as_table(x: Nest, net: nn.Module | None) -> Tensor:
    """Check features for the default network: (n, d) or (n,), with NaN for a missing cell."""
    own = "other inputs need a network of your own, given as net"
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a table for the default network, got {type(x).__name__}; {own}")
    table = as_real(x, "x")
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] == 0:
        raise ValueError(
            f"x must have shape (n, d) with d >= 1 for the default network, got "
            f"{tuple(table.shape)}; {own}"
        )
    if isinstance(net, TabularNet) and table.shape[1] != net.config["columns"]:
        raise ValueError(
            f"x must have {net.config['columns']} columns, as it had in fit, "
            f"got shape {tuple(table.shape)}"
        )
    if torch.compiler.is_compiling():
        torch._assert_async(~table.isinf().any(), "x must be finite or NaN")
    elif holds_data(table) and table.isinf().any():
        row, column = table.isinf().nonzero()[0].tolist()
        raise RowError("x must be finite or NaN, but row ", row, f", column {column} is infinite")
    return table
