"""Fitting a forecaster: settings, the loop, and checkpoints."""

from torchcdp.training.fitting import Fitted, fit
from torchcdp.training.settings import Settings

__all__ = ["Fitted", "Settings", "fit"]
