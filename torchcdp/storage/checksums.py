"""A cheap summary of a network's weights, to notice that they changed after calibration."""

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import holds_data


def checksums(module: nn.Module) -> Tensor:
    """The sum of the bits of each saved tensor, in order of name.

    It reads the values, since version counters miss a write through `.data`. Integer sums are
    the same on every device, and a cast to a wider float leaves them as they are.
    """
    tensors = {}
    for prefix, part in module.named_modules():
        for name, tensor in (*part._parameters.items(), *part._buffers.items()):
            if tensor is not None and name not in part._non_persistent_buffers_set:
                tensors[f"{prefix}.{name}"] = tensor
    parts = [_bits(tensors[name].detach()) for name in sorted(tensors)]
    if not parts:
        return torch.zeros(0, dtype=torch.int64, device="cpu")
    if holds_data(parts[0]) and all(part.is_cpu for part in parts):
        # NumPy widens as it adds, where torch would copy each tensor first.
        return torch.from_numpy(np.array([p.numpy().sum(dtype=np.int64) for p in parts], np.int64))
    return torch.stack([part.sum().to(parts[0].device) for part in parts])


def _bits(tensor: Tensor) -> Tensor:
    if tensor.is_sparse:
        tensor = tensor.coalesce().values()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor)
    return tensor.float().view(torch.int32) if tensor.is_floating_point() else tensor
