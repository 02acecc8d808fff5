"""Last layers that turn features into a sorted grid of quantiles."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcdp.inputs.checks import as_labels, check_count, check_flag
from torchcdp.inputs.devices import for_float64, move
from torchcdp.inputs.types import Values
from torchcdp.nn import mixture
from torchcdp.nn.base import QUANTILES, Head, check_label_shape, output_numbers
from torchcdp.nn.circle import Period, around_mean
from torchcdp.nn.constants import Constant, upgrade_buffer
from torchcdp.nn.losses import pinball_losses, widened
from torchcdp.nn.mixture_grid import mixture_grid
from torchcdp.nn.warp import Warp, centre_and_spread


class LinearHead(Head):
    """What the two heads share: a linear layer, and a scale for each output of the target."""

    def __init__(
        self, in_features: int, numbers: int, quantiles: int, outputs: int, channels_first: bool
    ) -> None:
        super().__init__()
        self.quantiles, self.outputs = quantiles, check_count(outputs, "outputs")
        if check_count(quantiles, "quantiles") < 2:
            raise ValueError("quantiles must be at least 2, got 1")
        self.channels_first = check_flag(channels_first, "channels_first")
        self.linear = nn.Linear(check_count(in_features, "in_features"), outputs * numbers)
        self.adapted = Constant(torch.zeros((), device="cpu"))
        # Set once `adapted` is known to be 1, so that later steps need not read that buffer.
        # The buffer decides, since saving and weight averaging copy buffers alone.
        self._surely_adapted = False
        with torch.no_grad():
            self.linear.weight.mul_(0.2)
            self.linear.bias.zero_()

    def adapt(self, y: Values, period: float | None = None) -> Self:
        """Take the target's scale from the training labels, before training.

        `fit` does this itself. A head that is trained without it takes a rough scale from its
        first batch.

        Args:
            y: Labels `(n,)`, or `(n, *shape)` with NaN for one that was not observed.
            period: The model's, if the labels lie on a circle.

        Returns:
            The head.

        Raises:
            ValueError: If y has other outputs than the head, or one of them has no label.
        """
        labels = self._by_output(as_labels(y).cpu())
        if (empty := labels.isnan().all(0)).any():
            which = f" for output {int(empty.nonzero()[0])}" if self.outputs > 1 else ""
            raise ValueError(f"y must hold at least one label{which}, got none")
        self._adapt(labels, period)
        self._mark_adapted()
        return self

    def raw(self, features: Tensor) -> Tensor:
        if isinstance(features, Mapping):
            raise TypeError(
                f"a head takes a tensor of features, got a {type(features).__name__}; "
                "torchcdp.nn.Pretrained(backbone) pools a transformers model's, and adds a head"
            )
        if self.channels_first:
            features = features.movedim(1, -1)
        raw = self.linear(features)
        if self.outputs == 1:
            return raw
        raw = raw.unflatten(-1, (self.outputs, -1))
        return raw.movedim(-2, 1) if self.channels_first else raw

    def grid(self, raw: Tensor) -> Tensor:
        return self._grid(raw, self._output_of(raw))

    def _block(self, raw: Tensor, shape: Sequence[int], outputs: slice) -> Tensor:
        if self.outputs == 1:
            return self._grid(raw, None)
        stride = math.prod(shape[1:]) if self.channels_first else 1
        places = output_numbers(shape, outputs, self.adapted.halves.device)
        return self._grid(raw, places // stride % self.outputs)

    def _output_of(self, raw: Tensor) -> Tensor | None:
        """Which output each label belongs to, broadcasting to the labels; None if there is one."""
        if self.outputs == 1:
            return None
        numbers = torch.arange(self.outputs, device=self.adapted.halves.device)
        return numbers.view(-1, *[1] * (raw.ndim - 3)) if self.channels_first else numbers

    def _losses(self, raw: Tensor, y: Tensor, period: Period | None) -> Tensor:
        y = move(y, self.adapted.halves.device)
        if not self._surely_adapted and len(y):
            # Tensor operations alone, so that this compiles and never waits for the device.
            labels = around_mean(self._by_output(check_label_shape(raw.shape[:-1], y)), period)
            self._rescale(*centre_and_spread(labels), self.adapted.value == 0, period)
            self._mark_adapted()
        return super()._losses(raw, y, period)

    def _by_output(self, y: Tensor) -> Tensor:
        """Labels as (n,) or (n, outputs): all pixels or steps of an output share its scale."""
        if self.outputs == 1:
            return y.flatten()
        if y.ndim < 2 or y.shape[1 if self.channels_first else -1] != self.outputs:
            axes = f"{self.outputs}, ..." if self.channels_first else f"..., {self.outputs}"
            raise ValueError(f"y must have shape (n, {axes}), got {tuple(y.shape)}")
        return (y.movedim(1, -1) if self.channels_first else y).flatten(0, -2)

    def _mark_adapted(self) -> None:
        self.adapted.set(self.adapted.halves.new_ones(()))
        self._surely_adapted = True

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_buffer(state, f"{prefix}adapted", f"{prefix}adapted")
        self._surely_adapted = False
        super()._load_from_state_dict(state, prefix, *rest)

    def _adapt_on_circle(self, y: Tensor, period: float) -> None:
        self.adapt(y, period)

    def _adapt(self, y: Tensor, period: float | None) -> None:
        self._rescale(*centre_and_spread(around_mean(y, period)), None, period)

    def _rescale(
        self, centre: Tensor, spread: Tensor, where: Tensor | None, period: Period | None
    ) -> None:
        raise NotImplementedError

    def _grid(self, raw: Tensor, output: Tensor | None) -> Tensor:
        raise NotImplementedError


class MixtureHead(LinearHead):
    """A mixture of logistic distributions, trained by likelihood.

    It finds sharp modes, and after `adapt` point masses too. It maps `(B, ..., in_features)` to
    float64 quantiles `(B, ..., quantiles)` at the levels (i + 1/2) / quantiles.

    Args:
        in_features: The width of the features.
        components: The logistic distributions in the mixture.
        quantiles: The size of the grid.
        outputs: The labels of a row, pixel or step, each with a scale of its own. More than one
            add an axis to the grid: `(B, ..., outputs, quantiles)`.
        channels_first: For features `(B, in_features, *size)`, as a convolution gives. The grid
            is then `(B, *size, quantiles)`, or `(B, outputs, *size, quantiles)`.

    Raises:
        ValueError: If an argument is not a large enough whole number.

    >>> head = MixtureHead(16).adapt([0.0] * 50 + list(range(1, 51)))
    >>> grid = head(torch.zeros(2, 16))
    >>> grid.shape, grid[0, :3].tolist()
    (torch.Size([2, 129]), [0.0, 0.0, 0.0])
    """

    def __init__(
        self,
        in_features: int,
        components: int = 8,
        quantiles: int = QUANTILES,
        *,
        outputs: int = 1,
        channels_first: bool = False,
    ) -> None:
        numbers = 3 * check_count(components, "components") + 2
        super().__init__(in_features, numbers, quantiles, outputs, channels_first)
        self.warp = Warp(outputs if outputs > 1 else None)

    def _grid(self, raw: Tensor, output: Tensor | None) -> Tensor:
        return mixture_grid(raw[None], self.warp, self.quantiles, output)

    def _adapt(self, y: Tensor, period: float | None) -> None:
        self.warp.adapt(y, period)

    def _rescale(
        self, centre: Tensor, spread: Tensor, where: Tensor | None, period: Period | None
    ) -> None:
        self.warp.rescale(centre, spread, where, period)

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        return self._losses_on_circle(raw, y, None)

    def _losses_on_circle(self, raw: Tensor, y: Tensor, period: Period | None) -> Tensor:
        if moved := self.channels_first and self.outputs > 1:  # The warp takes outputs last.
            raw, y = raw.movedim(1, -2), y.movedim(1, -1)
        start, width = (move(part, raw.device) for part in self.warp.interval(y, period))
        turn = None if period is None else move(self.warp.turn(period), raw.device)
        losses = mixture.losses(mixture.unpack(raw), start, width, turn)
        return losses.movedim(-1, 1) if moved else losses


class QuantileHead(LinearHead):
    """Quantiles that cannot cross, trained by the pinball loss.

    It maps features `(B, ..., in_features)` to float64 quantiles `(B, ..., quantiles)` at the
    levels (i + 1/2) / quantiles.

    Args:
        in_features: The width of the features.
        quantiles: The size of the grid.
        outputs: The labels of a row, pixel or step, each with a scale of its own. More than one
            add an axis to the grid: `(B, ..., outputs, quantiles)`.
        channels_first: For features `(B, in_features, *size)`, as a convolution gives. The grid
            is then `(B, *size, quantiles)`, or `(B, outputs, *size, quantiles)`.

    Raises:
        ValueError: If an argument is not a large enough whole number.

    >>> grid = QuantileHead(16, quantiles=33)(torch.randn(2, 16))
    >>> bool((grid.diff() >= 0).all())
    True
    """

    def __init__(
        self,
        in_features: int,
        quantiles: int = QUANTILES,
        *,
        outputs: int = 1,
        channels_first: bool = False,
    ) -> None:
        numbers = check_count(quantiles, "quantiles") + 1
        super().__init__(in_features, numbers, quantiles, outputs, channels_first)
        # The centre and the spread: (2,), or (2, outputs).
        unit = torch.tensor([[0.0], [1.0]], device="cpu")
        self.scale = Constant(unit.repeat(1, outputs).squeeze(1))

    def _scale_of(self, output: Tensor | None) -> Tensor:
        return self.scale.value if output is None else self.scale.value[:, output]

    def _grid(self, raw: Tensor, output: Tensor | None) -> Tensor:
        centre, spread = self._scale_of(output)[..., None]
        return centre + spread * for_float64(self._standard(raw)).double()

    def _standard(self, raw: Tensor) -> Tensor:
        raw = widened(raw)
        # Zeros give the gaps of a normal distribution, as softplus(0) is 1 / 1.44.
        gaps = torch.special.ndtri(self._levels(raw)).diff() * 1.44
        edges = F.pad((gaps * F.softplus(raw[..., 2:] + raw[..., 1:2])).cumsum(-1), (1, 0))
        return raw[..., :1] + (edges - edges[..., self.quantiles // 2, None])

    def _levels(self, like: Tensor) -> Tensor:
        steps = torch.arange(self.quantiles, dtype=like.dtype, device=like.device)
        return (steps + 0.5) / self.quantiles

    def _rescale(
        self, centre: Tensor, spread: Tensor, where: Tensor | None, period: Period | None
    ) -> None:
        self.scale.set(torch.stack([centre, spread]), where)

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        centre, spread = self._scale_of(self._output_of(raw))
        grid = self._standard(raw)
        return pinball_losses(grid, (y - centre) / spread, self._levels(grid))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_buffer(state, f"{prefix}scale_bits", f"{prefix}scale", bits=True)
        super()._load_from_state_dict(state, prefix, *rest)
