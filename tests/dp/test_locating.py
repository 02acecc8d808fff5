import math

import pytest
import torch

from torchcdp.dp.grids import sorted_rows
from torchcdp.dp.locating import locate


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_counts_the_edges_and_finds_the_neighbours(backend, generator, dtype):
    edges = torch.randint(0, 6, (200, 7), generator=generator).sort().values.to(dtype)
    y = torch.randint(-2, 13, (200,), generator=generator).double() / 2
    y[::3] += 1e-12
    grid = edges.clone()
    grid[::5] = grid[::5].flip(1)
    found = locate(grid, y, backend)
    for row, label, *result in zip(edges.tolist(), y.tolist(), *found, strict=True):
        low = max([edge for edge in row if edge <= label], default=row[0])
        high = min([edge for edge in row if edge > label], default=row[-1])
        counts = sum(edge < label for edge in row), sum(edge <= label for edge in row)
        assert result == [*counts, low, high, row[-1] - row[0]]


@pytest.mark.parametrize(("column", "bad"), [(0, -math.inf), (1, math.nan), (2, math.inf)])
def test_a_bad_row_is_named(backend, column, bad):
    grid = torch.arange(12.0).view(4, 3)
    grid[2, column] = bad
    with pytest.raises(ValueError, match="row 2"):
        locate(grid, torch.zeros(4, dtype=torch.float64), backend)
    with pytest.raises(ValueError, match="row 2"):
        sorted_rows(grid, "quantiles")
