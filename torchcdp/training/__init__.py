"""The settings of `fit`. The modules here, such as the loop and checkpoints, are internal."""

from torchcdp.training.settings import Settings

__all__ = ["Settings"]
