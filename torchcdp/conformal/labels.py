"""An earlier import path of `torchcdp.conformal_set`."""

from torchcdp.label_only import conformal_set  # noqa: F401
