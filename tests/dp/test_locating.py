import math

import pytest
import torch

from torchcdp.dp.grids import sorted_rows
from torchcdp.dp.locating import places


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_places_are_linear_between_the_edges_and_past_them(backend, generator, dtype):
    edges = torch.randint(0, 6, (200, 7), generator=generator).sort().values.to(dtype)
    y = torch.randint(-2, 13, (200,), generator=generator).double() / 2
    y[::3] += 1e-12
    grid = edges.clone()
    grid[::5] = grid[::5].flip(1)
    edges[1] = grid[1] = 3
    for row, label, *found in zip(
        edges.tolist(), y.tolist(), *places(grid, y, backend), strict=True
    ):
        if equal := [place for place, edge in enumerate(row) if edge == label]:
            expected = [equal[0], equal[-1]]
        elif row[0] < label < row[-1]:
            cell = sum(edge < label for edge in row) - 1
            expected = [cell + (label - row[cell]) / (row[cell + 1] - row[cell])] * 2
        else:
            end = 0 if label < row[0] else 6
            expected = [end + (label - row[end]) / (((row[-1] - row[0]) or 1) / 6)] * 2
        assert found == [1 + place / 6 for place in expected]


@pytest.mark.parametrize(("column", "bad"), [(0, -math.inf), (1, math.nan), (2, math.inf)])
def test_a_bad_row_is_named(backend, column, bad):
    grid = torch.arange(12.0).view(4, 3)
    grid[2, column] = bad
    with pytest.raises(ValueError, match="row 2"):
        places(grid, torch.zeros(4, dtype=torch.float64), backend)
    with pytest.raises(ValueError, match="row 2"):
        sorted_rows(grid, "quantiles")
