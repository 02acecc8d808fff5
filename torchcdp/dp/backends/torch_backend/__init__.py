"""Internal: the kernels as tensor operations, for any device. `backends.Backend` describes each.

Every operation is a launch on a GPU, so a kernel takes as few as it can, however many rows it has.
"""

from functools import partial

from torchcdp.dp.backends.torch_backend import reading, walking
from torchcdp.dp.backends.torch_backend.certificate import narrowest as narrowest
from torchcdp.dp.backends.torch_backend.recurrence import solve as solve

read_sets = partial(reading.read_sets, walking)
read_scores = partial(reading.read_scores, walking)
