"""Internal: the kernels as tensor operations, for any device. `backends.Backend` describes each.

Every operation is a launch on a GPU, so a kernel takes as few as it can, however many rows it has.
"""

from torchcdp.dp.backends.torch_backend.certificate import narrowest as narrowest
from torchcdp.dp.backends.torch_backend.certificate import optimal_runs as optimal_runs
from torchcdp.dp.backends.torch_backend.locating import places as places
from torchcdp.dp.backends.torch_backend.reading import scores as scores
from torchcdp.dp.backends.torch_backend.reading import sets as sets
from torchcdp.dp.backends.torch_backend.recurrence import solve as solve

EDGE_BYTES = {"conditional": 12, "marginal": 64}
