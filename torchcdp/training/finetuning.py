"""Telling pretrained parameters from new ones, and giving each kind its learning rate."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from torch import nn

from torchcdp.nn.pretrained.backbones import is_transformers_model
from torchcdp.nn.pretrained.encoder import Encoder
from torchcdp.training.settings import Settings

_SCRATCH_LR, _NEW_LAYERS_LR = 5e-3, 1e-3  # The second is for layers on a backbone that moves.
_ADAPTER_LR = 1e-3
_CONVOLUTION_LR = 3e-4  # Batch normalisation makes a network tolerant of a high rate.
_TEXT_LR, _OTHER_LR = 1e-4, 3e-5  # at `_WIDTH`; wider layers need smaller steps
_WIDTH = 384


def _backbones(net: nn.Module, named: nn.Module | None = None) -> list[nn.Module]:
    """The pretrained parts of a network: the one named, or else each transformers model."""
    if named is None:
        return list(_transformers_models(net))
    if not any(part is named for part in net.modules()):
        raise ValueError(f"backbone must be a part of net, but this {type(named).__name__} is not")
    return [named]


def is_fine_tuning(net: nn.Module, settings: Settings) -> bool:
    """Whether each step runs a pretrained backbone, which a frozen `Encoder` spares."""
    backbones = _backbones(net, settings.backbone)
    encoders = (part for part in net.modules() if isinstance(part, Encoder) and part.is_frozen)
    return not {part for encoder in encoders for part in encoder.modules()}.issuperset(backbones)


def parameter_groups(
    net: nn.Module,
    lr: float | None = None,
    backbone_lr: float | None = None,
    backbone: nn.Module | None = None,
) -> list[dict[str, Any]]:
    """The groups that `fit` gives AdamW, for an optimizer of your own.

    Args:
        net: A network, or the model that holds it. Frozen parameters are left out.
        lr, backbone_lr, backbone: As for `fit`.

    Returns:
        Dicts of `params`, `weight_decay` and `lr`, with those of the new layers first.

    Raises:
        ValueError: If `backbone` is not in net, or `backbone_lr` has nothing to apply to.

    >>> net = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 1))
    >>> [group["lr"] for group in parameter_groups(net, 0.01, 1e-5, backbone=net[0])]
    [0.01, 0.01, 1e-05, 1e-05]
    """
    rates = {}
    for part in _backbones(net, backbone):
        usual = _usual_lr(part)
        for name, parameter in part.named_parameters():
            if parameter.requires_grad:
                rates[parameter] = backbone_lr or lr or (_ADAPTER_LR if "lora_" in name else usual)
    if backbone_lr is not None and not rates:
        raise ValueError(
            "backbone_lr needs a backbone that is not frozen: a transformers model in net, or "
            "the module given as backbone="
        )
    lr = lr or (_NEW_LAYERS_LR if rates else _SCRATCH_LR)
    by_rate = defaultdict(list)
    for parameter in sorted(net.parameters(), key=rates.__contains__):
        if parameter.requires_grad:
            by_rate[rates.get(parameter, lr)].append(parameter)
    return [
        {"params": [p for p in free if (p.ndim > 1) == decays], "weight_decay": decay, "lr": rate}
        for rate, free in by_rate.items()
        for decays, decay in ((True, 0.05), (False, 0.0))
    ]


def _transformers_models(module: Any) -> Iterator[nn.Module]:
    if is_transformers_model(module):
        yield module.base_model  # A task's head on it is new, or has a new target.
    else:
        for child in module.children():
            yield from _transformers_models(child)


def _usual_lr(backbone: nn.Module) -> float:
    if any(isinstance(part, nn.BatchNorm2d) for part in backbone.modules()):
        return _CONVOLUTION_LR
    width = getattr(getattr(backbone, "config", None), "hidden_size", _WIDTH)
    is_text = getattr(backbone, "main_input_name", None) == "input_ids"
    return (_TEXT_LR if is_text else _OTHER_LR) * min(1, _WIDTH / width)
