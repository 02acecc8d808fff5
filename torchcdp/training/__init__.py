"""Fitting a forecaster: settings, the loop, and checkpoints."""

from torchcdp.training.fitting import Holdout, fit
from torchcdp.training.settings import Settings

__all__ = ["Holdout", "Settings", "fit"]
