"""Ends for a network of your own: heads on its features, and adapters on its usual output."""

from torchcdp.nn.adapters import FromBins, FromGaussian, FromPoint
from torchcdp.nn.base import Head
from torchcdp.nn.heads import MixtureHead, QuantileHead
from torchcdp.nn.pretrained.network import Pretrained

__all__ = [
    "FromBins",
    "FromGaussian",
    "FromPoint",
    "Head",
    "MixtureHead",
    "Pretrained",
    "QuantileHead",
]
