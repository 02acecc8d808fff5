"""The default network: an ensemble of small MLPs that runs as one."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcdp.inputs.checks import as_real, holds_data
from torchcdp.inputs.errors import RowError
from torchcdp.inputs.types import Nest
from torchcdp.nn import mixture
from torchcdp.nn.contract import QUANTILES, Head, check_label_shape
from torchcdp.nn.features import Features
from torchcdp.nn.warp import Warp

_BLOCK = 4
_CHUNK = 1024  # rows: few enough for a CPU's cache, enough to keep its threads busy


class TabularNet(Head):
    """Map rows (B, columns) to float64 quantiles (B, quantiles) in the target's units.

    Each member predicts a logistic mixture in the warped target space, and the ensemble averages
    their distributions. With `outputs`, each output has a mixture and a warp of its own, and the
    grids are (B, outputs, quantiles).
    """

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
        }
        self.features, self.warp = Features(ramps, flags), Warp(outputs)
        sizes = [ramps + flags, *[hidden] * layers, (outputs or 1) * (3 * components + 2)]
        # Zeros, so that loading a model draws no random numbers.
        self.weights = torch.nn.ParameterList(
            torch.zeros(members, sizes[i], sizes[i + 1]) for i in range(layers + 1)
        )
        self.biases = torch.nn.ParameterList(torch.zeros(members, 1, size) for size in sizes[1:])

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for weight in self.weights:
            weight.normal_(0, weight.shape[1] ** -0.5)
        self.weights[-1].mul_(0.1)
        self.biases[0].normal_(0, 0.5)

    def subset(self, members: Tensor) -> "TabularNet":
        """A network of the members with these indices."""
        net = TabularNet(**{**self.config, "members": len(members)}).to(self.weights[0].device)
        state = self.state_dict()
        net.load_state_dict(
            state | {name: state[name][members] for name, _ in self.named_parameters()}
        )
        return net

    def mixtures(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Mixtures (members, B, [outputs,] K) for each member's inputs (members, B, width)."""
        raw = self._layers(inputs)
        return mixture.unpack(raw if self.config["outputs"] else raw.squeeze(2))

    def _layers(self, inputs: Tensor) -> Tensor:
        """The last layer's result, (members, B, outputs or 1, 3 K + 2)."""
        # Iterating over a ParameterList itself is slow next to one row's arithmetic.
        weights, biases = self.weights._parameters.values(), self.biases._parameters.values()
        h = inputs
        for i, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            assert weight is not None and bias is not None
            h = torch.baddbmm(bias, h.relu_() if i else h.to(weight), weight)
        return h.unflatten(2, (self.config["outputs"] or 1, 3 * self.config["components"] + 2))

    def _raw(self, features: Nest) -> Tensor:
        x = as_table(features)
        if x.shape[1] != self.config["columns"]:
            raise ValueError(
                f"x must have {self.config['columns']} columns, as it had in fit, "
                f"got shape {tuple(x.shape)}"
            )
        return x

    def _grid(self, raw: Tensor) -> Tensor:
        if _is_at_hand(raw) and self.weights[0].is_cpu and not torch.is_grad_enabled():
            return self._fused_grid(raw)
        log_weight, location, scale = (p.movedim(0, -2).flatten(-2) for p in self._mixtures(raw))
        weight = log_weight.exp() / self.config["members"]
        return self.warp(mixture.quantiles(weight, location, scale, self.config["quantiles"]))

    def _losses(self, raw: Tensor, y: Tensor) -> Tensor:
        """The members' mean negative log-likelihood."""
        parts = self._mixtures(raw)
        check_label_shape(parts[0].shape[1:-1], y)
        start, width = (end.to(parts[0].device) for end in self.warp.interval(y))
        return mixture.losses(parts, start, width).mean(0)

    def _mixtures(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inputs = self.features(x)
        if not _is_at_hand(x):
            # Nobody looked for infinite cells. As NaN, their rows fail the check on the grids.
            inputs = inputs.masked_fill(x.isinf().any(1, keepdim=True).to(inputs.device), math.nan)
        return self.mixtures(inputs.expand(self.config["members"], -1, -1))

    def _fused_grid(self, x: Tensor) -> Tensor:
        from torchcdp.nn import fused

        # CPU matrix products round a ragged remainder differently. Whole blocks have none,
        # so a row's grid does not depend on the batch that it is in.
        padded = torch.cat([x, x.new_zeros(-len(x) % _BLOCK, x.shape[1])])
        raw = []
        for rows in padded.split(_CHUNK):
            inputs = fused.expand(self.features, rows).expand(self.config["members"], -1, -1)
            raw.append(self._layers(inputs).transpose(0, 1))
        grid = fused.grid(torch.cat(raw)[: len(x)], self.warp, self.config["quantiles"])
        return grid if self.config["outputs"] else grid[:, 0]


def as_table(x: Nest) -> Tensor:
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
    if _is_at_hand(table):
        refuse_infinite(table)
    return table


def refuse_infinite(table: Tensor) -> None:
    if table.isinf().any():
        row, column = table.isinf().nonzero()[0].tolist()
        raise RowError("x must be finite or NaN, but row ", row, f", column {column} is infinite")


def _is_at_hand(x: Tensor) -> bool:
    """Whether the values can be read with no wait for a device, and no trace is under way."""
    return x.is_cpu and holds_data(x)
