"""The state of a fit, as one safetensors file."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.storage import file


class ForeignCheckpoint(ValueError):
    """The file is a sound checkpoint, but of another fit."""


class Checkpoint:
    """A file that belongs to the fit described by `identity`. Only the first process touches it."""

    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, Any], device: torch.device
    ) -> None:
        self.path, self.identity, self.device = Path(path).expanduser(), identity, device

    def read(self) -> dict[str, Any] | None:
        """The saved state on every process, or None if there is no file yet."""
        found: Any = None
        if _distributed.rank() == 0:
            try:
                found = self._read()
            except (ValueError, OSError) as error:
                found = error  # the other processes must stop too
        outcome = True if isinstance(found, dict) else found
        if isinstance(outcome := _distributed.gather_objects(outcome, self.device)[0], Exception):
            raise outcome
        if outcome is None:
            return None
        tensors = _distributed.broadcast_tensors(found or {}, self.device)
        return _rebuild(file.unpack(tensors["outline"]), tensors)

    def _read(self) -> dict[str, Tensor] | None:
        if not self.path.exists():
            return None
        if self.path.is_dir():
            raise ValueError(f"checkpoint must name a file, but {self.path} is a folder")
        advice = "delete it or choose another path"
        try:
            tensors = file.read(self.path, "checkpoint")
        except ValueError as error:
            raise ValueError(f"cannot resume from checkpoint: {error}; {advice}") from None
        saved = file.unpack(tensors.pop("identity"))
        if changed := [name for name, value in self.identity.items() if saved.get(name) != value]:
            raise ForeignCheckpoint(
                f"{self.path} is from a fit with different {', '.join(changed)}; {advice}"
            )
        return tensors

    def write(self, state: dict[str, Any]) -> None:
        """Save tensors and plain values in any nest of dicts, lists and tuples."""
        if _distributed.rank() == 0:
            tensors = {"identity": file.pack(self.identity)}
            outline = _outline(state, tensors)
            file.write(self.path, "checkpoint", tensors | {"outline": file.pack(outline)})

    def remove(self) -> None:
        if _distributed.rank() == 0:
            self.path.unlink(missing_ok=True)


# JSON has only text keys and no tuples, but optimizers and schedulers count on theirs.
_CONTAINERS: dict[str, Any] = {"Counter": Counter, "dict": dict, "list": list, "tuple": tuple}


def _outline(value: Any, tensors: dict[str, Tensor]) -> Any:
    """`value` as JSON that names its tensors, which go into `tensors`. No pickle is needed."""
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value
        return ["tensor", name]
    for name, kind in _CONTAINERS.items():
        if isinstance(value, kind):
            parts = value.items() if isinstance(value, dict) else value
            return [name, [_outline(part, tensors) for part in parts]]
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise TypeError(
            "a checkpoint holds only tensors and plain values, but the state of the network, the "
            f"optimizer or the scheduler has a {type(value).__name__}"
        )
    return value


def _rebuild(outline: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(outline, list):
        return outline
    kind, content = outline
    if kind == "tensor":
        return tensors[content]
    parts = [_rebuild(part, tensors) for part in content]
    return _CONTAINERS[kind](dict(parts) if kind == "Counter" else parts)
