"""Large and pretrained networks: rates, accumulation, copies, and other libraries' trainers."""

import copy
import warnings

import pytest
import torch
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.nn import FromPoint, MixtureHead, Pretrained, QuantileHead
from torchcdp.storage import file
from torchcdp.training import parameter_groups, snapshot
from torchcdp.training.checkpoint import Checkpoint, ForeignCheckpoint

X = torch.randn(400, 2, generator=torch.Generator().manual_seed(0))
Y = X[:, 0] + 0.3 * X[:, 1].flip(0)
pytestmark = pytest.mark.filterwarnings("ignore:on held-out rows")


@pytest.fixture
def tiny():
    return pytest.importorskip("tiny_models")


def fitted(net, x=X, y=Y, **settings):
    return ConformalRegressor(net, backend="torch").fit(x, y, **settings)


def partly_frozen(seed=0):
    torch.manual_seed(seed)
    frozen = nn.Linear(2, 33).requires_grad_(False)
    return nn.Sequential(frozen, nn.BatchNorm1d(33), MixtureHead(33, 2, 9))


def test_a_backbone_in_a_module_of_ones_own_gets_its_own_rate_and_few_epochs(tiny):
    class Own(nn.Module):
        def __init__(self):
            super().__init__()
            self.text, self.head = tiny.text_model(), QuantileHead(16, 5)

        def forward(self, x):
            return self.head(self.text(x).last_hidden_state[:, 0])

    def moved(**settings):
        """Adam's first step is as long as the rate, of which a schedule of one step gives half."""
        before = copy.deepcopy(net := Own())
        fitted(net, tokens, Y[:20], epochs=1, weight_decay=0, **settings)
        return [
            2 * max((p - q).abs().max().item() for p, q in zip(a.parameters(), b.parameters()))  # noqa: B905
            for a, b in ((net.text, before.text), (net.head, before.head))
        ]

    tokens = torch.arange(40).view(20, 2) % 10
    assert moved() == pytest.approx([1e-4, 1e-3], rel=0.02)
    assert moved(lr=0.01) == pytest.approx([0.01, 0.01], rel=0.02)
    assert moved(lr=0.01, backbone_lr=0.002) == pytest.approx([0.002, 0.01], rel=0.02)
    assert fitted(Own(), tokens, Y[:20]).history[-1]["epoch"] <= 20


def test_the_head_of_a_transformers_model_counts_as_new(tiny):
    net = tiny.text_model("BertForSequenceClassification", num_labels=1)
    new = [p for group in parameter_groups(net) if group["lr"] == 1e-3 for p in group["params"]]
    assert set(new) == set(net.classifier.parameters())


@pytest.mark.parametrize(
    ("net", "settings", "message"),
    [
        (partly_frozen(), {"backbone_lr": 0.1}, "needs a backbone that is not frozen"),
        (partly_frozen(), {"backbone": nn.Linear(1, 1)}, "must be a part of net"),
        (partly_frozen(), {"backbone_lr": 0.1, "optimizer": torch.optim.SGD}, "parameter_groups"),
        (partly_frozen(), {"accumulate": 0}, "accumulate must be"),
        (None, {"backbone_lr": 0.1}, "only for a torch network of your own"),
    ],
)
def test_bad_settings_are_named(net, settings, message):
    with pytest.raises(ValueError, match=message):
        fitted(net, **settings)


def test_accumulated_batches_train_as_one_large_batch():
    models = []
    for size, accumulate in (100, None), (25, 4):
        torch.manual_seed(0)
        settings = {"batch_size": size, "accumulate": accumulate, "validation": (X, Y)}
        models.append(fitted(MixtureHead(2), epochs=3, **settings))
    torch.testing.assert_close(*(model.quantiles(X) for model in models), atol=1e-4, rtol=0)
    for large, accumulated in zip(*(model.history for model in models), strict=True):
        assert accumulated == pytest.approx(large, rel=1e-4)


def test_snapshots_on_disk_and_a_resumed_checkpoint_change_nothing(tmp_path, monkeypatch):
    settings = {"epochs": 4, "accumulate": 2, "checkpoint": tmp_path / "fit"}
    expected = fitted(partly_frozen(), **settings).quantiles(X)

    def interrupt(self, state, write=Checkpoint.write):
        write(self, state)
        if state["step"] == 7:
            raise KeyboardInterrupt

    monkeypatch.setattr(snapshot, "_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(Checkpoint, "write", interrupt)
    before = copy.deepcopy((net := partly_frozen()).state_dict())
    with pytest.raises(KeyboardInterrupt):
        fitted(net, **settings)
    torch.testing.assert_close(net.state_dict(), before, atol=0, rtol=0)
    assert (33, 2) not in [t.shape for t in file.read(tmp_path / "fit", "checkpoint").values()]
    with pytest.raises(ForeignCheckpoint, match="different frozen parameters"):
        fitted(partly_frozen(seed=1), **settings)
    assert torch.equal(fitted(net, **settings).quantiles(X), expected)


def test_frozen_parameters_are_never_copied():
    from torch.utils._python_dispatch import TorchDispatchMode

    net, made = partly_frozen(), set()

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.shape == (33, 2):
                made.add(result.data_ptr())
            return result

    with Watching():
        fitted(net, X[:20], Y[:20], epochs=1)
    assert made <= {net[0].weight.data_ptr()}


def test_a_checkpoint_of_other_texts_is_refused(tiny, tmp_path):
    texts, y = tiny.texts_and_labels(20)
    settings = {"epochs": 1, "checkpoint": tmp_path / "fit", "keep_checkpoint": True}
    net = Pretrained(tiny.text_model(), processor=tiny.tokenizer())
    fitted(net, texts, y, **settings)
    with pytest.raises(ForeignCheckpoint, match="different data"):
        fitted(net, ["red", *texts[1:]], y, **settings)


@pytest.mark.parametrize(
    ("make", "y", "warns"),
    [
        (lambda: None, Y.roll(1), True),
        (lambda: MixtureHead(2), Y.roll(1), True),
        (lambda: MixtureHead(2), Y, False),
        (lambda: MixtureHead(2), X[:, 0].exp() * X[:, 1].flip(0), False),  # only the spread
        (lambda: nn.Sequential(nn.Linear(2, 1), FromPoint()), Y.roll(1), True),
        (lambda: nn.Sequential(nn.Linear(2, 1), FromPoint()), Y + X[:, 0].flip(0), False),
    ],
)
def test_a_fit_that_learnt_nothing_warns(make, y, warns):
    torch.manual_seed(0)
    settings = {"validation": (X[200:], y[200:]), "epochs": 15, "lr": 0.05}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(make(), X[:200], y[:200], **settings)
    assert any("no better than ignoring x" in str(w.message) for w in caught) == warns
