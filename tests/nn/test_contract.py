"""Every kind of network gives its own loss, however it is wrapped."""

import copy
import threading

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from torchcdp import ConformalRegressor
from torchcdp.nn import FromBins, FromGaussian, FromPoint, MixtureHead, QuantileHead
from torchcdp.nn.losses import pinball_loss

X = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
Y = 5 + X[:, 0].double()
LEVELS = (torch.arange(9) + 0.5) / 9


class Net(nn.Module):
    def __init__(self, head=None, finish=lambda grid: grid):
        super().__init__()
        torch.manual_seed(0)
        self.head, self.body = head or MixtureHead(2, 2, 9).adapt(Y), nn.Linear(3, 2)
        self.finish = finish

    def forward(self, x):
        return self.finish(self.head(self.body(x["rows"] if isinstance(x, dict) else x)))

    def loss(self, *_):
        raise AssertionError("a user's method is not the library's to call")

    def heads_own(self, x=X, y=Y):
        return self.head.loss(self.body(x), y)


class Normal(nn.Module):
    def forward(self, raw):
        return torch.distributions.Normal(raw[:, 0], raw[:, 1].exp())


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    torch.compiler.reset()


def compiled(function):
    return torch.compile(function, fullgraph=True, backend="eager")


@pytest.mark.parametrize("wrap", [lambda net: net, compiled, AveragedModel, nn.DataParallel])
def test_a_wrapped_network_keeps_its_likelihood_after_it_has_predicted(wrap):
    net = Net()
    model = ConformalRegressor(wrap(net))
    assert model.net(X).shape == (20, 9)
    assert model.loss(X, Y) == net.heads_own()
    assert isinstance(model.net(X), torch.Tensor)


@pytest.mark.parametrize(
    "end",
    [
        lambda: MixtureHead(2, 2, 9),
        lambda: QuantileHead(2, 9),
        lambda: FromGaussian("log_sigma"),
        lambda: FromBins([0, 5, 9]),
        lambda: nn.Sequential(nn.Linear(2, 1), FromPoint()),
        pytest.param(
            Normal,
            marks=pytest.mark.skipif(
                torch.__version__ < "2.10", reason="Dynamo cannot list an object's attributes"
            ),
        ),
        nn.Identity,
    ],
)
def test_the_loss_compiles_whole_even_before_the_head_is_adapted(end):
    model = ConformalRegressor(Net(end()))
    twin, loss = copy.deepcopy(model), compiled(model.loss)
    for y in Y, 2 * Y:
        assert loss({"rows": X}, y) == twin.loss(X, y)
    assert torch.equal(model.quantiles(X), twin.quantiles(X))


def test_the_loss_does_not_work_out_the_grid(monkeypatch):
    monkeypatch.delattr(MixtureHead, "_grid")
    net = Net()
    assert ConformalRegressor(net).loss(X, Y) == net.heads_own()


@pytest.mark.parametrize(
    "finish",
    [
        lambda grid: 1 - 2 * grid,
        lambda grid: X[:, :1] + grid,
        lambda grid: grid.clamp(min=5),
        lambda grid: torch.cat([grid[:, :4], torch.exp(grid)[:, 4:]], 1),
        lambda grid: torch.stack([grid, grid]).mean(0).view(len(grid), grid.shape[1]),
    ],
)
def test_a_network_that_changes_its_heads_grid_gets_the_pinball_loss(finish):
    net = Net(finish=finish)
    expected = pinball_loss(net(X), Y, LEVELS.double())
    torch.testing.assert_close(ConformalRegressor(net).loss(X, Y), expected)


def test_another_thread_gets_grids_during_a_loss():
    seen = []

    def finish(grid):
        thread = threading.Thread(target=lambda: seen.append(Net()(X)))
        thread.start()
        thread.join()
        return grid

    ConformalRegressor(Net(finish=finish)).loss(X, Y)
    assert isinstance(seen[0], torch.Tensor)


def test_weights_count_as_repeated_rows():
    model, counts = ConformalRegressor(Net()), torch.arange(20) % 3
    repeated = model.loss(X.repeat_interleave(counts, 0), Y.repeat_interleave(counts))
    torch.testing.assert_close(model.loss(X, Y, weights=counts), repeated)
    with pytest.raises(ValueError, match="must not be negative"):
        model.loss(X, Y, weights=-counts)


@pytest.mark.parametrize("head", [MixtureHead, QuantileHead])
def test_several_outputs_are_separate_heads_that_skip_missing_labels(head):
    y = torch.stack([Y.clamp(min=5), 1e9 - 100 * Y], 1)
    y[:5, 0] = torch.nan
    both = head(3, quantiles=9, outputs=2).adapt(y)
    total = 0
    for i, rows in enumerate([slice(5, None), slice(None)]):
        one = head(3, quantiles=9).adapt(y[rows, i])
        one.linear.load_state_dict({k: v.chunk(2)[i] for k, v in both.linear.state_dict().items()})
        torch.testing.assert_close(both(X)[:, i], one(X), rtol=1e-9, atol=1e-3)
        total += one.loss(X[rows], y[rows, i]) * len(X[rows])
    loss = both.loss(X, y)
    torch.testing.assert_close(loss, total / 35)
    loss.backward()
    assert both.linear.weight.grad.isfinite().all()


def test_labels_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="give the head outputs="):
        ConformalRegressor(Net()).loss(X, Y[:, None].expand(20, 20))
    with pytest.raises(ValueError, match="FromPoint"):
        ConformalRegressor(nn.Linear(3, 1)).loss(X, Y)
