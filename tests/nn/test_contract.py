"""Every kind of network gives its own loss, however it is wrapped."""

import copy
import threading

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from torchcdp import ConformalRegressor
from torchcdp.dp.grids import default_levels
from torchcdp.nn import FromBins, FromGaussian, FromPoint, Head, MixtureHead, QuantileHead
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


def on_the_side(grid):
    assert grid.shape == (20, 9) and grid.dtype == torch.float64
    torch.stack([(grid == 0).any(), (grid[:, 0] != X[:, 0]).any(), grid.detach().sum() > 0])
    return grid


def assign(grid):
    grid[:, 0] = 0
    return grid


def add(grid):
    grid += 1
    return grid


def change_a_copy(grid):
    grid.clone().clamp_(min=5)
    return grid


CONVERSIONS = [
    lambda grid: grid,
    lambda grid: grid.contiguous(),
    lambda grid: grid.to("cpu", torch.float32).double(),
    lambda grid: torch.clone(grid.float().clone()).type_as(X),
]
CHANGES = [
    lambda grid: 1 - 2 * grid,
    lambda grid: X[:, :1] + grid,
    lambda grid: grid.clamp(min=5),
    lambda grid: torch.cat([grid[:, :4], torch.exp(grid)[:, 4:]], 1),
    lambda grid: torch.stack([grid, grid]).mean(0).view(len(grid), grid.shape[1]),
    lambda grid: grid.masked_fill(grid == grid[:, :1], 0),
    lambda grid: (grid.clamp_(min=5), grid)[1].float(),
    lambda grid: (grid.contiguous().clamp_(min=5), grid)[1],
    lambda grid: (nn.functional.hardtanh(grid, 0, 5, inplace=True), grid)[1],
    lambda grid: (torch.no_grad()(torch.sum)(grid), 2 * grid)[1],
    assign,
    add,
]


@pytest.mark.parametrize("finish", CONVERSIONS)
def test_the_loss_does_not_work_out_the_grid(monkeypatch, finish):
    monkeypatch.delattr(MixtureHead, "_grid")
    net = Net(finish=finish)
    assert ConformalRegressor(net).loss(X, Y) == net.heads_own()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("finish", [on_the_side, change_a_copy, lambda g: on_the_side(g).float()])
def test_reading_the_grid_keeps_the_heads_loss(finish):
    net = Net(finish=finish)
    assert ConformalRegressor(net).loss(X, Y) == net.heads_own()


def through_a_view(grid):
    grid[:, :4].clamp_(min=5)
    return grid


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("finish", [*CHANGES, through_a_view])
def test_a_network_that_changes_its_heads_grid_gets_the_pinball_loss_and_a_warning(finish, mode):
    net = Net(finish=finish)
    with mode(), pytest.warns(UserWarning, match="trained by the pinball loss"):
        loss = ConformalRegressor(net).loss(X, Y)
    grid = net(X)
    expected = pinball_loss(grid, Y, LEVELS.to(grid.dtype))
    torch.testing.assert_close(loss, expected)
    if loss.requires_grad:
        gradients = (torch.autograd.grad(value, net.body.weight) for value in (loss, expected))
        torch.testing.assert_close(*gradients)


def small(finish):
    return ConformalRegressor(Net(FromBins([0, 5, 9]), finish))


def test_a_compiled_loss_follows_the_grid_as_the_plain_one_does():
    def read_and_convert(grid):
        with torch.no_grad():
            torch.exp(change_a_copy(grid) == X[:, :1] + grid)
        return CONVERSIONS[3](grid.contiguous())

    model = small(read_and_convert)
    assert compiled(model.loss)(X, Y) == model.net.heads_own()
    for model in small(CHANGES[7]), small(lambda grid: CHANGES[8](add(assign(grid)))):
        with pytest.warns(UserWarning, match="trained by the pinball loss"):
            loss = compiled(model.loss)(X, Y)
        torch.testing.assert_close(loss, pinball_loss(model.net(X), Y, default_levels(129)))
    with pytest.raises(RuntimeError, match="through a view"):
        compiled(small(through_a_view).loss)(X, Y)


class Laplace(Head):
    def grid(self, raw):
        return torch.distributions.Laplace(raw[..., :1], raw[..., 1:].exp()).icdf(LEVELS)

    def label_losses(self, raw, y):
        return (y - raw[..., 0]).abs() / raw[..., 1].exp() + raw[..., 1]


def test_a_users_head_need_not_think_of_missing_labels():
    raw = torch.zeros(2, 2, 2, requires_grad=True)
    loss = ConformalRegressor(Laplace()).loss(raw, [[1.0, torch.nan], [2.0, 6.0]])
    loss.backward()
    assert loss == 3 and raw.grad.isfinite().all() and not raw.grad[0, 1].any()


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
