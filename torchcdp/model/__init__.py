"""Internal: `ConformalRegressor`, which joins a network, a rule and a calibrator."""

from torchcdp.model.regressor import ConformalRegressor, load
