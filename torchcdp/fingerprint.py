"""A cheap summary of a network's weights, to notice that they changed after calibration."""

import torch
from torch import Tensor, nn

__all__ = ["fingerprint"]


def fingerprint(module: nn.Module) -> Tensor:
    """The sum of the bits of each saved tensor, in order of name.

    It reads the values, since version counters miss a write through `.data`. Integer sums are
    the same on every device, and a cast to a wider float leaves them as they are.
    """
    sums = {}
    for prefix, part in module.named_modules():
        for name, tensor in (*part._parameters.items(), *part._buffers.items()):
            if tensor is not None and name not in part._non_persistent_buffers_set:
                sums[f"{prefix}.{name}"] = _bits(tensor.detach()).sum()
    if not sums:
        return torch.zeros(0, dtype=torch.int64, device="cpu")
    values = [sums[name] for name in sorted(sums)]
    return torch.stack([value.to(values[0].device) for value in values])


def _bits(tensor: Tensor) -> Tensor:
    if tensor.is_sparse:
        tensor = tensor.coalesce().values()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor)
    return tensor.float().view(torch.int32) if tensor.is_floating_point() else tensor
