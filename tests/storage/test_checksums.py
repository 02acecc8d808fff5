"""A changed network is refused, however it was changed; a wrapped one is the same network."""

import copy

import pytest
import torch
from released import FIXTURES, make_net
from safetensors.torch import load_file
from torch import nn
from torch.optim.swa_utils import AveragedModel

import torchcdp
from torchcdp import ConformalRegressor
from torchcdp.storage import checksums

X = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))


def large_net():
    return nn.Sequential(nn.Linear(3, 800), nn.Linear(800, 800), nn.Linear(800, 5))


def train_middle(model, **options):
    model.loss(X, X[:, 0]).backward()
    torch.optim.AdamW([model.net[1].weight], lr=1e-6, **options).step()


CHANGES = {
    "optimizer": train_middle,
    "fused optimizer": lambda model: train_middle(model, fused=True),
    "every value through .data": lambda model: model.net[1].weight.data.mul_(1.0001),
    "one value": lambda model: model.net[1].weight.detach()[5, 7].add_(1),
    "another tensor": lambda model: setattr(model.net[1], "bias", nn.Parameter(torch.ones(800))),
    "half precision": lambda model: model.bfloat16(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_one_row_notices_a_change_to_a_large_network(change):
    model = ConformalRegressor(large_net()).calibrate(X, X[:, 0])
    model.predict(X[:1])
    CHANGES[change](model)
    for stale in model, model, copy.deepcopy(model):
        with pytest.raises(RuntimeError, match="weights changed"):
            stale.predict(X[:1])


def test_small_calls_read_a_sample_and_large_ones_everything(monkeypatch):
    model = ConformalRegressor(large_net()).calibrate(X, X[:, 0])
    with monkeypatch.context() as patch:
        patch.setattr(checksums, "checksums", None)
        model.predict(X[:1])
    model.net[1].weight.data[5, 7] += 1
    for rows in X.repeat(40, 1), X[:1]:
        with pytest.raises(RuntimeError, match="weights changed"):
            model.predict(rows)


@pytest.mark.parametrize("wrap", [AveragedModel, nn.DataParallel, torch.compile])
def test_files_load_with_or_without_a_wrapper(wrap, tmp_path):
    def wrapped(net):
        return wrap(net, backend="eager") if wrap is torch.compile else wrap(net)

    for saved, loaded in (wrapped, lambda net: net), (lambda net: net, wrapped), (wrapped, wrapped):
        model = ConformalRegressor(saved(nn.Linear(3, 5))).calibrate(X, X[:, 0])
        model.save(tmp_path / "model")
        again = torchcdp.load(tmp_path / "model", loaded(nn.Linear(3, 5)))
        assert again.predict(X).tolist() == model.predict(X).tolist()


def test_a_version_1_state_is_only_as_current_as_it_was():
    def loaded(net, change=0):
        state = load_file(FIXTURES / "v1" / "mixture.safetensors")
        state["forecaster.net.1.running_mean"] = state["forecaster.net.1.running_mean"] + change
        model = ConformalRegressor(net)
        model.load_state_dict(state)
        return model

    assert loaded(make_net("mixture")).predict(X).volume.isfinite().all()
    for stale in loaded(make_net("mixture"), change=1), loaded(make_net("mixture").bfloat16()):
        with pytest.raises(RuntimeError, match="weights changed"):
            stale.predict(X)
