"""The state of an unfinished fit, as one safetensors file."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchcdp import distributed

__all__ = ["Checkpoint", "digest"]

_KEY = "torchcdp.checkpoint.1"


def digest(*tensors: Tensor) -> str:
    """A hash of the tensors' shapes and values."""
    state = hashlib.sha256()
    for tensor in tensors:
        state.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        state.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return state.hexdigest()


class Checkpoint:
    """A file that belongs to the fit described by `identity`. Only the first process touches it."""

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.path, self.identity = Path(path), identity
        self._partial = self.path.with_name(self.path.name + ".partial")

    def read(self) -> dict[str, Tensor] | None:
        """The saved tensors on every process, or None if there is no file yet."""
        found: Any = None
        if distributed.rank() == 0:
            try:
                found = self._read()
            except (ValueError, OSError) as error:
                found = error  # the other processes must stop too
        found = distributed.gather_objects(found)[0]
        if isinstance(found, Exception):
            raise found
        return found

    def _read(self) -> dict[str, Tensor] | None:
        from safetensors import SafetensorError, safe_open

        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not self.path.exists():
            return None
        if self.path.is_dir():
            raise ValueError(f"checkpoint must name a file, but {self.path} is a folder")
        advice = "delete it or choose another path"
        try:
            with safe_open(self.path, "pt") as file:
                saved = json.loads((file.metadata() or {})[_KEY])
                tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        except (SafetensorError, KeyError, ValueError):
            raise ValueError(f"{self.path} is damaged or is no checkpoint; {advice}") from None
        if changed := [name for name, value in self.identity.items() if saved.get(name) != value]:
            raise ValueError(
                f"checkpoint {self.path} is from a fit with different {', '.join(changed)}; {advice}"
            )
        return tensors

    def write(self, tensors: dict[str, Tensor]) -> None:
        """Replace the file in one step, so that a kill leaves the old one or the new one."""
        from safetensors.torch import save

        if distributed.rank() > 0:
            return
        # Copies, because safetensors refuses tensors that share memory.
        copies = {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}
        with self._partial.open("wb") as file:
            file.write(save(copies, {_KEY: json.dumps(self.identity)}))
            file.flush()
            os.fsync(file.fileno())
        self._partial.replace(self.path)

    def remove(self) -> None:
        if distributed.rank() == 0:
            self.path.unlink(missing_ok=True)
            self._partial.unlink(missing_ok=True)
