"""The state of an unfinished fit, as one safetensors file."""

import os
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcdp import _distributed
from torchcdp.storage import file


class ForeignCheckpoint(ValueError):
    """The file is a sound checkpoint, but of another fit."""


class Checkpoint:
    """A file that belongs to the fit described by `identity`. Only the first process touches it."""

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.path, self.identity = Path(path), identity

    def read(self) -> dict[str, Tensor] | None:
        """The saved tensors on every process, or None if there is no file yet."""
        found: Any = None
        if _distributed.rank() == 0:
            try:
                found = self._read()
            except (ValueError, OSError) as error:
                found = error  # the other processes must stop too
        found = _distributed.gather_objects(found)[0]
        if isinstance(found, Exception):
            raise found
        return found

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

    def write(self, tensors: dict[str, Tensor]) -> None:
        if _distributed.rank() == 0:
            file.write(self.path, "checkpoint", tensors | {"identity": file.pack(self.identity)})

    def remove(self) -> None:
        if _distributed.rank() == 0:
            self.path.unlink(missing_ok=True)
