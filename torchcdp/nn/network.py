"""The base of the library's own networks, which say how to rebuild them and how they take x."""

from typing import Any, ClassVar

import torch
from torch import nn

from torchcdp.inputs.schema import FrameUse
from torchcdp.inputs.types import Nest

_KINDS: dict[str, type["Network"]] = {}


class Network(nn.Module):
    """A network that `torchcdp.load` rebuilds from a file's JSON, with no `net=`.

    A subclass is registered under the `kind` that it sets, which is saved and so never changes.
    """

    kind: ClassVar[str]
    config: dict[str, Any]  # JSON, from which `from_config` builds the same architecture
    frame_use: FrameUse = "numbers"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @classmethod
    def from_config(cls, config: dict[str, Any], given: nn.Module | None) -> nn.Module:
        """The network of this `config`, to load into. `given` is the one that the model holds."""
        if given is None or (isinstance(given, cls) and given.config != config):
            return cls(**config)
        return given

    def batch_size(self, device: torch.device) -> int:
        """The rows to run at once on `device` by default. Each may need megabytes."""
        return 2**11 if device.type == "cpu" else 2**9

    def cast(self, x: Nest) -> Nest:
        """Prepare a batch of x, before it is sent to the network's device."""
        return x


def network_class(kind: str) -> type[Network]:
    if kind not in _KINDS:
        raise ValueError(f"the saved network is of the unknown kind {kind!r}; upgrade torchcdp")
    return _KINDS[kind]
