"""Internal: fused CPU kernels. `backends.Backend` describes what each function computes."""

from torchcdp.dp.backends.numba_backend.certificate import narrowest as narrowest
from torchcdp.dp.backends.numba_backend.certificate import optimal_runs as optimal_runs
from torchcdp.dp.backends.numba_backend.locating import places as places
from torchcdp.dp.backends.numba_backend.reading import scores as scores
from torchcdp.dp.backends.numba_backend.reading import sets as sets
from torchcdp.dp.backends.numba_backend.recurrence import solve as solve

# The kernels keep nothing of a grid's size. This allows for a sorted copy of a float32 one.
EDGE_BYTES = {"conditional": 4, "marginal": 4}
