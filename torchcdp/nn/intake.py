"""How a network takes its input: a frame's columns, the number types, and the rows at once."""

import torch
from torch import Tensor, nn

from torchcdp.inputs.nests import map_tensors
from torchcdp.inputs.schema import FrameUse
from torchcdp.inputs.types import Nest
from torchcdp.nn.heads import LinearHead
from torchcdp.nn.network import Network
from torchcdp.storage.wrappers import plain_modules


class ModuleIntake:
    """A user's network, about which little is known."""

    def __init__(self, net: nn.Module) -> None:
        self.net = net
        self.frame_use: FrameUse = "values" if isinstance(net, nn.Identity) else "numbers"

    def batch_size(self, device: torch.device) -> int:
        if first_parameter(self.net) is not None:
            return 2**11 if device.type == "cpu" else 2**9
        # Given quantiles need no more room than they have; an adapter's grid outgrows its input.
        return 2**16 if self.frame_use == "values" else 2**12

    def cast(self, x: Nest) -> Nest:
        """Floats take the parameters' type, and so do whole numbers bound for a linear layer."""
        if (parameter := first_parameter(self.net, floating=True)) is None:
            return x
        if isinstance(x, Tensor) and x.dtype == parameter.dtype:
            return x
        dtype = parameter.dtype
        linear = isinstance(_first_layer(self.net), (nn.Linear, LinearHead))
        return map_tensors(lambda t: t.to(dtype) if linear or t.is_floating_point() else t, x)


class UnbuiltIntake:
    """The default network before `fit` has built it."""

    frame_use: FrameUse = "columns"

    def batch_size(self, device: torch.device) -> int:
        return 2**14

    def cast(self, x: Nest) -> Nest:
        return x


def first_parameter(module: nn.Module, floating: bool = False) -> Tensor | None:
    """As `next(module.parameters(), None)`, which would add a tenth to a small network's loss."""
    for parameter in module._parameters.values():
        if parameter is not None and (parameter.is_floating_point() or not floating):
            return parameter
    for child in module._modules.values():
        if child is not None and (found := first_parameter(child, floating)) is not None:
            return found
    return None


def intake_for(net: nn.Module | None) -> Network | ModuleIntake | UnbuiltIntake:
    """What knows how `net` takes x: its first layer itself, if that is a `Network`."""
    if net is None:
        return UnbuiltIntake()
    first = _first_layer(net)
    return first if isinstance(first, Network) else ModuleIntake(net)


def unwrapped(net: nn.Module) -> nn.Module:
    """The network inside any compilation, DDP and weight averaging."""
    return next(plain_modules(net))[2]


def _first_layer(net: nn.Module) -> nn.Module:
    net = unwrapped(net)
    return _first_layer(net[0]) if isinstance(net, nn.Sequential) and len(net) else net
