"""Last layers that turn features into a sorted grid of quantiles."""

from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcdp.inputs.checks import as_labels, check_count
from torchcdp.inputs.devices import for_float64, move
from torchcdp.inputs.types import Values
from torchcdp.nn import mixture
from torchcdp.nn.constants import Constant, upgrade_buffer
from torchcdp.nn.contract import QUANTILES, Head
from torchcdp.nn.losses import pinball_losses, widened
from torchcdp.nn.warp import Warp, centre_and_spread


class LinearHead(Head):
    """What the two heads share: a linear layer, and a scale for each output of the target."""

    def __init__(self, in_features: int, numbers: int, quantiles: int, outputs: int) -> None:
        super().__init__()
        self.quantiles, self.outputs = quantiles, check_count(outputs, "outputs")
        if check_count(quantiles, "quantiles") < 2:
            raise ValueError("quantiles must be at least 2, got 1")
        self.linear = nn.Linear(check_count(in_features, "in_features"), outputs * numbers)
        self.adapted = Constant(torch.zeros((), device="cpu"))
        # Set once `adapted` is known to be 1, so that later steps need not read that buffer.
        # The buffer decides, since saving and weight averaging copy buffers alone.
        self._surely_adapted = False
        with torch.no_grad():
            self.linear.weight.mul_(0.2)
            self.linear.bias.zero_()

    def adapt(self, y: Values) -> Self:
        """Take the target's scale from the training labels, before training.

        `fit` does this itself. A head that is trained without it takes a rough scale from its
        first batch.

        Args:
            y: Labels `(n,)`, or `(n, outputs)` with NaN for one that was not observed.

        Returns:
            The head.

        Raises:
            ValueError: If y has other outputs than the head, or one of them has no label.
        """
        labels = self._by_output(as_labels(y).cpu())
        if (empty := labels.isnan().all(0)).any():
            which = f" for output {int(empty.nonzero()[0])}" if self.outputs > 1 else ""
            raise ValueError(f"y must hold at least one label{which}, got none")
        self._adapt(labels)
        self._mark_adapted()
        return self

    def raw(self, features: Tensor) -> Tensor:
        raw = self.linear(features)
        return raw if self.outputs == 1 else raw.unflatten(-1, (self.outputs, -1))

    def label_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        y = move(y, self.adapted.halves.device)
        if not self._surely_adapted and len(y):
            # Tensor operations alone, so that this compiles and never waits for the device.
            self._rescale(*centre_and_spread(self._by_output(y)), self.adapted.value == 0)
            self._mark_adapted()
        return self._scaled_losses(raw, y)

    def _by_output(self, y: Tensor) -> Tensor:
        if self.outputs == 1:
            return y.flatten()  # One head may serve every step of a sequence.
        if y.shape[1:] != (self.outputs,):
            raise ValueError(f"y must have shape (n, {self.outputs}), got {tuple(y.shape)}")
        return y

    def _mark_adapted(self) -> None:
        self.adapted.set(self.adapted.halves.new_ones(()))
        self._surely_adapted = True

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_buffer(state, f"{prefix}adapted", f"{prefix}adapted")
        self._surely_adapted = False
        super()._load_from_state_dict(state, prefix, *rest)

    def _adapt(self, y: Tensor) -> None:
        self._rescale(*centre_and_spread(y))

    def _rescale(self, centre: Tensor, spread: Tensor, where: Tensor | None = None) -> None:
        raise NotImplementedError

    def _scaled_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError


class MixtureHead(LinearHead):
    """A mixture of logistic distributions, trained by likelihood.

    It finds sharp modes, and after `adapt` point masses too. It maps features `(B, in_features)`
    to float64 quantiles `(B, quantiles)` at the levels (i + 1/2) / quantiles.

    Args:
        in_features: The width of the features.
        components: The logistic distributions in the mixture.
        quantiles: The size of the grid.
        outputs: The labels in a row. With more than one, the grid is `(B, outputs, quantiles)`.

    Raises:
        ValueError: If an argument is not a large enough whole number.

    >>> head = MixtureHead(16).adapt([0.0] * 50 + list(range(1, 51)))
    >>> grid = head(torch.zeros(2, 16))
    >>> grid.shape, grid[0, :3].tolist()
    (torch.Size([2, 129]), [0.0, 0.0, 0.0])
    """

    def __init__(
        self, in_features: int, components: int = 8, quantiles: int = QUANTILES, *, outputs: int = 1
    ) -> None:
        super().__init__(
            in_features, 3 * check_count(components, "components") + 2, quantiles, outputs
        )
        self.warp = Warp(outputs if outputs > 1 else None)

    def grid(self, raw: Tensor) -> Tensor:
        log_share, location, scale = mixture.unpack(raw.reshape(-1, raw.shape[-1]))
        z = mixture.quantiles(log_share.exp(), location, scale, self.quantiles)
        return self.warp(z.view(*raw.shape[:-1], self.quantiles))

    def _adapt(self, y: Tensor) -> None:
        self.warp.adapt(y)

    def _rescale(self, centre: Tensor, spread: Tensor, where: Tensor | None = None) -> None:
        self.warp.rescale(centre, spread, where)

    def _scaled_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        start, width = (move(part, raw.device) for part in self.warp.interval(y))
        return mixture.losses(mixture.unpack(raw), start, width)


class QuantileHead(LinearHead):
    """Quantiles that cannot cross, trained by the pinball loss.

    It maps features `(B, in_features)` to float64 quantiles `(B, quantiles)` at the levels
    (i + 1/2) / quantiles.

    Args:
        in_features: The width of the features.
        quantiles: The size of the grid.
        outputs: The labels in a row. With more than one, the grid is `(B, outputs, quantiles)`.

    Raises:
        ValueError: If an argument is not a large enough whole number.

    >>> grid = QuantileHead(16, quantiles=33)(torch.randn(2, 16))
    >>> bool((grid.diff() >= 0).all())
    True
    """

    def __init__(self, in_features: int, quantiles: int = QUANTILES, *, outputs: int = 1) -> None:
        super().__init__(in_features, check_count(quantiles, "quantiles") + 1, quantiles, outputs)
        # The centre and the spread: (2,), or (2, outputs).
        unit = torch.tensor([[0.0], [1.0]], device="cpu")
        self.scale = Constant(unit.repeat(1, outputs).squeeze(1))

    def grid(self, raw: Tensor) -> Tensor:
        centre, spread = self.scale.value[..., None]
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

    def _rescale(self, centre: Tensor, spread: Tensor, where: Tensor | None = None) -> None:
        self.scale.set(torch.stack([centre, spread]), where)

    def _scaled_losses(self, raw: Tensor, y: Tensor) -> Tensor:
        centre, spread = self.scale.value
        grid = self._standard(raw)
        return pinball_losses(grid, (y - centre) / spread, self._levels(grid))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_buffer(state, f"{prefix}scale_bits", f"{prefix}scale", bits=True)
        super()._load_from_state_dict(state, prefix, *rest)
