"""The `_target_` paths of `data`, which saved configs name."""

from torchcdp.cli.data.datasets import from_generator, from_table  # noqa: F401
