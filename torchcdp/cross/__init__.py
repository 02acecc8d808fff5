"""Cross-conformal regression, in which every row of a small table both trains and calibrates."""

from torchcdp.cross.regressor import CrossConformalRegressor

__all__ = ["CrossConformalRegressor"]
