"""Conformal regression with minimum-volume unions of at most k intervals."""

from torchcdp import metrics, nn
from torchcdp._loading import load
from torchcdp.cross import CrossConformalRegressor
from torchcdp.diagnostics.shift import ShiftWarning
from torchcdp.dp import min_volume_sets
from torchcdp.inputs.notices import DataWarning
from torchcdp.integrations.onnx import export_onnx
from torchcdp.label_only import conformal_set
from torchcdp.model import ConformalRegressor
from torchcdp.online import OnlineCalibrator
from torchcdp.sets import IntervalSet

__version__ = "0.2.0"
__all__ = [
    "ConformalRegressor",
    "CrossConformalRegressor",
    "DataWarning",
    "IntervalSet",
    "OnlineCalibrator",
    "ShiftWarning",
    "conformal_set",
    "export_onnx",
    "load",
    "metrics",
    "min_volume_sets",
    "nn",
]
