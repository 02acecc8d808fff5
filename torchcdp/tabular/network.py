"""The default network: an ensemble of small MLPs that runs as one."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchcdp.inputs.checks import as_real, holds_data
from torchcdp.inputs.errors import RowError
from torchcdp.inputs.types import Nest
from torchcdp.nn import mixture
from torchcdp.nn.base import QUANTILES, Head, check_label_shape
from torchcdp.nn.circle import Period
from torchcdp.nn.mixture_grid import mixture_grid
from torchcdp.nn.network import Network
from torchcdp.nn.warp import Warp
from torchcdp.tabular.features import Features, Projection
from torchcdp.tabular.text import TextFeatures

_CONTRAST_LIMIT = 4.0  # standard deviations


class TabularNet(Head, Network):
    """Map rows (B, columns) to float64 quantiles (B, quantiles) in the target's units.

        x = text(x), if x holds free text
        inputs = features(x), and contrasts(x) if there are any
        mixture = a member's layers(inputs): a mixture of logistics in a warped target z
        grid = warp(quantiles of the members' mean mixture) + path(x)

    `contrasts` and `path` are optional projections, given by their shapes. With `outputs`, each
    output has a mixture and a warp of its own, and the grids are (B, outputs, quantiles), or
    (B, *shape, quantiles) for labels of that `shape`.
    """

    kind = "default"
    frame_use = "columns"

    def __init__(
        self,
        columns: int,
        ramps: int,
        flags: int,
        members: int,
        hidden: int,
        layers: int = 3,
        components: int = 8,
        quantiles: int = QUANTILES,
        outputs: int | None = None,
        contrasts: list[int] | None = None,
        path: list[int] | None = None,
        shape: list[int] | None = None,
        text: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.config: dict[str, Any] = {
            "columns": columns,
            "ramps": ramps,
            "flags": flags,
            "members": members,
            "hidden": hidden,
            "layers": layers,
            "components": components,
            "quantiles": quantiles,
            "outputs": outputs,
            "contrasts": contrasts,
            "path": path,
            "shape": shape,
            "text": text,
        }
        self.text = TextFeatures(**text) if text else None
        self.features, self.warp = Features(ramps, flags), Warp(outputs)
        self.contrasts = Projection(*contrasts) if contrasts else None
        self.path = Projection(*path) if path else None
        inputs = ramps + flags + (contrasts[-1] if contrasts else 0)
        sizes = [inputs, *[hidden] * layers, (outputs or 1) * (3 * components + 2)]
        # Zeros, so that loading a model draws no random numbers.
        self.weights = torch.nn.ParameterList(
            torch.zeros(members, sizes[i], sizes[i + 1]) for i in range(layers + 1)
        )
        self.biases = torch.nn.ParameterList(torch.zeros(members, 1, size) for size in sizes[1:])

    @classmethod
    @torch.no_grad()
    def untrained(
        cls,
        columns: int,
        features: Features,
        contrasts: Projection | None,
        members: int,
        hidden: int,
        outputs: int | None,
    ) -> Self:
        """A network on these inputs, with random parameters."""
        sizes = columns, features.ramps, features.flags, members, hidden
        net = cls(*sizes, outputs=outputs, contrasts=contrasts.shape if contrasts else None)
        net.features, net.contrasts = features, contrasts
        for weight in net.weights:
            weight.normal_(0, weight.shape[1] ** -0.5)
        net.weights[-1].mul_(0.1)
        net.biases[0].normal_(0, 0.5)
        return net

    def batch_size(self, device: torch.device) -> int:
        rows = 2**11 if self.text else 2**14  # A text may have a thousand n-grams.
        return max(1, min(rows, 2**14 // (self.config["outputs"] or 1)))

    def subset(self, members: range, warp: Warp, path: Projection | None) -> "TabularNet":
        """A network of some members, which ends in this warp and path."""
        changes: dict[str, Any] = {"members": len(members), "path": path.shape if path else None}
        net = TabularNet(**self.config | changes)
        net.features, net.contrasts, net.warp, net.path = self.features, self.contrasts, warp, path
        for own, whole in zip(net.parameters(), self.parameters(), strict=True):
            own.detach().copy_(whole.detach()[members.start : members.stop])
        return net.to(self.weights[0].device)

    def read_text(self, text: TextFeatures, columns: int) -> None:
        """Take rows of so many `columns`, which `text` turns into the rows that it took so far."""
        self.text = text.to(self.weights[0].device)
        self.config |= {"text": text.config, "columns": columns}

    def inputs(self, x: Tensor, apply: Callable[..., Tensor] = torch.nn.Module.__call__) -> Tensor:
        """The first layer's inputs (*, width). `apply(module, x)` computes a module's result."""
        inputs = apply(self.features, x)
        if self.contrasts is None:
            return inputs
        contrasts = apply(self.contrasts, x).float().clamp_(-_CONTRAST_LIMIT, _CONTRAST_LIMIT)
        return torch.cat([inputs, contrasts], -1)

    def input_groups(self) -> tuple[Tensor, Tensor]:
        """For each input, the number of its group and whether it is a short ramp.

        A group is a column's short ramps, the rest of a column's inputs, or one contrast.
        """
        short = self.features.short
        groups = (2 * self.features.columns + short).unique(return_inverse=True)[1]
        more = torch.arange(self.weights[0].shape[1] - len(groups), device=groups.device)
        return torch.cat([groups, groups.max() + 1 + more]), torch.cat([short, more < 0])

    def layers(self, inputs: Tensor) -> Tensor:
        """The last layer's result (members, B, [outputs,] 3 K + 2) for inputs (B, width)."""
        weights, biases = self.layer_parameters()
        inputs = inputs.to(weights[0]).expand(self.config["members"], -1, -1)
        return self.later_layers(torch.baddbmm(biases[0], inputs, weights[0]), weights, biases)

    def later_layers(self, h: Tensor, weights: list[Tensor], biases: list[Tensor]) -> Tensor:
        """`layers`, from the first one's result `h`, for the members that have these parameters."""
        for weight, bias in zip(weights[1:], biases[1:], strict=True):
            h = torch.baddbmm(bias, h.relu_(), weight)
        return h.unflatten(2, (self.config["outputs"], -1)) if self.config["outputs"] else h

    def layer_parameters(self) -> tuple[list[Any], list[Any]]:
        # Iterating over a ParameterList itself is slow next to one row's arithmetic.
        return list(self.weights._parameters.values()), list(self.biases._parameters.values())

    def raw(self, features: Nest) -> Tensor:
        x = as_table(features)
        if x.shape[1] != self.config["columns"]:
            raise ValueError(
                f"x must have {self.config['columns']} columns, as it had in fit, "
                f"got shape {tuple(x.shape)}"
            )
        return x if self.text is None else self.text(x)

    def grid(self, raw: Tensor) -> Tensor:
        grid = self._flat_grid(raw)
        return grid.unflatten(1, self.config["shape"]) if self.config["shape"] else grid

    def _flat_grid(self, raw: Tensor) -> Tensor:
        on_cpu = next(self.weights.parameters()).is_cpu
        if on_cpu and _is_at_hand(raw) and not torch.is_grad_enabled():
            from torchcdp.tabular import fused

            return fused.network_grid(self, raw)
        grid = mixture_grid(self._last_layer(raw), self.warp, self.config["quantiles"])
        return grid if self.path is None else grid + self.path(raw).view(*grid.shape[:-1], 1)

    def _losses(self, raw: Tensor, y: Tensor, period: Period | None = None) -> Tensor:
        """The members' mean negative log-likelihood."""
        parts = mixture.unpack(self._last_layer(raw))
        flat, shape = parts[0].shape[1:-1], y.shape
        y = check_label_shape((flat[0], *(self.config["shape"] or flat[1:])), y).reshape(flat)
        if self.path is not None:
            shifts = self.path(raw).view_as(y)
            y = y.to(shifts.device) - shifts
        start, width = (end.to(parts[0].device) for end in self.warp.interval(y, period))
        turn = None if period is None else self.warp.turn(period).to(start.device)
        return mixture.losses(parts, start, width, turn).mean(0).view(shape)

    def _last_layer(self, x: Tensor) -> Tensor:
        result = self.layers(self.inputs(x))
        if _is_at_hand(x):
            return result
        # Nobody looked for infinite cells. As NaN, their rows fail the check on the grids.
        infinite = x.isinf().any(1).to(result.device).view(-1, *[1] * (result.ndim - 2))
        return result.masked_fill(infinite, math.nan)


def as_table(x: Nest) -> Tensor:
    """Check features for the default network: (n, d) or (n,), with NaN for a missing cell."""
    own = "other inputs need a network of your own, given as net"
    if not isinstance(x, Tensor):
        kind = "list" if isinstance(x, list) else type(x).__name__
        raise TypeError(
            f"x must be a table for the default network, got {kind}; text goes in a column of a "
            f"DataFrame, or to torchcdp.nn.Pretrained, and {own}"
        )
    table = as_real(x, "x")
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] == 0:
        raise ValueError(
            f"x must have shape (n, d) with d >= 1 for the default network, got "
            f"{tuple(table.shape)}; {own}"
        )
    if _is_at_hand(table):
        refuse_infinite(table)
    return table


def refuse_infinite(table: Tensor, name: str = "x") -> None:
    if table.isinf().any():
        row, column = table.isinf().nonzero()[0].tolist()
        raise RowError(
            f"{name} must be finite or NaN, but row ", row, f", column {column} is infinite"
        )


def _is_at_hand(x: Tensor) -> bool:
    """Whether the values can be read with no wait for a device, and no trace is under way."""
    return x.is_cpu and holds_data(x)
