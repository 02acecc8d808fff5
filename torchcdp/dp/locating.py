"""Where labels lie among the edges of their grids."""

from torch import Tensor

from torchcdp.dp.backends import select
from torchcdp.dp.chunks import map_chunks
from torchcdp.dp.options import BackendName


def places(grid: Tensor, y: Tensor, backend: BackendName) -> tuple[Tensor, Tensor]:
    """The first and last place `(*,)` of float64 labels `(*,)` in grids `(*, n)`, in any order.

    A place is 1 at the least edge and 2 at the greatest, and linear from one edge to the next. It
    goes on past both ends in units of the grid's spread, or of the label if that is zero. A label
    on several equal edges has a stretch of places, and any other label has one.
    """
    kernels = select(backend, grid.device)
    row_bytes = kernels.EDGE_BYTES["marginal"] * grid.shape[-1]
    first, last = map_chunks(kernels.places, row_bytes, grid.detach().flatten(0, -2), y.flatten())
    return first.view(y.shape), last.view(y.shape)
