"""Heads that put a grid of quantiles behind any backbone."""

from torchcdp.nn.heads import MixtureHead, QuantileHead

__all__ = ["MixtureHead", "QuantileHead"]
