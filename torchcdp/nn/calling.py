"""Calling a network whose arguments are a mapping's keys."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchcdp.inputs.nests import RowList
from torchcdp.nn.base import warn_even_if_compiled
from torchcdp.nn.intake import first_layer, unwrapped
from torchcdp.nn.pretrained.backbones import is_transformers_model

# A first argument of such a name takes the whole mapping, even if that has a key of the same name.
_BATCH_NAMES = ("x", "batch", "data", "features", "input", "inputs", "item", "sample")


def call(net: nn.Module, x: Any) -> Any:
    """`net(**x)` if the network's first layer takes the keys of x, and otherwise `net(x)`."""
    if isinstance(x, RowList) and is_transformers_model(first_layer(net)):
        raise TypeError(
            "a transformers model takes its tokenizer's or processor's output as x; for strings, "
            "paths or PIL images, use torchcdp.nn.Pretrained"
        )
    if not isinstance(x, Mapping):
        return net(x)
    if not _is_chain(unwrapped(net)):
        arguments = _arguments(net, x)
        return net(x) if arguments is None else net(**arguments)
    if _arguments(first := first_layer(net), x) is None:
        return net(x)
    if _is_chain(net):
        for place, layer in enumerate(net):  # type: ignore[arg-type,var-annotated]
            x = layer(x) if place else call(layer, x)
        return x
    # A wrapper, such as DDP, must be called itself, and a Sequential passes no keywords on.
    if _unpack not in first._forward_pre_hooks.values():
        first.register_forward_pre_hook(_unpack, with_kwargs=True)
    return net(x)


def _is_chain(net: Any) -> bool:
    return type(net).forward is nn.Sequential.forward and len(net) > 0


def _unpack(layer: nn.Module, args: tuple, kwargs: dict) -> tuple[tuple, dict] | None:
    is_mapping = len(args) == 1 and isinstance(args[0], Mapping)
    arguments = _arguments(layer, args[0]) if is_mapping else None
    return None if arguments is None else ((), arguments | kwargs)


def _arguments(layer: nn.Module, x: Mapping) -> dict[str, Any] | None:
    """The keywords for the layer's `forward`, or None if that takes x whole."""
    layer = unwrapped(layer)
    if not inspect.ismethod(layer.forward):  # TorchScript's has no signature.
        return None
    parameters = list(inspect.signature(layer.forward).parameters.values())
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    found = [p.name for p in named if p.name in x]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    if any(p.default is p.empty and p.name not in x for p in named):
        return None
    if not found:
        # Such as peft's `forward(*args, **kwargs)`, around a model that names its main input.
        is_positional = len(parameters) > 1 and getattr(layer, "main_input_name", "") not in x
        return dict(x.items()) if takes_any and not is_positional else None
    if len(found) == 1 and found[0] in _BATCH_NAMES and found[0] == parameters[0].name:
        return None
    if takes_any:
        return dict(x.items())
    if unused := [key for key in x if key not in found]:
        warn_even_if_compiled(f"the forward of net has no argument for the keys {unused} of x")
    return {name: x[name] for name in found}
