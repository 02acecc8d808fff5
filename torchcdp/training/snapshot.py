"""Copies of tensors to go back to, which take no memory if they are large."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

_BYTES_IN_MEMORY = 2**24


class Snapshot:
    """The values of some tensors: beside them if they are small, else in a temporary file."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._kinds = [(tensor.shape, tensor.dtype) for tensor in tensors]
        self._copies: list[Tensor] = []
        self._file = None
        if sum(tensor.nbytes for tensor in tensors) > _BYTES_IN_MEMORY:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self.save(tensors)

    def save(self, tensors: Iterable[Tensor]) -> None:
        """Replace the values with those of tensors of the same shapes and types."""
        if self._file is None:
            self._copies = [tensor.detach().clone() for tensor in tensors]
            return
        self._file.seek(0)
        for tensor in tensors:
            self._file.write(_as_bytes(tensor.detach().cpu().contiguous()))

    def __iter__(self) -> Iterator[Tensor]:
        if self._file is None:
            yield from self._copies
            return
        self._file.seek(0)
        for shape, dtype in self._kinds:
            self._file.readinto(_as_bytes(tensor := torch.empty(shape, dtype=dtype, device="cpu")))
            yield tensor


def copy_values(targets: Iterable[Tensor], sources: Iterable[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.detach().copy_(source)


def _as_bytes(tensor: Tensor) -> memoryview:
    return tensor.view(-1).view(torch.uint8).numpy().data
