"""A network as the rest of the library uses it: from a batch to a grid in the target's units."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchcdp import _distributed
from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_real
from torchcdp.inputs.devices import for_float64, move
from torchcdp.inputs.errors import MissingNetworkError
from torchcdp.inputs.schema import FrameUse
from torchcdp.inputs.types import Nest, Values
from torchcdp.nn import intake
from torchcdp.nn.contract import (
    as_row_weights,
    check_label_shape,
    find_heads,
    grid_of,
    loss_of,
    may_be_scaled,
)
from torchcdp.nn.losses import pinball_loss
from torchcdp.nn.network import Network, network_class
from torchcdp.nn.warp import centre_and_spread
from torchcdp.storage.file import pack, unpack

_MODES = threading.RLock()
_MODERATE = 10.0  # Labels within this factor of unit size are easy to learn as they are.


class Forecast:
    """One batch's grids, of `shape` `(B, *label shape, n)`, to be read a block at a time."""

    def __init__(self, grid: Tensor) -> None:
        self.shape, self.device = grid.shape, grid.device
        self._grid = grid[:, None] if grid.ndim == 2 else grid.flatten(1, -2)

    def grid(self, rows: slice | None = None, outputs: slice = slice(None)) -> Tensor:
        """The grids `(rows, outputs, n)` of one block, or by default of the whole batch."""
        return self._grid if rows is None else self._grid[rows, outputs]


class Forecaster(nn.Module):
    """A network, the levels of its quantiles, and the scale of its output.

    With `net=None` it stands for the default network, which `fit` builds. `levels` (n,)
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
        # The centre and the spread that take the outputs to the target's units: two numbers, or
        # two lists with a number for each output.
        self.scale: list[Any] | None = None
        self.grid_shape: list[int] | None = None  # Of one row, when the network last ran.
        # Empty, but moved by .to(device): a network that is built or loaded later goes there too.
        self.register_buffer("follows_device", torch.zeros(0, dtype=torch.uint8), persistent=False)

    @classmethod
    def around_default(cls, net: Network, grid_shape: list[int]) -> "Forecaster":
        forecaster = cls(net)
        forecaster.is_default, forecaster.grid_shape = True, grid_shape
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
        return intake.frame_use(self.net)

    @property
    def device(self) -> torch.device | None:
        """Where the parameters are, else where the model was sent, else None: wherever x is."""
        if (parameter := intake.first_parameter(self)) is not None:
            return parameter.device
        return None if self.follows_device.is_cpu else self.follows_device.device

    def batch_size(self, device: torch.device) -> int:
        return intake.batch_size(self.net, device)

    def cast(self, x: Nest) -> Nest:
        return intake.cast(self.net, x)

    def adapt(self, labels: Tensor, x: Nest, y: Tensor, device: torch.device) -> None:
        """Before training, fit the output to the training `labels`; x and y are one batch.

        A head takes its own scale. Other outputs are scaled here, unless they are already in the
        target's units. Running the network also checks its output, and builds lazy layers.
        """
        heads = find_heads(self)
        for head in heads:
            head.adapt(labels)
        self.scale = None
        grid, y = self.infer(x).cpu().double(), y.cpu()
        check_label_shape(grid.shape[:-1], y)
        with _evaluating(self), torch.no_grad():
            if not may_be_scaled(self._network(), x):
                return
        centre, spread = centre_and_spread(labels)
        # An adapter's input means the target itself, so that is kept wherever training can cope.
        if (
            heads
            and (centre.abs() < _MODERATE).all()
            and (spread.log().abs() < math.log(_MODERATE)).all()
        ):
            return
        scaled = centre[..., None] + spread[..., None] * grid
        with_scale, without = (pinball_loss(g, y, self.grid_levels) for g in (scaled, grid))
        # Processes may see different batches, so the first one decides.
        if _distributed.gather_objects(not without < 0.8 * with_scale, device)[0]:
            self.scale = [centre.tolist(), spread.tolist()]

    def forward(self, x: Nest) -> Tensor:
        """Map a batch to quantiles (B, n) or (B, H, n) in the target's units."""
        grid = grid_of(self._network(), x, self.levels)
        if self.scale is None:
            return grid
        grid = for_float64(grid).double()
        centre, spread = self._scale_like(grid)[..., None]
        return centre + spread * grid

    def infer(self, x: Nest) -> Tensor:
        """The grid in evaluation mode, in at least float32, on a device where the DP can run."""
        with _evaluating(self), torch.no_grad():
            grid = for_float64(as_real(self(x), "quantiles").detach())
        if not torch.compiler.is_compiling() and self.grid_shape != list(grid.shape[1:]):
            self.grid_shape = list(grid.shape[1:])
        return grid

    def forecast(self, x: Nest) -> Forecast:
        """As `infer`, for a caller that reads the grids a block at a time."""
        return Forecast(self.infer(x))

    def loss(self, x: Nest, y: Tensor, weights: Values | None = None) -> Tensor:
        """The network's mean loss for float64 labels."""
        if self.scale is not None:
            centre, spread = self._scale_like(y)
            y = (y - centre) / spread
        return loss_of(self._network(), x, y, as_row_weights(weights, y), self.levels)

    def get_extra_state(self) -> Tensor:
        kind, config = "identity" if isinstance(self.net, nn.Identity) else "own", None
        if self.net is not None and isinstance(net := intake.unwrapped(self.net), Network):
            # Another model's default network, given as net, is trained and loaded as one's own.
            kind, config = "own" if net.kind == "default" else net.kind, net.config
        state = {
            "net": "default" if self.is_default else kind,
            "config": config,
            "levels": None if self.levels is None else self.levels.tolist(),
            "scale": self.scale,
            "grid_shape": self.grid_shape,
        }
        return pack(state)

    def set_extra_state(self, state: Tensor) -> None:
        saved = unpack(state)
        kind, config = saved["net"], saved["config"]
        if kind == "default" and not self.is_default:
            raise ValueError("the saved model has the default network, so leave out net")
        given = None if self.is_default and kind != "default" else self.net
        if kind == "own" and given is None:
            raise MissingNetworkError(
                "the saved model has a network of your own; build it again and pass it as net"
            )
        if kind in ("own", "identity"):
            net = nn.Identity() if given is None else given
        else:
            net = None if config is None else network_class(kind).from_config(config, given)
        self.net = net if net is None or net is given else net.to(self.follows_device.device)
        self.is_default = kind == "default"
        levels = saved["levels"]
        self.levels = None if levels is None else torch.tensor(levels, dtype=torch.float64)
        self.scale = saved["scale"]
        self.grid_shape = saved["grid_shape"]

    def _scale_like(self, like: Tensor) -> Tensor:
        scale = torch.tensor(self.scale, dtype=torch.float64, device="cpu")
        return move(scale, like.device)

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
