"""The dynamic program and the nested chain, behind a checked front."""

from torchcdp.dp import ops  # noqa: F401 (registers the operators)
from torchcdp.dp.chain import Chain
from torchcdp.dp.optimal import min_volume_sets

__all__ = ["Chain", "min_volume_sets"]
