"""Noticing that a network's parameters or buffers changed after calibration.

A checksum is the sum of a tensor's bits. It reads the values, since torch's version counters
miss a write through `.data`. Integer sums are the same on every device, and a cast to a wider
float leaves them as they are.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import holds_data
from torchcdp.storage.wrappers import plain_modules

# Reading more numbers than this would cost a small call about as much as the network does.
_READ_WHOLE = 2**19
_SAMPLE_A_TENSOR = 256


@dataclass
class Checksums:
    """A checksum of each tensor, and a quick one over a sample of all. None matches nothing."""

    full: list[int] | None
    quick: int | None
    # The tensors' identities and version counters when `full` last matched.
    _verified: list[tuple] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, module: nn.Module) -> Self:
        tensors = _saved_tensors(module)
        return cls(checksums(tensors), int(_quick_checksum(tensors)), _versions(tensors))

    def to_json(self) -> dict[str, Any]:
        return {"full": self.full, "quick": self.quick}

    def match(self, module: nn.Module, thorough: bool) -> bool:
        """Whether the module is as it was.

        A large network is read whole only if `thorough`, or if torch has recorded a write. The
        sample catches unrecorded writes that change a tensor throughout, as training does.
        """
        tensors = _saved_tensors(module)
        if self.full is None or len(tensors) != len(self.full):
            return False
        if not tensors or not holds_data(tensors[0]):
            return True
        if int(_quick_checksum(tensors)) != self.quick:
            return False
        versions = _versions(tensors)
        if versions != self._verified or (thorough and _is_large(tensors)):
            if checksums(tensors) != self.full:
                self._verified = None
                return False
            self._verified = versions
        return True

    def match_in_graph(self, module: nn.Module) -> Tensor:
        """The quick check alone, as a boolean tensor that a compiler can trace."""
        return _quick_checksum(_saved_tensors(module)) == (self.quick or 0)


def checksums(tensors: list[Tensor]) -> list[int]:
    return [int(_sum_of_bits(_dense(tensor))) for tensor in tensors]


def _saved_tensors(module: nn.Module) -> list[Tensor]:
    """The parameters and persistent buffers, in order of name."""
    tensors = {}
    for _, path, part in plain_modules(module):
        for name, tensor in (*part._parameters.items(), *part._buffers.items()):
            if tensor is not None and name not in part._non_persistent_buffers_set:
                tensors[path + name] = tensor
    return [tensors[name] for name in sorted(tensors)]


def _is_large(tensors: list[Tensor]) -> bool:
    return sum(tensor.numel() for tensor in tensors) > _READ_WHOLE


def _quick_checksum(tensors: list[Tensor]) -> Tensor:
    large, samples = _is_large(tensors), defaultdict(list)
    for tensor in tensors:
        values = _dense(tensor).reshape(-1)
        if large:
            # An odd stride does not stay in one column of a matrix.
            values = values[:: values.numel() // _SAMPLE_A_TENSOR | 1]
        samples[values.device].append(values.float())
    sums = [_sum_of_bits(torch.cat(parts)) for parts in samples.values()]
    if len(sums) == 1:
        return sums[0]
    return sum((part.cpu() for part in sums), torch.zeros((), dtype=torch.int64, device="cpu"))


def _versions(tensors: list[Tensor]) -> list[tuple]:
    return [
        (id(t), t.dtype, t.is_sparse or t.data_ptr(), t.is_inference() or t._version)
        for t in tensors
    ]


def _dense(tensor: Tensor) -> Tensor:
    tensor = tensor.detach()
    if tensor.is_sparse:
        tensor = tensor.coalesce().values()
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _sum_of_bits(tensor: Tensor) -> Tensor:
    bits = tensor.float().view(torch.int32) if tensor.is_floating_point() else tensor
    if bits.is_cpu and holds_data(bits):
        # NumPy widens as it adds, where torch would copy the tensor first.
        return torch.from_numpy(np.asarray(bits.numpy().sum(dtype=np.int64)))
    return bits.sum()
