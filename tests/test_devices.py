"""Everything on an emulated GPU: with float64, as on CUDA, and without, as on Apple's MPS."""

import ast
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from emulated_device import DEVICE, emulated_device
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor, conformal_set, min_volume_sets
from torchcdp.nn import FromGaussian, MixtureHead, QuantileHead

SHORT = {"epochs": 1, "batch_size": 32, "progress": False}


@pytest.fixture(params=[True, False], ids=["float64", "no float64"])
def float64(request):
    return request.param


@pytest.fixture
def rows(generator):
    x = torch.randn(60, 3, generator=generator)
    return x, x[:, 0] + torch.randn(60, generator=generator) / 2


def bell_grids(x, n=129):
    """Skewed a little, so that no two cells tie."""
    z = torch.special.ndtri((torch.arange(n) + 0.5) / n)
    return x[:, :1] + (z + 0.05 * z**2) / 2


def on_host(result):
    return result.numpy() if isinstance(result, torchcdp.IntervalSet) else result.cpu()


def assert_same(ours, expected, atol=0):
    torch.testing.assert_close(on_host(ours), on_host(expected), rtol=0, atol=atol, equal_nan=True)


def network(kind):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return {
            "default": lambda: None,
            "mixture": lambda: nn.Sequential(nn.Linear(3, 4), MixtureHead(4, quantiles=9)),
            "quantile": lambda: QuantileHead(3, quantiles=9),
            "gaussian": lambda: nn.Sequential(nn.Linear(3, 2), FromGaussian()),
            "headless": lambda: nn.Linear(3, 9),
        }[kind]()


@pytest.mark.filterwarnings("ignore::UserWarning")  # One epoch gives implausible quantiles.
@pytest.mark.parametrize("kind", ["default", "mixture", "quantile", "gaussian", "headless"])
def test_a_model_trains_there_and_opens_on_the_cpu(rows, float64, kind, tmp_path):
    x, y = rows
    with emulated_device(float64):
        model = ConformalRegressor(network(kind), k=2).to(DEVICE).fit(x, y, **SHORT)
        assert {parameter.device.type for parameter in model.parameters()} == {DEVICE}
        sets = model.calibrate(x.to(DEVICE), y.to(DEVICE)).predict(x.to(DEVICE))
        assert sets.device.type == (DEVICE if float64 else "cpu")
        # The rank of the threshold is 55 of these 60 rows.
        assert sets.contains(y.to(DEVICE)).sum().item() == 55
        assert model.loss(x.to(DEVICE), y.to(DEVICE)).isfinite().item()
        model.save(tmp_path / "model")
        loaded = torchcdp.load(tmp_path / "model", network(kind))
        assert_same(loaded.to(DEVICE).quantiles(x), model.quantiles(x))
    opened = torchcdp.load(tmp_path / "model", network(kind))
    assert_same(opened.predict(x).volume, sets.volume, atol=0.01)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"objective": "marginal", "levels": [0.02, 0.1, 0.2, 0.4, 0.5, 0.6, 0.8, 0.9, 0.98]},
        {"bounds": (-3, None), "step": 0.5, "joint": True},
    ],
    ids=["plain", "marginal", "several outputs"],
)
def test_every_method_gives_the_results_of_the_cpu(rows, float64, settings):
    grid, y = bell_grids(rows[0], 9), rows[1]
    if "joint" in settings:
        grid, y = torch.stack([grid, grid + 1], 1), (torch.stack([y, y + 1], 1) * 2).round() / 2

    def results(grid, y, weights):
        model = ConformalRegressor(nn.Identity(), k=2, alpha=0.2, **settings)
        yield model.calibrate(grid, y).predict(grid, [0.2, 0.05])
        yield model(grid)[0]
        yield model.p_value(grid, y, seed=0)
        yield model.median(grid)
        yield model.quantiles(grid, [0.3], calibrated=True)
        yield model.cdf(grid, y, calibrated=True)
        options = {"groups": (weights > 1.5).long(), "weights": weights}
        yield model.calibrate(grid, y, **options).predict(grid, **options)

    inputs = grid, y, torch.linspace(1, 2, len(y))
    expected = list(results(*inputs))
    with emulated_device(float64):
        for pair in zip(results(*(part.to(DEVICE) for part in inputs)), expected, strict=True):
            assert_same(*pair)


@pytest.mark.parametrize(
    "task",
    [
        lambda y: conformal_set(y, alpha=0.2, k=2),
        lambda y: min_volume_sets(y.view(4, -1), [0.5, 0.9]),
        lambda y: min_volume_sets(y.view(4, -1), 0.8, kind="quantiles"),
    ],
)
def test_labels_alone(rows, float64, task):
    expected = task(rows[1])
    with emulated_device(float64):
        assert_same(task(rows[1].to(DEVICE)), expected)


@pytest.mark.parametrize("spread", [0.5, 1, 1.2])
def test_a_chunk_that_passes_takes_100_calls_and_one_wait(rows, spread):
    """The spread puts the threshold far below the anchor, near it, and above it."""
    (x, y), grid = rows, bell_grids(rows[0])
    model = ConformalRegressor(nn.Identity()).calibrate(grid, x[:, 0].lerp(y, spread))
    with emulated_device() as gpu:
        model.predict(grid.to(DEVICE))  # Uploads the constants, once for all.
        record = gpu.of(partial(model.predict, grid.to(DEVICE)))
    assert len(record.calls) <= 100, record.report(["calls"])
    assert len(record.syncs + record.uploads + record.pageable) == 1, record.report()
    # No cell's width is worked on in float64.
    assert all("certificate" not in line and "walking" not in line for _, line in record.doubles)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["default", "mixture"])
def test_a_training_step_never_waits(generator, kind, monkeypatch):
    # The loop waits at the end of a round, and in so short a fit every step would end one.
    monkeypatch.setattr("torchcdp.training.task.Task.rounds", 1)
    x = torch.randn(250, 3, generator=generator)
    with emulated_device() as gpu:
        model = ConformalRegressor(network(kind)).to(DEVICE)
        record = gpu.of_ordinary_step(partial(model.fit, x, x.sum(1), **SHORT))
    assert record.calls and not record.syncs and not record.uploads, record.report()


def test_a_change_of_weights_is_noticed_with_no_wait_of_its_own(rows):
    x, y = rows
    with emulated_device() as gpu, warnings.catch_warnings(action="ignore"):
        model = ConformalRegressor(network("quantile"), k=2).to(DEVICE).calibrate(x, y)
        for call in model, model.predict:
            assert not any("checksums" in line for _, line in gpu.of(partial(call, x)).syncs)
        model.net.linear.bias.data.add_(1)
        for call in model, model.predict:
            with pytest.raises(RuntimeError, match="weights changed"):
                call(x)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["default", "mixture"])
def test_works_where_the_device_is_torchs_default(rows, kind, tmp_path):
    (x, y), net, other = rows, network(kind), network(kind)
    with emulated_device(), torch.device(DEVICE):
        model = ConformalRegressor(net, k=2).to(DEVICE).fit(x, y, **SHORT).calibrate(x, y)
        model.save(tmp_path / "model")
        sets = torchcdp.load(tmp_path / "model", other).to(DEVICE).predict(x)
        assert sets.device.type == "cpu" and sets.contains(y).sum().item() == 55


def test_every_new_tensor_names_its_device():
    """Else it follows `torch.set_default_device`. Only a module's own tensors should."""
    factories = (
        "empty ones zeros full eye arange linspace logspace rand randn randint randperm tensor"
    )
    calls = {f"torch.{name}" for name in factories.split()}
    unnamed = {
        path.name
        for path in Path(torchcdp.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in calls
        if not any(keyword.arg in ("device", None) for keyword in node.keywords)
    }
    assert unnamed <= {"forecaster.py", "network.py"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [{"levels": [0.1, 0.2, 0.5, 0.8, 0.9]}, {"step": 0.5}, {"bounds": [(-99, None), None]}],
    ids=["uneven levels", "a step", "bounds for each output"],
)
def test_a_second_call_uploads_nothing(rows, settings):
    grid, y = bell_grids(rows[0], 5)[:, None].repeat(1, 2, 1), rows[1][:, None].repeat(1, 2)
    model = ConformalRegressor(nn.Identity(), k=2, **settings).calibrate(grid, y)
    with emulated_device() as gpu:
        grid = grid.to(DEVICE)
        model(grid)
        record = gpu.of(partial(model, grid))
        assert not record.uploads + record.pageable, record.report()
        grid[7, 1, 2] = torch.inf
        with pytest.raises(ValueError, match="row 7 holds an infinite"):
            model(grid)
