"""Conformal regression with minimum-volume unions of at most k intervals."""

from torchcdp.sets import IntervalSet

__version__ = "0.1.0"
__all__ = ["IntervalSet"]
