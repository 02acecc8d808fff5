"""The commands `torchcdp-train` and `torchcdp-predict`."""
