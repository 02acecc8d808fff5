"""The torch back end's short way and its walk without a loop, against numba's plain loops."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchcdp.dp import Chain, chunks
from torchcdp.dp.backends import torch_backend
from torchcdp.dp.backends.torch_backend.scanning import scan


def mixed_grids(generator, rows, n):
    """By turns: smooth, ragged, tied, and mostly one point. The first row is out of order."""
    grid = torch.randn(rows, n, generator=generator).sort().values
    grid[::4] = torch.linspace(-1, 1.2, n).sinh() * (1 + grid[::4, :1].abs())
    grid[2::4] = grid[2::4].round(decimals=1)
    grid[3::4] = grid[3::4].clamp(min=0.7)
    grid[0] = grid[0].flip(0)
    return grid


def assert_same_chain(grid, chain, thresholds, reference="numba"):
    def results(chain):
        return chain.sets(grid, thresholds).numpy(), chain.score(grid, grid[:, ::3] + 0.01)

    expected = results(replace(chain, backend=reference))
    torch.testing.assert_close(results(chain), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(("k", "anchor"), [(1, 15), (4, 15), (9, 8), (3, 20), (4, 1)])
def test_every_step_equals_numbas(generator, k, anchor):
    grid, chain = mixed_grids(generator, 60, 21), Chain(k, anchor, backend="torch")
    # One at a time, so that walks of every length are taken, to the middle and the end of a cell.
    thresholds = torch.linspace(0, 1, 41, dtype=torch.float64).tolist()
    expected = Chain(k, anchor, backend="numba").sets(grid, thresholds)
    for index, threshold in enumerate(thresholds):
        assert chain.sets(grid, [threshold])[:, 0].tolist() == expected[:, index].tolist()
    assert_same_chain(grid, chain, torch.rand(60, 3, generator=generator).double() * 1.1)


def test_chunks_do_not_matter(generator, monkeypatch):
    monkeypatch.setattr(chunks, "working_bytes", lambda device: 20_000)
    chain = Chain(3, 15, backend="torch")
    assert_same_chain(mixed_grids(generator, 60, 21), chain, [0.2, 0.9])


def test_which_rows_the_tensor_operations_certify():
    rows = {
        "two runs": ([1, 9, 2, 3, 8], True),
        "three runs": ([1, 9, 2, 8, 3], False),
        "a tie at the cut": ([1, 2, 3, 3, 8], False),
        "a point mass": ([5, 0, 0, 0, 0], True),
        "out of order": ([1, -1, 2, 7, 8], False),
        "NaN": ([1, 2, 3, 7, torch.nan], False),
        "infinite": ([1, 2, 3, 7, torch.inf], False),
    }
    grid = torch.tensor([[0, *widths] for widths, _ in rows.values()]).cumsum(1)
    runs, certified = torch_backend.narrowest(grid, 3, 2)
    assert certified.tolist() == [expected for _, expected in rows.values()]
    assert runs[certified].tolist() == [[[0, 1], [2, 4]], [[1, 4], [5, 5]]]


def test_torchs_private_scan_still_works_as_we_call_it():
    """If this fails under a new torch, mend `scanning.py`: every export depends on it."""

    class Sums(torch.nn.Module):
        def forward(self, values, factor):
            def step(total, value, factor):
                return [total + value, (total + value) * factor]

            return scan(step, [torch.zeros_like(values[0])], [values], [factor])

    inputs = torch.arange(6.0).view(3, 2), torch.tensor([1.0, 10.0])
    program = torch.export.export(Sums(), inputs)
    assert sum("scan" in str(node.target) for node in program.graph.nodes if node.args) == 1
    assert program.module()(*inputs).tolist() == [[0, 10], [2, 40], [6, 90]]


@pytest.mark.parametrize("rows", [1, 5])
def test_prices_add_up_in_an_order_that_cuda_keeps(generator, rows):
    """It adds in sequence only along an axis that is not the last, nor the whole tensor."""

    class Sums(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator.overloadpacket is torch.ops.aten.cumsum and args[0].is_floating_point():
                values, axis = args
                in_sequence.append(axis % values.ndim < values.ndim - 1 and values.shape[-1] > 1)
            return operator(*args, **(kwargs or {}))

    in_sequence = []
    with Sums():
        Chain(2, 6, "marginal", "torch").sets(mixed_grids(generator, rows, 9), [1.0])
    assert in_sequence == [True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_single_label_scores_as_numbas_in_long_rows(generator, dtype):
    """Numba finds its turn 64 cells at a time, with no walk."""
    grid = mixed_grids(generator, 120, 200).to(dtype)
    y = torch.randn(120, generator=generator, dtype=torch.float64)
    y[::5] = grid[::5, 77].double() + 1e-12
    assert torch.equal(*(Chain(3, 190, backend=b).score(grid, y) for b in ("torch", "numba")))
