"""The kernels as `torch.ops.torchcdp` operators, which a compiler calls and does not look into.

Each operator spans a whole stage, with its checks and chunks. A compiled model so raises the
same errors in the same memory, and no fused rounding can part a set from its score.

The registration is by hand, since `torch.library.custom_op` imports Dynamo when first called.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcdp.dp.chain import Chain
from torchcdp.dp.optimal import min_volume_sets

# `first_row` is unused: programs that the first release exported still pass it.
_CHAIN = "int k, int anchor, str objective, str backend, int first_row=0, str tail='distance'"


def _register(name: str, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> None:
    name = f"torchcdp::{name}"
    # The input checks read values on the host, which a CUDA graph cannot record.
    torch.library.define(
        name, schema, tags=[torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe]
    )
    torch.library.impl(name, "default", kernel)
    torch.library.register_fake(name, fake)


def _chain(*settings: Any) -> Chain:
    return Chain(*settings[:4], *settings[5:])


def _chain_sets(grid: Tensor, thresholds: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    sets = _chain(*settings).sets(grid, thresholds)
    # An operator's results must not share memory.
    return sets.lower, sets.upper.clone() if sets.upper.storage_offset() else sets.upper


def _fake_chain_sets(grid: Tensor, thresholds: Tensor, k: int, *_: Any) -> tuple[Tensor, Tensor]:
    lower = grid.new_empty((grid.shape[0], thresholds.shape[-1], k), dtype=torch.float64)
    return lower, torch.empty_like(lower)


def _chain_score(grid: Tensor, y: Tensor, *settings: Any) -> Tensor:
    return _chain(*settings).score(grid, y).contiguous()


def _fake_chain_score(grid: Tensor, y: Tensor, *_: Any) -> Tensor:
    return grid.new_empty(y.shape, dtype=torch.float64)


def _min_volume_sets(values: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    sets = min_volume_sets(values, *settings)
    return sets.lower, sets.upper


def _fake_min_volume_sets(
    values: Tensor, coverage: list[float], k: int, *_: Any
) -> tuple[Tensor, Tensor]:
    lower = values.new_empty((*values.shape[:-1], len(coverage), k))
    return lower, torch.empty_like(lower)


_register(
    "chain_sets",
    f"(Tensor grid, Tensor thresholds, {_CHAIN}) -> (Tensor, Tensor)",
    _chain_sets,
    _fake_chain_sets,
)
_register(
    "chain_score", f"(Tensor grid, Tensor y, {_CHAIN}) -> Tensor", _chain_score, _fake_chain_score
)
_register(
    "min_volume_sets",
    "(Tensor values, float[] coverage, int k, str kind, str backend) -> (Tensor, Tensor)",
    _min_volume_sets,
    _fake_min_volume_sets,
)
