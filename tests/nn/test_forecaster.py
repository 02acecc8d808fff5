import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.nn import MixtureHead
from torchcdp.nn.forecaster import Forecaster

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3))
Y = 1e9 + X[:, 0].clip(0)
FRAME = pd.DataFrame(
    {"size": X[:, 0], "town": ["Ayr", "Ely", None] * 20, "day": pd.date_range("2020", periods=60)}
)


def fitted(x, net=None):
    return ConformalRegressor(net, check_shift=False).fit(x, Y, epochs=2).requires_grad_(False)


@pytest.fixture(scope="module")
def on_arrays():
    return fitted(X)


@pytest.fixture(scope="module")
def on_frame():
    return fitted(FRAME)


def grid(model, x):
    return model.quantiles(x)


def test_identity_passes_its_input_through():
    quantiles = torch.rand(4, 5).half()
    assert Forecaster(nn.Identity())(quantiles) is quantiles


def test_state_dict_rebuilds_the_network_and_the_encoding(on_frame):
    state, random_state = on_frame.state_dict(), torch.get_rng_state()
    loaded = ConformalRegressor()
    loaded.load_state_dict(state)
    assert all(isinstance(value, torch.Tensor) for value in state.values())
    assert torch.equal(random_state, torch.get_rng_state())
    assert loaded.column_types == {"size": "number", "town": "text", "day": "date"}
    assert torch.equal(grid(loaded, FRAME), grid(on_frame, FRAME))


def test_state_of_an_own_network_needs_that_network():
    own = fitted(X, nn.Linear(3, 5))
    loaded = ConformalRegressor(nn.Linear(3, 5))
    loaded.load_state_dict(own.state_dict())
    assert torch.equal(grid(loaded, X), grid(own, X))
    with pytest.raises(ValueError, match="pass it as net"):
        ConformalRegressor().load_state_dict(own.state_dict())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_casting_keeps_large_targets_and_point_masses(on_arrays, dtype):
    cast = ConformalRegressor()
    cast.load_state_dict(on_arrays.state_dict())
    result = grid(cast.to(dtype), X)
    assert (result[:, 0] == 1e9).all()
    assert (result - grid(on_arrays, X)).abs().mean() < 0.02


def test_batch_size_does_not_matter(on_arrays):
    x = RNG.normal(size=(600, 3))
    together = grid(on_arrays, x)
    # Identical bits depend on the CPU's kernels, and are known to hold for these.
    atol = 0 if torch.backends.cpu.get_cpu_capability() == "AVX2" else 1e-3
    for rows in (slice(599, 600), slice(3, 10), slice(11, 550)):
        torch.testing.assert_close(grid(on_arrays, x[rows]), together[rows], atol=atol, rtol=0)
    assert grid(on_arrays, x[:0]).shape == (0, 129)


def test_far_and_missing_features_give_moderate_grids(on_arrays):
    assert (grid(on_arrays, [[1e300, -1e300, np.nan]]) - 1e9).abs().max() < 20


def test_export_with_a_dynamic_batch(on_arrays):
    x = torch.randn(300, 3)
    forecaster = on_arrays.forecaster
    program = torch.export.export(forecaster, (x[:5],), dynamic_shapes=[{0: torch.export.Dim("B")}])
    torch.testing.assert_close(program.module()(x), forecaster(x), atol=1e-3, rtol=0)


def test_the_default_network_stays_on_its_device(on_arrays):
    moved = ConformalRegressor()
    moved.load_state_dict(on_arrays.state_dict())
    assert moved.to("meta").forecaster.infer(torch.empty(7, 3, device="meta")).is_meta


def test_loss_finds_a_head_inside_any_module():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.head, self.body = MixtureHead(4).adapt(Y), nn.Linear(3, 4)

        def forward(self, x):
            return self.head(self.body(x))

    net, x = Net(), torch.tensor(X).float()
    assert ConformalRegressor(net).loss(x, Y) == net.head.loss(net.body(x), Y)


def test_loss_without_a_head_is_pinball_at_the_levels():
    model = ConformalRegressor(nn.Identity(), levels=[0.1, 0.8])
    loss = model.loss(torch.tensor([[0.0, 4.0]]), [1.0])
    assert float(loss) == pytest.approx((0.1 * 1 + 0.2 * 3) / 2)


def test_whole_numbers_are_cast_only_for_a_linear_layer():
    codes = torch.arange(6).reshape(2, 3)
    assert Forecaster(nn.Embedding(6, 2)).cast(codes).dtype == torch.int64
    assert Forecaster(nn.Sequential(nn.Linear(3, 2))).cast(codes).dtype == torch.float32


def test_bad_input_is_named(on_arrays, on_frame):
    with pytest.raises(ValueError, match="must have 3 columns"):
        grid(on_arrays, X[:, :2])
    with pytest.raises(ValueError, match="row 0, column 1 is infinite"):
        grid(on_arrays, [[0, np.inf, 0]])
    with pytest.raises(TypeError, match="must be a DataFrame"):
        grid(on_frame, X)
    with pytest.raises(ValueError, match="column 'town' has 'Ayr'"):
        grid(ConformalRegressor(nn.Linear(3, 5)), FRAME)
    with pytest.raises(ValueError, match="at least 2 quantiles"):
        grid(ConformalRegressor(nn.Linear(3, 1)), X)
    with pytest.raises(ValueError, match="heads set their own"):
        Forecaster(MixtureHead(3), torch.tensor([0.1, 0.9]))
    with pytest.raises(RuntimeError, match="call fit"):
        grid(ConformalRegressor(), X)
