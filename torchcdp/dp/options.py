"""The named choices of the DP and the chain, as types and as tuples to check against."""

from typing import Literal, get_args

from torch import Tensor

Objective = Literal["conditional", "marginal"]
BackendName = Literal["auto", "torch", "numba", "triton"]
Tail = Literal["distance", "spread"]
Thresholds = list[float] | Tensor  # For all rows, or float64 `(B, m)`.

OBJECTIVES: tuple[Objective, ...] = get_args(Objective)
BACKENDS: tuple[BackendName, ...] = get_args(BackendName)
TAILS: tuple[Tail, ...] = get_args(Tail)
