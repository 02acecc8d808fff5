"""The tensor path on a GPU, and what tensors without data can show of it where there is none."""

import pytest
import torch
from conftest import needs_cuda
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcdp import ConformalRegressor, gpu_check, min_volume_sets
from torchcdp.dp import Chain

objectives = pytest.mark.parametrize("objective", ["conditional", "marginal"])


@pytest.fixture(params=["torch", "triton"])
def gpu_backend(request):
    pytest.importorskip(request.param)
    return request.param


def quantiles(generator, rows, n):
    grid = torch.randn(rows, n, generator=generator)
    grid[::2] = grid[::2].round(decimals=1)
    return grid.sort().values, torch.randn(rows, generator=generator)


def assert_same(on_gpu, on_cpu):
    assert on_gpu.device.type == "cuda"
    torch.testing.assert_close(on_gpu.numpy(), on_cpu.numpy(), rtol=0, atol=0, equal_nan=True)


class Calls(TorchDispatchMode):
    """Records each operator, and the devices of its operands. CUDA takes a CPU scalar too."""

    def __init__(self):
        super().__init__()
        self.operators, self.devices = [], set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        operands = [t for t in tree_leaves((args, kwargs)) if torch.is_tensor(t) and t.ndim]
        self.operators.append(operator)
        self.devices.add(frozenset(t.device.type for t in operands))
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "settings",
    [{}, {"objective": "marginal", "k": 1}, {"levels": [0.1, 0.2, 0.5, 0.8, 0.9]}, {"net": None}],
    ids=["conditional", "marginal", "uneven levels", "default network"],
)
def test_the_model_stays_on_its_device(generator, settings):
    """Meta tensors have no values, so a copy to the host or a wait for one would raise."""
    x, y = quantiles(generator, 80, 5)
    model = ConformalRegressor(**{"net": nn.Identity(), "k": 2, **settings})
    if model.net is None:
        model.fit(x, y, epochs=1)
    model.calibrate(x, y).to("meta")
    with Calls() as calls:
        lower, upper = model(x.to("meta"))
    assert (lower.is_meta, upper.is_meta, lower.shape) == (True, True, (80, model.k))
    assert {"cpu", "meta"} not in calls.devices


def test_the_torch_back_end_keeps_to_its_budget_of_calls(generator):
    grid, y = quantiles(generator, 200, 129)
    model = ConformalRegressor(nn.Identity(), backend="torch")
    for task in (lambda: model.calibrate(grid, y), lambda: model.predict(grid)):
        with Calls() as calls:
            task()
        assert 3 * 128 < sum(not operator.is_view for operator in calls.operators) < 900


@needs_cuda
@pytest.mark.parametrize("kind", ["samples", "quantiles"])
@pytest.mark.parametrize(
    ("rows", "n", "dtype"), [(5000, 129, torch.float32), (3, 1500, torch.float64)]
)
def test_the_dp_equals_the_cpu(generator, gpu_backend, kind, rows, n, dtype):
    values = quantiles(generator, rows, n)[0].to(dtype)
    expected = min_volume_sets(values, [0.9, 0.5], 3, kind)
    assert_same(min_volume_sets(values.cuda(), [0.9, 0.5], 3, kind, gpu_backend), expected)


@needs_cuda
@objectives
def test_sets_and_scores_agree(generator, gpu_backend, objective):
    grid, y = (part.cuda() for part in quantiles(generator, 5000, 129))
    chain = Chain(4, 116, objective, gpu_backend)
    scores = chain.score(grid, y)
    torch.testing.assert_close(scores.cpu(), Chain(4, 116, objective).score(grid.cpu(), y.cpu()))
    threshold = scores.median().item()
    assert torch.equal(chain.sets(grid, [threshold])[:, 0].contains(y), scores <= threshold)


@needs_cuda
def test_a_model_predicts_as_on_the_cpu(generator, gpu_backend):
    grid, y = quantiles(generator, 3000, 129)
    expected = ConformalRegressor(nn.Identity()).calibrate(grid, y).predict(grid)
    # The last device is not the current one, where there are several.
    grid = grid.cuda(torch.cuda.device_count() - 1)
    model = ConformalRegressor(nn.Identity(), backend=gpu_backend).calibrate(grid, y)
    assert_same(model.predict(grid), expected)
    assert_same(torch.compile(model.predict, fullgraph=True)(grid), expected)
    with torch.autocast("cuda"):
        assert_same(model.predict(grid), expected)


@needs_cuda
def test_the_gpu_check_passes():
    assert gpu_check.main(["--rows", "4096", "--repeats", "1", "--epochs", "3"]) == 0


@needs_cuda
def test_the_default_network_trains_and_covers(generator):
    x = torch.randn(4500, 3, generator=generator).cuda()
    y = x[:, 0] + torch.randn(4500, generator=generator).cuda()
    model = ConformalRegressor().cuda().fit(x[:500], y[:500], epochs=3)
    sets = model.calibrate(x[500:2500], y[500:2500]).predict(x[2500:])
    assert sets.device.type == "cuda"
    assert sets.contains(y[2500:]).double().mean().item() == pytest.approx(0.9, abs=0.04)
