"""An earlier import path of `torchcdp.ShiftWarning`, which warning filters may name."""

from torchcdp.diagnostics.shift import ShiftWarning  # noqa: F401
