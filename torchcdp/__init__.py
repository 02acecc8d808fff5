"""Conformal regression with minimum-volume unions of at most k intervals."""

from torchcdp.dp import min_volume_sets
from torchcdp.sets import IntervalSet

__version__ = "0.1.0"
__all__ = ["IntervalSet", "min_volume_sets"]
