# The tabular ensemble, which fit builds itself. Set _target_ to build a network of your own.
_target_: null
