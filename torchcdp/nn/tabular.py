"""The default network: an ensemble of small MLPs that runs as one."""

import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import holds_data
from torchcdp.nn import mixture
from torchcdp.nn.features import Features
from torchcdp.nn.warp import Warp

_BLOCK = 4
_CHUNK = 1024  # rows: few enough for a CPU's cache, enough to keep its threads busy


class TabularNet(nn.Module):
    """Map rows (B, columns) to float64 quantiles (B, quantiles) in the target's units.

    Each member predicts a logistic mixture in the warped target space, and the
    ensemble averages their distributions.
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
        quantiles: int = 129,
    ) -> None:
        super().__init__()
        self.config = {
            "columns": columns,
            "ramps": ramps,
            "flags": flags,
            "members": members,
            "hidden": hidden,
            "layers": layers,
            "components": components,
            "quantiles": quantiles,
        }
        self.features, self.warp = Features(ramps, flags), Warp()
        sizes = [ramps + flags, *[hidden] * layers, 3 * components + 2]
        # Zeros, so that loading a model draws no random numbers.
        self.weights = nn.ParameterList(
            torch.zeros(members, sizes[i], sizes[i + 1]) for i in range(layers + 1)
        )
        self.biases = nn.ParameterList(torch.zeros(members, 1, size) for size in sizes[1:])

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
        """Each member's mixture, for its own expanded rows (members, B, width)."""
        return mixture.unpack(self._layers(inputs))

    def _layers(self, inputs: Tensor) -> Tensor:
        # Iterating over a ParameterList itself is slow next to one row's arithmetic.
        weights, biases = self.weights._parameters.values(), self.biases._parameters.values()
        h = inputs
        for i, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            assert weight is not None and bias is not None
            h = torch.baddbmm(bias, h.relu_() if i else h.to(weight.dtype), weight)
        return h

    def forward(self, x: Tensor) -> Tensor:
        if not x.is_cpu or not holds_data(x) or torch.is_grad_enabled():
            return self._grid(x)
        from torchcdp.nn import fused

        # CPU matrix products round a ragged remainder differently. Whole blocks have none,
        # so a row's grid does not depend on the batch that it is in.
        padded = torch.cat([x, x.new_zeros(-len(x) % _BLOCK, x.shape[1])])
        raw = []
        for rows in padded.split(_CHUNK):
            inputs = fused.expand(self.features, rows).expand(self.config["members"], -1, -1)
            raw.append(self._layers(inputs).transpose(0, 1))
        return fused.grid(torch.cat(raw)[: len(x)], self.warp, self.config["quantiles"])

    def _grid(self, x: Tensor) -> Tensor:
        members = self.config["members"]
        parts = self.mixtures(self.features(x).expand(members, -1, -1))
        log_weight, location, scale = (torch.cat(part.unbind(), -1) for part in parts)
        weight = log_weight.exp() / members
        return self.warp(mixture.quantiles(weight, location, scale, self.config["quantiles"]))

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        """The members' mean negative log-likelihood."""
        parts = self.mixtures(self.features(x).expand(self.config["members"], -1, -1))
        return mixture.losses(parts, *self.warp.interval(y)).mean()
