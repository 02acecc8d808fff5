"""How a network takes its input: a frame's columns, the number types, and the rows at once."""

import torch
from torch import Tensor, nn

from torchcdp.inputs.nests import map_tensors
from torchcdp.inputs.schema import FrameUse
from torchcdp.inputs.types import Nest
from torchcdp.nn.heads import LinearHead
from torchcdp.nn.network import Network
from torchcdp.storage.wrappers import plain_modules


def frame_use(net: nn.Module | None) -> FrameUse:
    """Here and below, None stands for the default network before `fit` has built it."""
    if net is None or isinstance(net, nn.Identity):
        return "columns" if net is None else "values"
    return first.frame_use if isinstance(first := first_layer(net), Network) else "numbers"


def batch_size(net: nn.Module | None, device: torch.device) -> int:
    if net is None:
        return 2**14
    if isinstance(first := first_layer(net), Network):
        return first.batch_size(device)
    if first_parameter(net) is not None:
        return 2**11 if device.type == "cpu" else 2**9
    # Given quantiles need no more room than they have; an adapter's grid outgrows its input.
    return 2**16 if isinstance(net, nn.Identity) else 2**12


def cast(net: nn.Module | None, x: Nest) -> Nest:
    """Floats take the parameters' type, and so do whole numbers bound for a linear layer."""
    if net is None:
        return x
    if isinstance(first := first_layer(net), Network):
        return first.cast(x)
    if (parameter := first_parameter(net, floating=True)) is None:
        return x
    dtype, linear = parameter.dtype, isinstance(first, (nn.Linear, LinearHead))
    return map_tensors(lambda t: t.to(dtype) if linear or t.is_floating_point() else t, x)


def first_parameter(module: nn.Module, floating: bool = False) -> Tensor | None:
    """As `next(module.parameters(), None)`, which would add a tenth to a small network's loss."""
    for parameter in module._parameters.values():
        if parameter is not None and (parameter.is_floating_point() or not floating):
            return parameter
    for child in module._modules.values():
        if child is not None and (found := first_parameter(child, floating)) is not None:
            return found
    return None


def unwrapped(net: nn.Module) -> nn.Module:
    """The network inside any compilation, DDP and weight averaging."""
    return next(plain_modules(net))[2]


def first_layer(net: nn.Module) -> nn.Module:
    net = unwrapped(net)
    return first_layer(net[0]) if isinstance(net, nn.Sequential) and len(net) else net
