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
_SAMPLE_A_TENSOR = 64


@dataclass
class Checksums:
    """A checksum of each tensor, and a quick one over a sample of all. None matches nothing."""

    full: list[int] | None
    quick: int | None
    _verified: "_Snapshot | None" = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, module: nn.Module) -> Self:
        tensors = _saved_tensors(module)
        *full, quick = _read([*_sums(tensors), _quick_checksum(tensors)])
        return cls(full, quick, _Snapshot(module, quick))

    def __getstate__(self) -> dict[str, Any]:
        return self.to_json() | {"_verified": None}  # A copy of the model has other tensors.

    def to_json(self) -> dict[str, Any]:
        return {"full": self.full, "quick": self.quick}

    def match(self, module: nn.Module, thorough: bool) -> bool:
        """Whether the module is as it was.

        A large network is read whole only if `thorough`, or if torch has recorded a write. The
        sample catches unrecorded writes that change a tensor throughout, as training does.
        """
        verified = self._verified
        if verified is not None and not (thorough and verified.sampled) and verified.holds(module):
            return True
        tensors = _saved_tensors(module)
        if self.full is None or len(tensors) != len(self.full):
            return False
        if not all(map(holds_data, tensors)):
            return True
        self._verified = _Snapshot(module) if checksums(tensors) == self.full else None
        return self._verified is not None

    def on_device(self, module: nn.Module) -> bool:
        """Whether the module is on an accelerator, with no recorded write since it was read."""
        return self._verified is not None and self._verified.untouched_on_device(module)

    def probe(self, module: nn.Module, thorough: bool) -> tuple[Tensor, list[int]]:
        """If `on_device`: sums that are left there, and the values with which it would `match`."""
        assert self._verified is not None and self.full is not None
        tensors = _saved_tensors(module)
        if thorough and self._verified.sampled:
            return _stacked(_sums(tensors)), self.full
        return _quick_checksum(tensors)[None], self._verified.values

    def match_in_graph(self, module: nn.Module) -> Tensor:
        """The quick check alone, as a boolean tensor that a compiler can trace."""
        return _quick_checksum(_saved_tensors(module)) == (self.quick or 0)


class _Snapshot:
    """How a module's tensors stood when they were last read whole, for a cheap comparison."""

    def __init__(self, module: nn.Module, quick: int | None = None) -> None:
        tensors = _saved_tensors(module)
        self.sampled, self._versions = _is_large(tensors), _versions(module)
        # Arrays that share the tensors' memory can be summed with no copy and no call to torch.
        in_reach = all(t.is_cpu and not t.is_sparse and t.is_contiguous() for t in tensors)
        self._arrays = list(map(_as_array, _samples(tensors))) if in_reach else None
        self._on_device = not all(t.is_cpu for t in tensors)
        self.values = self._read(module) if in_reach or quick is None else [quick]

    def holds(self, module: nn.Module) -> bool:
        return _versions(module) == self._versions and self._read(module) == self.values

    def untouched_on_device(self, module: nn.Module) -> bool:
        return self._on_device and _versions(module) == self._versions

    def _read(self, module: nn.Module) -> list:
        if self._arrays is None:
            return [int(_quick_checksum(_saved_tensors(module)))]
        return [np.add.reduce(array) for array in self._arrays]


def checksums(tensors: list[Tensor]) -> list[int]:
    return _read(_sums(tensors))


def _sums(tensors: list[Tensor]) -> list[Tensor]:
    return [_sum_of_bits(_dense(tensor)) for tensor in tensors]


def _stacked(sums: list[Tensor]) -> Tensor:
    return torch.stack([part.to(sums[0].device) for part in sums])


def _read(sums: list[Tensor]) -> list[int]:
    """With one wait for the device."""
    return _stacked(sums).tolist() if sums else []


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


def _samples(tensors: list[Tensor]) -> list[Tensor]:
    """All values of a small network, and evenly spaced ones of a large one."""
    flat = [_dense(tensor).reshape(-1) for tensor in tensors]
    if not _is_large(tensors):
        return flat
    # An odd stride does not stay in one column of a matrix.
    return [values[:: values.numel() // _SAMPLE_A_TENSOR | 1] for values in flat]


def _quick_checksum(tensors: list[Tensor]) -> Tensor:
    by_device = defaultdict(list)
    for values in _samples(tensors):
        by_device[values.device].append(values.float())
    sums = [_sum_of_bits(torch.cat(parts)) for parts in by_device.values()]
    if len(sums) == 1:
        return sums[0]
    return sum((part.cpu() for part in sums), torch.zeros((), dtype=torch.int64, device="cpu"))


def _versions(module: nn.Module) -> list[tuple]:
    """Where each of the module's tensors is, and how many writes torch has recorded for each."""
    versions = []
    modules: list[nn.Module | None] = [module]
    for part in modules:
        if part is not None:
            modules += part._modules.values()
            for name, t in (*part._parameters.items(), *part._buffers.items()):
                if t is not None and name not in part._non_persistent_buffers_set:
                    versions.append((t.is_sparse or t.data_ptr(), t.is_inference() or t._version))
    return versions


def _as_array(values: Tensor) -> np.ndarray:
    """A view of the same bits as integers: of 64 bits where that fits, which add up fastest."""
    whole = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
    array = values.view(whole[values.element_size()]).numpy()
    return array.view(np.int64) if array.flags.c_contiguous and array.nbytes % 8 == 0 else array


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
