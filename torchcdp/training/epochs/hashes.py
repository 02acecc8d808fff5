from torchcdp.inputs.hashes import digest  # noqa: F401
