"""The named choices of the DP and the chain, as types and as tuples to check against."""

from typing import Literal, get_args

Objective = Literal["conditional", "marginal"]
BackendName = Literal["auto", "torch", "numba", "triton"]
Tail = Literal["distance", "spread"]

OBJECTIVES: tuple[Objective, ...] = get_args(Objective)
BACKENDS: tuple[BackendName, ...] = get_args(BackendName)
TAILS: tuple[Tail, ...] = get_args(Tail)
