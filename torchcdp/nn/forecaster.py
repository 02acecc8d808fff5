"""A network as the rest of the library uses it: from a batch to a grid in the target's units."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcdp import _distributed
from torchcdp.dp.grids import default_levels
from torchcdp.inputs.checks import as_real
from torchcdp.inputs.devices import constant, for_float64
from torchcdp.inputs.errors import MissingNetworkError
from torchcdp.inputs.precision import full_precision
from torchcdp.inputs.schema import FrameUse
from torchcdp.inputs.types import Nest, Values
from torchcdp.nn import intake
from torchcdp.nn.base import BLOCK_LABELS, as_row_weights, check_label_shape
from torchcdp.nn.circle import Period, around_mean
from torchcdp.nn.contract import blocks_of, find_heads, grid_of, loss_of, run
from torchcdp.nn.deferred import Deferred
from torchcdp.nn.forecast import Forecast, LazyForecast
from torchcdp.nn.losses import pinball_loss
from torchcdp.nn.network import Network, network_class
from torchcdp.nn.warp import centre_and_spread
from torchcdp.storage.file import pack, unpack

_MODES = threading.RLock()
_MODERATE = 10.0  # Labels within this factor of unit size are easy to learn as they are.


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
        self.period: float | None = None  # The model sets it, if the labels lie on a circle.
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

    def adapt(
        self, labels: Tensor, x: Nest, y: Tensor, device: torch.device, ragged: bool = False
    ) -> None:
        """Before training, fit the output to the training `labels`; x and y are one batch.

        A head takes its own scale. Other outputs are scaled here, unless they are already in the
        target's units. Running the network also checks its output, and builds lazy layers.
        Labels (n, H) get a scale for each output, unless they are `ragged`: rows of different
        lengths, padded with NaN. All others share one.
        """
        heads = find_heads(self)
        for head in heads:
            if self.period is None:
                head.adapt(labels)
            else:
                head._adapt_on_circle(labels, self.period)
        self.scale = None
        forecast = self.forecast(x)
        check_label_shape(forecast.shape[:-1], y)
        with _evaluating(self), torch.no_grad():
            output = run(self._network(), x, "always")
        if isinstance(output, Distribution) or not all(head.needs_scaling for head in heads):
            return
        labels = labels.flatten() if ragged or labels.ndim > 2 else labels
        centre, spread = centre_and_spread(around_mean(labels, self.period))
        # An adapter's input means the target itself, so that is kept wherever training can cope.
        if (
            (heads or isinstance(output, Deferred))
            and (centre.abs() < _MODERATE).all()
            and (spread.log().abs() < math.log(_MODERATE)).all()
        ):
            return
        scale = torch.stack([centre, spread]).cpu()
        some = slice(None, None, min(y[0].numel(), math.ceil(y.numel() / BLOCK_LABELS)))
        grid = forecast.grid(slice(None), some).cpu().double()
        y = y.cpu().reshape(len(y), -1)[:, some]
        loss = partial(pinball_loss, y=y, levels=self.grid_levels, period=self.period)
        scales = _for_outputs(scale, forecast.shape[1:-1])
        without, with_scale = loss(grid), loss(_scaled(grid, scales, some))
        if self.period is not None:  # On a circle, an untrained output may lie well by chance.
            with_scale = with_scale.minimum(loss(_scaled(0 * grid, scales, some)))
        # Processes may see different batches, so the first one decides.
        if _distributed.gather_objects(not without < 0.8 * with_scale, device)[0]:
            self.scale = scale.tolist()

    def forward(self, x: Nest) -> Tensor:
        """Map a batch to quantiles (B, *shape, n) in the target's units."""
        grid = grid_of(run(self._network(), x), self.levels, self.period)
        return self._in_target_units(grid, grid.shape[1:-1])

    def infer(self, x: Nest) -> Tensor:
        """The grid in evaluation mode, in at least float32, on a device where the DP can run."""
        with _evaluating(self), torch.no_grad(), full_precision(self.device):
            grid = _for_the_dp(self(x))
        self._note_shape(grid.shape)
        return grid

    def forecast(self, x: Nest) -> Forecast:
        """As `infer`, but a large batch's grids are worked out only as blocks of them are read."""
        if torch.compiler.is_compiling():
            return Forecast(self.infer(x))
        with _evaluating(self), torch.no_grad(), full_precision(self.device):
            output = run(self._network(), x, "if_large")
            if (blocks := blocks_of(output, self.levels, self.period)) is None:
                grid = grid_of(output, self.levels, self.period)
                forecast = Forecast(_for_the_dp(self._in_target_units(grid, grid.shape[1:-1])))
            else:
                shape, read = blocks

                @torch.no_grad()
                def block(rows: slice, outputs: slice) -> Tensor:
                    grid = read(rows, outputs)
                    return _for_the_dp(self._in_target_units(grid, shape[1:], outputs))

                forecast = LazyForecast(shape, block)
        self._note_shape(forecast.shape)
        return forecast

    def loss(self, x: Nest, y: Tensor, weights: Values | None = None) -> Tensor:
        """The network's mean loss for float64 labels."""
        period: Period | None = self.period
        if self.scale is not None:
            centre, spread = _for_outputs(self._scale_like(y), y.shape[1:])
            y, period = (y - centre) / spread, None if period is None else period / spread
        return loss_of(self._network(), x, y, as_row_weights(weights, y), self.levels, period)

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
            net: nn.Module | None = nn.Identity() if given is None else given
        else:
            net = None if config is None else network_class(kind).from_config(config, given)
        self.net = net if net is None or net is given else net.to(self.follows_device.device)
        self.is_default = kind == "default"
        levels = saved["levels"]
        self.levels = (
            None if levels is None else torch.tensor(levels, dtype=torch.float64, device="cpu")
        )
        self.scale = saved["scale"]
        self.grid_shape = saved["grid_shape"]

    def _note_shape(self, shape: torch.Size) -> None:
        if not torch.compiler.is_compiling() and self.grid_shape != list(shape[1:]):
            self.grid_shape = list(shape[1:])

    def _in_target_units(
        self, grid: Tensor, shape: Sequence[int], outputs: slice | None = None
    ) -> Tensor:
        """Apply the scale to the grids of labels of this shape a row, or to a block of them."""
        if self.scale is None:
            return grid
        grid = for_float64(grid).double()
        return _scaled(grid, _for_outputs(self._scale_like(grid), shape), outputs)

    def _scale_like(self, like: Tensor) -> Tensor:
        return constant(self.scale or [], like.device, "float64")

    def _network(self) -> nn.Module:
        if self.net is None:
            raise RuntimeError("the model has no network yet: call fit first, or pass net=")
        return self.net


def _for_outputs(scale: Tensor, shape: Sequence[int]) -> Tensor:
    """The centre and the spread, (2,) or (2, *shape), for labels of this shape a row."""
    if scale.ndim == 1 or scale.shape[1:] == shape:
        return scale
    # A network that was trained on sequences of one length: later steps take the last one's scale.
    steps = torch.arange(math.prod(shape), device=scale.device).clamp_max(scale.shape[1] - 1)
    return scale[:, steps].view(2, *shape)


def _scaled(grid: Tensor, scale: Tensor, outputs: slice | None) -> Tensor:
    if outputs is not None and scale.ndim > 1:
        scale = scale.flatten(1)[:, outputs]
    centre, spread = scale[..., None]
    return centre + spread * grid


def _for_the_dp(grid: Tensor) -> Tensor:
    return for_float64(as_real(grid, "quantiles").detach())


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
