"""Internal: the values that one output can take, and sets that keep to them.

`sets` has the `Support` itself, `options` builds one from the user's options and the training
labels, `lattice` maps numbers to lattice points and back, and `spreading` prepares a grid so that
the DP counts those points.
"""

from torchcdp.rules.targets.options import (
    BoundsOption,
    LabelSummary,
    StepOption,
    check_bounds,
    check_step,
    choose_supports,
)
from torchcdp.rules.targets.sets import Support
