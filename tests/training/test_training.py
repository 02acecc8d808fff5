import copy
import random

import numpy as np
import pytest
import torch
from conftest import needs_cuda
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchcdp import ConformalRegressor
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.stream import Stream
from torchcdp.nn import MixtureHead
from torchcdp.nn.forecaster import Forecaster
from torchcdp.tabular.fitting import fit_default
from torchcdp.training import Settings
from torchcdp.training.checkpoint import Checkpoint, ForeignCheckpoint
from torchcdp.training.fitting import fit, fit_own

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, 2))
Y = X[:, 0] + 0.3 * RNG.normal(size=100)


def own_net():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), MixtureHead(8))


NETS = pytest.mark.parametrize("make", [lambda: None, own_net], ids=["default", "own"])


def grids(net=None, x=X, y=Y, new=X, seed=0, epochs=2, **settings):
    model = ConformalRegressor(net, seed=seed, bounds=None, step=None, check_shift=False)
    return model.fit(x, y, epochs=epochs, **settings).quantiles(new)


def held_out(x, y, net=None, **settings):
    forecaster = Forecaster(net)
    stream = Stream(x, y, labelled=True).feeding(forecaster, Schema())
    return fit(forecaster, stream, 0, Settings(**settings), fit_default if net is None else fit_own)


def test_the_default_network_finds_the_truth_among_noise_features():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, (1500, 10))
    zero = rng.random(1500) < np.where(x[:, 1] > 0, 0.6, 0.1)
    y = np.where(zero, 0, 10 + 2 * x[:, 0] + 0.5 * rng.normal(size=1500))
    y[0] = 1e12
    grid = grids(None, x[:1000], y[:1000], x[1000:], epochs=25).numpy()
    new = x[1000:]
    mass = np.where(new[:, 1:2] > 0, 0.6, 0.1)
    true_cdf = mass + (1 - mass) * stats.norm.cdf(grid, 10 + 2 * new[:, :1], 0.5)
    assert np.abs((grid == 0).mean(1) - mass[:, 0]).mean() < 0.07
    assert np.abs(true_cdf - (np.arange(129) + 0.5) / 129)[grid > 0].mean() < 0.06


@NETS
def test_a_seed_fixes_the_fit_and_global_random_state_is_untouched(make):
    nets = [make() for _ in range(3)]
    before = torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()
    first = grids(nets[0])
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (np.random.get_state()[1].tolist(), random.getstate())
    torch.manual_seed(123)
    with torch.no_grad():
        assert torch.equal(grids(nets[1]), first)
    assert not torch.equal(grids(nets[2], seed=1), first)


@NETS
def test_a_constant_target_comes_back_exactly(make):
    assert (grids(make(), y=np.full(100, 0.1)) == 0.1).all()


@pytest.mark.parametrize("rows", [2, 3, 7])
def test_tiny_tables_of_whole_numbers(rows):
    held = held_out(np.ones(rows), np.arange(rows)[:, None], epochs=3)
    assert held.grid.isfinite().all() and len(held.grid) == len(held.y.unique()) == rows
    assert (held.grid[:, -1] > held.grid[:, 0]).all()


def test_shifting_the_target_to_1e9_shifts_the_grid():
    torch.testing.assert_close(grids(y=Y + 1e9) - 1e9, grids(), atol=0.02, rtol=0)


def test_held_out_rows_were_not_learnt():
    # Labels are pure noise, so only a leak could make the medians follow them.
    x, y = RNG.normal(size=(200, 30)), RNG.normal(size=200)
    held = held_out(x, y, epochs=20)
    assert sorted(held.y.tolist()) == sorted(y)
    assert np.corrcoef(held.grid[:, 64], held.y)[0, 1] < 0.2


def test_a_net_with_no_head_is_scaled_unless_it_already_speaks_the_targets_units():
    torch.manual_seed(0)
    median = grids(nn.Linear(2, 5), y=1e9 + 100 * Y, epochs=100, lr=0.05)[:, 2]
    assert np.abs(median.numpy() - 1e9 - 100 * X[:, 0]).mean() < 15
    trained = nn.Linear(2, 5)
    trained.load_state_dict({"weight": torch.eye(2)[[0] * 5], "bias": torch.full((5,), 50.0)})
    assert np.abs(grids(trained, y=50 + Y)[:, 2].numpy() - 50 - X[:, 0]).mean() < 0.1


@NETS
def test_a_dataset_gives_the_same_fit(make):
    rows = TensorDataset(torch.tensor(X), torch.tensor(Y))
    # A user's network follows a loader's own order and batch size; a Dataset has neither.
    source = DataLoader(rows, batch_size=32, shuffle=True) if make() is None else rows
    assert torch.equal(grids(make(), source, None), grids(make()))


def test_the_progress_bar_is_optional(capsys):
    grids(progress=False)
    assert capsys.readouterr().err == ""
    grids(progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.fixture
def interrupt(monkeypatch):
    """Stop the next fit after its third checkpoint; the list counts the checkpoints."""
    write, written = Checkpoint.write, []

    def counted(self, state):
        write(self, state)
        written.append(state["step"])
        if len(written) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write", counted)
    return written


@NETS
def test_an_interrupted_fit_resumes_to_the_same_result(make, interrupt, tmp_path):
    path = tmp_path / "new" / "fit.safetensors"
    with pytest.raises(KeyboardInterrupt):
        grids(make(), epochs=4, checkpoint=path)
    assert torch.equal(grids(make(), epochs=4, checkpoint=path), grids(make(), epochs=4))
    assert interrupt == list(range(1, 9))
    assert list(path.parent.iterdir()) == []


def test_a_checkpoint_of_another_fit_is_refused_and_kept(interrupt, tmp_path):
    path = tmp_path / "fit.safetensors"
    with pytest.raises(KeyboardInterrupt):
        grids(checkpoint=path)
    saved = path.read_bytes()
    for name, change in {"data": {"y": Y[::-1]}, "seed": {"seed": 1}, "lr": {"lr": 0.1}}.items():
        with pytest.raises(ForeignCheckpoint, match=f"different {name}[;,]"):
            grids(checkpoint=path, **change)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:-100])
    with pytest.raises(ValueError, match=r"cannot resume.*truncated"):
        grids(checkpoint=path)


class Root(nn.Linear):
    def forward(self, x):
        return super().forward(x).sqrt()


def test_a_non_finite_loss_names_its_cause():
    x = X.copy()
    x[17, 1] = np.nan
    with pytest.raises(FloatingPointError, match="row 17 of x holds NaN"):
        grids(nn.Linear(2, 5), x)
    with pytest.raises(FloatingPointError, match="before any update"):
        grids(Root(2, 5))
    with pytest.raises(FloatingPointError, match=r"diverged.*lr below 1e\+30"):
        grids(lr=1e30)


def test_a_failed_fit_leaves_an_own_network_as_it_was():
    model = ConformalRegressor(own_net())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(FloatingPointError):
        model.fit(X, Y, lr=1e30)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[1:]}, "same length"),
        ({"y": np.r_[np.nan, Y[1:]]}, "row 0 holds NaN"),
        ({"x": X[:1], "y": Y[:1]}, "at least 2 rows"),
        ({"x": X[:, :, None]}, "network of your own"),
        ({"x": DataLoader(X), "y": None}, "pairs"),
        ({"net": own_net(), "width": 8}, "only for the default network"),
        ({"epoch": 3}, "no setting 'epoch'; its settings are epochs, batch_size"),
        ({"precision": "int8"}, "precision must be one of"),
        ({"weight_decay": -1}, "weight_decay must be"),
        ({"sample_weight": np.ones(99)}, "same length"),
        ({"sample_weight": np.zeros(100)}, "above 0"),
        ({"net": own_net(), "subjects": ["a"] * 100}, "at least 2 subjects"),
        ({"validation": X}, r"validation must be \(x, y\)"),
        ({"validation": (X[:, :1], Y)}, "validation must have rows like"),
        ({"optimizer": torch.optim.SGD(own_net().parameters())}, "none of the network's"),
        ({"keep_checkpoint": True}, "needs a path"),
        ({"epochs": 0}, "epochs must be"),
        ({"batch_size": 2.5}, "batch_size must be"),
        ({"lr": np.nan}, "lr must be"),
        ({"checkpoint": "."}, "is a folder"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        grids(**arguments)


@needs_cuda
@NETS
def test_fit_on_a_gpu(make):
    state = torch.cuda.get_rng_state()
    model = ConformalRegressor(make()).cuda().fit(X, Y, epochs=2)
    assert next(model.parameters()).is_cuda and model.quantiles(X).isfinite().all()
    assert torch.equal(state, torch.cuda.get_rng_state())
