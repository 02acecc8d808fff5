"""Internal: the values that y can take, and how a set's size is measured.

A `Space` is that for one output, and the `Target` for all of a row's outputs.
"""

from torchcdp.rules.targets.base import Space
from torchcdp.rules.targets.options import (
    BoundsOption,
    LabelSummary,
    StepOption,
    check_bounds,
    check_period_or_none,
    check_step,
    choose_target,
)
from torchcdp.rules.targets.target import BrokenLabels, Target, make_space
