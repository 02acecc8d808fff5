"""Internal: the dynamic program (DP) and the nested chain of sets; see docs/method.md."""

from torchcdp.dp import ops  # Registers the operators.
from torchcdp.dp.chain import Chain
from torchcdp.dp.optimal import min_volume_sets
from torchcdp.dp.options import BackendName, Objective, Tail
