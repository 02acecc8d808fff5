"""The default network's first layer in training, where it takes row numbers."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp.inputs.devices import move
from torchcdp.tabular.network import TabularNet

_MAX_CACHED = 2**26  # numbers that are computed once and kept
_CHUNK = 4096  # rows
_MAX_DENSITY = 0.25  # beyond which a dense product is quicker


class FirstLayer:
    """The inputs of all rows x, kept sparse, kept dense or worked out anew, as suits their size."""

    def __init__(self, net: TabularNet, x: Tensor, device: torch.device, fused: bool) -> None:
        """`net` and x are still on the CPU."""
        self.net, self.sparse, self.dense = net, None, None
        width, chunks = net.weights[0].shape[1], x.split(_CHUNK)
        if fused:
            from torchcdp.tabular.fused_training import LANES, SparseInputs

            means = F.pad(net.features.means.float(), (0, width - net.features.width))
            density = SparseInputs.of([net.inputs(chunks[0])], means).density
            is_small = density <= min(_MAX_DENSITY, _MAX_CACHED / (len(x) * width))
            if is_small and net.config["hidden"] % LANES == 0:
                self.sparse = SparseInputs.of(map(net.inputs, chunks), means)
        if self.sparse is None and len(x) * width <= _MAX_CACHED:
            self.dense = torch.cat([net.inputs(rows) for rows in chunks]).to(device)
        self.x = move(x, device)

    def __call__(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """The layer's result (members, B, units) for each member's rows (members, B)."""
        if self.sparse is not None:
            return self.sparse.linear(rows, weight, bias)
        if self.dense is not None:
            inputs = F.embedding(rows, self.dense)
        else:
            inputs = self.net.inputs(self.x[rows.to(self.x.device)])
        return torch.baddbmm(bias, inputs.to(weight), weight)


def squared_norms(weight: Tensor) -> Tensor:
    """`weight.square().sum(-1)`, with a gradient that takes one pass in place of four."""
    return _SquaredNorms.apply(weight)


class _SquaredNorms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        ctx.save_for_backward(weight)
        return torch.linalg.vector_norm(weight, dim=-1).square_()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * gradient)[..., None]
