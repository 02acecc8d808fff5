"""Internal: cross-conformal regression, in which every row both trains and calibrates."""

from torchcdp.cross.regressor import CrossConformalRegressor
