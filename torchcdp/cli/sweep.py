"""The `_target_` path of a sweep's callback, which saved configs name."""

from torchcdp.cli.commands.sweep import SweepSummary as Summary  # noqa: F401
