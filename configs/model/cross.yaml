# For small tables: every row outside the test part both trains and calibrates.
defaults:
  - default
  - _self_

_target_: torchcdp.CrossConformalRegressor
folds: 5
