"""The dynamic program (DP) and the nested chain of sets; docs/method.md explains both."""

from torchcdp.dp import ops  # noqa: F401 (registers the operators)
from torchcdp.dp.chain import Chain
from torchcdp.dp.optimal import min_volume_sets
from torchcdp.dp.options import BackendName, Objective, Tail

__all__ = ["BackendName", "Chain", "Objective", "Tail", "min_volume_sets"]
