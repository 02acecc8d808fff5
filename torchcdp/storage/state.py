"""A model's own record as entries of its state dict, all of them tensors.

They are not buffers, so that `.half()`, `.to(device)` and weight averaging leave them alone.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchcdp.storage.file import FORMAT_VERSION, pack, unpack
from torchcdp.storage.migrations import upgrade
from torchcdp.storage.wrappers import plain_names

_Module = TypeVar("_Module", bound=nn.Module)
_ENTRIES = ("settings", "calibration", "scores", "places", "groups", "weights")


def write_record(entries: dict[str, Tensor], prefix: str, record: dict[str, Any]) -> None:
    """Add tensors as they are, and other values as JSON. None is left out."""
    record = record | {"settings": record["settings"] | {"format": FORMAT_VERSION}}
    for name in _ENTRIES:
        if (value := record.get(name)) is not None:
            entries[prefix + name] = value if isinstance(value, Tensor) else pack(value)


def pop_record(entries: dict[str, Tensor], prefix: str) -> dict[str, Any] | None:
    """Remove what `write_record` added, in any format version, and return it in today's."""
    if f"{prefix}settings" not in entries:
        return None
    upgrade(entries, prefix)
    return {name: _value(entries.pop(prefix + name, None)) for name in _ENTRIES}


def plain_state(module: nn.Module) -> dict[str, Tensor]:
    """The state dict, named as if no network in it were wrapped."""
    names = plain_names(module)
    state = module.state_dict()
    return {plain: state[name] for name, plain in names.items() if plain is not None}


def load_plain_state(module: _Module, entries: Mapping[str, Tensor]) -> _Module:
    """Load what `plain_state` gave, whether or not the networks in `module` are wrapped."""
    names, state = plain_names(module), module.state_dict()
    wrapped = {plain: name for name, plain in names.items()}
    own = {name: state[name] for name, plain in names.items() if plain is None}
    try:
        module.load_state_dict(own | {wrapped.get(name, name): entries[name] for name in entries})
    except RuntimeError as error:
        raise ValueError(f"net does not match the saved network. {error}") from None
    return module.eval()


def _value(entry: Tensor | None) -> Any:
    if entry is None:
        return None
    if entry.dtype == torch.uint8:
        return unpack(entry)
    if not entry.is_floating_point():  # The checksum of format version 1 leaves out the types.
        raise ValueError(f"the saved calibration is damaged: it holds {entry.dtype} values")
    return entry.to("cpu", copy=True).double()
