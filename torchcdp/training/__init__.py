"""The settings of `fit`, and its parameter groups. The modules here are internal."""

from torchcdp.training.finetuning import parameter_groups
from torchcdp.training.settings import Settings

__all__ = ["Settings", "parameter_groups"]
