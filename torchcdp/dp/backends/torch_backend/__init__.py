"""Internal: the kernels as tensor operations, for any device. `backends.Backend` describes each.

Every operation is a launch on a GPU, so a kernel takes as few as it can, however many rows it has.
"""

import sys
from functools import partial

from torchcdp.dp.backends.torch_backend import reading
from torchcdp.dp.backends.torch_backend.certificate import narrowest as narrowest
from torchcdp.dp.backends.torch_backend.recurrence import solve as solve
from torchcdp.dp.backends.torch_backend.walking import slopes as slopes
from torchcdp.dp.backends.torch_backend.walking import walk as walk

EDGE_BYTES = {"conditional": 12, "marginal": 64}

sets = partial(reading.sets, sys.modules[__name__])
scores = partial(reading.scores, sys.modules[__name__])
