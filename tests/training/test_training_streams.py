"""`fit` on loaders: what it reads, in which batches, and what it holds out."""

import weakref
from collections import Counter

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data

from torchcdp import ConformalRegressor
from torchcdp.nn import QuantileHead
from torchcdp.training.checkpoint import Checkpoint
from torchcdp.training.epochs.base import copy_loader

N = 60
X = torch.arange(N).float()[:, None]  # A row's x is its number.
Y = torch.randn(N, generator=torch.Generator().manual_seed(0))
ROWS = data.TensorDataset(X, Y)


class Spy(nn.Module):
    """Notes which rows it trains on and which it is judged on."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.head, self.batches, self.judged = QuantileHead(1, 5), [], []

    def forward(self, x):
        (self.batches if self.training else self.judged).append(x[:, 0].round().long().tolist())
        return self.head(x[:, :1] / N)

    @property
    def trained(self):
        return Counter(row for batch in self.batches for row in batch)

    @property
    def held(self):
        # The first two calls only check the network's output.
        return {row for batch in self.judged[2:] for row in batch}


def spied(x, y=None, epochs=3, **settings):
    return ConformalRegressor(Spy()).fit(x, y, epochs=epochs, **settings).net


class Jittered(data.Dataset):
    def __len__(self):
        return N

    def __getitem__(self, i):
        return X[i] + 0.2 * torch.rand(1) + 0.2 * np.random.rand(), Y[i]


class Flow(data.IterableDataset):
    def __init__(self, y=Y, jitter=0.0):
        self.y, self.jitter = y, jitter

    def __iter__(self):
        return ((X[i] + self.jitter * torch.rand(1), self.y[i]) for i in torch.randperm(N))


def test_every_epoch_has_a_fresh_augmentation_and_the_loaders_batch_size():
    net, seen = Spy(), []
    net.register_forward_pre_hook(lambda net, x: seen.extend(x[0].tolist() * net.training))
    ConformalRegressor(net).fit(data.DataLoader(Jittered(), 17, shuffle=True), epochs=4)
    assert {len(batch) for batch in net.batches} == {17}
    assert set(net.trained.values()) == {4} and len(net.trained) == 51
    assert len({row[0] for row in seen}) == 4 * 51


@pytest.mark.parametrize(
    "source",
    [
        lambda: ROWS,
        lambda: data.DataLoader(ROWS, 8, sampler=data.WeightedRandomSampler(1 + X[:, 0], 300)),
        lambda: data.DataLoader(ROWS, batch_sampler=torch.arange(N).view(6, -1).tolist()),
        lambda: data.DataLoader(list(zip(X.split(10), Y.split(10), strict=True)), None, True),
        lambda: data.DataLoader(Flow(), 10),
        lambda: data.DataLoader(Flow(Y.round()), 10),
        lambda: data.DataLoader(Flow(jitter=0.4), 10),
        Flow,
    ],
    ids=["dataset", "weighted", "batches", "ready", "flow", "ties", "augmented", "bare"],
)
def test_held_out_rows_are_never_trained_on(source):
    net = spied(source(), epochs=6)
    assert len(net.held) == 9 and net.held.isdisjoint(net.trained) and len(net.trained) >= 48


def test_rows_that_cannot_be_known_again_get_a_warning():
    with pytest.warns(UserWarning, match="Pass validation="):
        spied(data.DataLoader(Flow(Y.round(), jitter=0.4), 10))


def test_a_sampler_that_repeats_rows_does_not_leak_into_the_default_networks_hold_out():
    x = torch.randn(N, 20, generator=torch.Generator().manual_seed(1))
    sampler = data.WeightedRandomSampler(torch.ones(N), 10 * N)
    loader = data.DataLoader(data.TensorDataset(x, Y), 50, sampler=sampler)
    drawn, plain = (
        ConformalRegressor().fit(loader, epochs=2),
        ConformalRegressor().fit(x, Y, epochs=2),
    )
    assert drawn.validation_volume == plain.validation_volume


def test_rows_outside_the_sampler_are_not_read():
    net = spied(data.DataLoader(ROWS, 8, sampler=data.SubsetRandomSampler(range(20, 40))))
    assert net.held | set(net.trained) == set(range(20, 40))


@pytest.mark.parametrize("source", [(X, Y), (data.DataLoader(ROWS, 8, shuffle=True),)])
@pytest.mark.filterwarnings("ignore:column 0 counts the rows")
def test_a_subject_stays_on_one_side(source):
    net = spied(*source, subjects=[f"patient {i % 12}" for i in range(N)])
    assert {row % 12 for row in net.held}.isdisjoint(row % 12 for row in net.trained)
    assert len(net.held) == 10


@pytest.mark.parametrize("validation", [(X[:7] + N, Y[:7]), data.TensorDataset(X[:7] + N, Y[:7])])
def test_with_validation_every_row_is_trained_on(validation):
    net = spied(data.DataLoader(ROWS, 10), validation=validation)
    assert net.trained == dict.fromkeys(range(N), 3) and net.held == set(range(N, N + 7))


def test_workers_and_padding_are_the_loaders():
    def pad(rows):
        assert data.get_worker_info() is not None
        x, y = zip(*rows, strict=True)
        return pad_sequence(x, batch_first=True), torch.stack(y)

    rows = [(X[i].repeat(1 + i // 10), Y[i]) for i in range(N)]
    loader = data.DataLoader(rows, 10, num_workers=1, collate_fn=pad, persistent_workers=True)
    net = spied(loader, epochs=2)
    assert len(net.trained) == 51 and net.batches[:6] == net.batches[6:]


def test_a_copied_loader_leaves_the_originals_persistent_workers_alone():
    loader = data.DataLoader(ROWS, 10, num_workers=1, persistent_workers=True)
    next(iter(loader))
    assert vars(loader).get("_iterator"), "torch keeps its workers elsewhere: mend copy_loader"
    copied = copy_loader(loader, batch_sampler=[[3, 1]])
    assert [x[:, 0].tolist() for x, _ in copied] == [[3, 1]]
    assert torch.equal(torch.cat([x for x, _ in loader]), X)


def test_a_stream_is_not_kept_in_memory():
    alive, most = weakref.WeakSet(), []

    class Wide(data.IterableDataset):
        def __iter__(self):
            for _ in range(30):
                alive.add(x := torch.rand(8, 4))
                most.append(len(alive))
                yield x, torch.rand(8)

    spied(data.DataLoader(Wide(), None), epochs=1)
    assert max(most) <= 4


def test_a_generator_that_runs_once_is_refused():
    class Once(data.IterableDataset):
        rows = iter(ROWS[i] for i in range(N))

        def __iter__(self):
            return self.rows

    with pytest.raises(ValueError, match="runs only once"):
        spied(Once())


@pytest.mark.parametrize("source", [Jittered, lambda: Flow(jitter=0.4)])
def test_resuming_within_an_epoch_replays_the_augmentation(source, tmp_path, monkeypatch):
    def fitted(**settings):
        loader = data.DataLoader(source(), 10, shuffle=source is Jittered)
        return ConformalRegressor(Spy()).fit(loader, epochs=2, **settings)

    def interrupt(self, state, write=Checkpoint.write):
        write(self, state)
        if state["step"] == 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted(checkpoint=tmp_path / "fit")
    resumed, whole = fitted(checkpoint=tmp_path / "fit"), fitted()
    assert len(resumed.net.batches) == 4 and resumed.history == whole.history
    assert torch.equal(resumed.quantiles(X), whole.quantiles(X))


def test_a_kept_checkpoint_restores_without_training_even_if_reading_is_unseeded(tmp_path):
    class Unseeded(Jittered):
        def __getitem__(self, i):
            return X[i] + np.random.default_rng().random() / 3, Y[i]

    settings = {"epochs": 2, "checkpoint": tmp_path / "fit", "keep_checkpoint": True}
    first = ConformalRegressor(Spy()).fit(Unseeded(), **settings)
    again = ConformalRegressor(Spy(), k=1, alpha=0.3).fit(Unseeded(), **settings)
    assert again.net.batches == [] and again.history == first.history
    assert torch.equal(again.quantiles(X), first.quantiles(X))
