"""What each setting of `fit` does."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import SGD, lr_scheduler

from torchcdp import ConformalRegressor
from torchcdp.nn import FromGaussian, FromPoint, MixtureHead

X = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
Y = 2 * X[:, 0] + 0.1 * X[:, 1].flip(0)


def model(*end):
    torch.manual_seed(0)
    return ConformalRegressor(nn.Sequential(*end or (nn.Linear(2, 8), MixtureHead(8, 2, 17))))


def test_fit_learns_as_well_inside_autocast():
    plain = model().fit(X, Y, epochs=20, lr=0.03)
    inside = model()
    with torch.autocast("cpu", torch.bfloat16):
        inside.quantiles(X)  # This fills autocast's cache with the untrained parameters.
        error = (inside.fit(X, Y, epochs=20, lr=0.03).median(X) - Y).abs().mean()
    assert error < 1.3 * (plain.median(X) - Y).abs().mean() < 0.4


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [(None, torch.float32), ("bf16-mixed", torch.bfloat16), ("float16", torch.float16)],
)
def test_precision_is_that_of_the_layers_and_not_of_the_parameters(precision, dtype):
    fitted, seen = model(), set()
    fitted.net[0].register_forward_hook(lambda m, _, out: seen.update([out.dtype] * m.training))
    fitted.fit(X, Y, epochs=6, precision=precision)
    assert seen == {dtype} and fitted.net[0].weight.dtype == torch.float32
    assert fitted.history[-1]["validation_loss"] < fitted.history[0]["validation_loss"]


def test_history_callbacks_and_tensorboard_get_each_epoch(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    seen = []
    callbacks = [seen.append, lambda entry: entry["epoch"] == 3]
    history = model().fit(X, Y, epochs=9, callbacks=callbacks, tensorboard=tmp_path).history
    assert history == seen and [(e["epoch"], e["step"]) for e in seen] == [(1, 3), (2, 6), (3, 9)]
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("validation_loss")
    assert [e.value for e in logged] == pytest.approx([e["validation_loss"] for e in history])


def test_the_users_optimizer_and_schedule_are_followed():
    halving = partial(lr_scheduler.StepLR, step_size=3, gamma=0.5)
    made = model().fit(X, Y, epochs=3, optimizer=partial(SGD, lr=0.1), scheduler=halving)
    assert [entry["lr"] for entry in made.history] == [0.1, 0.05, 0.025]
    ready = model()
    optimizer = SGD(ready.parameters(), lr=0.1)
    ready.fit(X, Y, epochs=3, optimizer=optimizer, scheduler=halving(optimizer))
    assert ready.history == made.history


@pytest.mark.parametrize(
    "scheduler",
    [
        partial(lr_scheduler.OneCycleLR, max_lr=0.1),
        partial(lr_scheduler.MultiStepLR, milestones=[2, 8]),
        partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.9),
    ],
)
def test_a_users_schedule_resumes(scheduler, tmp_path):
    def interrupt(entry):
        if entry["epoch"] == 2:
            raise KeyboardInterrupt

    settings = {
        "epochs": 4,
        "optimizer": partial(SGD, lr=0.1, momentum=0.9),
        "scheduler": scheduler,
    }
    with pytest.raises(KeyboardInterrupt):
        model().fit(X, Y, checkpoint=tmp_path / "fit", callbacks=[interrupt], **settings)
    history = model().fit(X, Y, checkpoint=tmp_path / "fit", **settings).history
    assert history == model().fit(X, Y, **settings).history
    assert history[-1]["lr"] < history[0]["lr"]


def test_weight_decay_shrinks_the_parameters():
    sizes = [model().fit(X, Y, epochs=3, weight_decay=d).net[0].weight.norm() for d in (0, 50)]
    assert sizes[1] < 0.6 * sizes[0]


def test_sample_weights_give_the_weighted_mean():
    y = (torch.arange(200) % 2).float()
    fitted = model(nn.Linear(2, 1), FromPoint())
    settings = {"optimizer": partial(SGD, lr=0.3), "epochs": 8, "validation": (0 * X, 0 * y + 1)}
    fitted.fit(0 * X, y, sample_weight=1 + 8 * y, **settings)
    assert float(fitted.median(0 * X[:1])) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    "end",
    [
        lambda: (nn.Linear(2, 8), MixtureHead(8, 2, 17, outputs=2)),
        lambda: (nn.Linear(2, 10), nn.Unflatten(1, (2, 5))),
        lambda: (nn.Linear(2, 4), nn.Unflatten(1, (2, 2)), FromGaussian("softplus")),
    ],
    ids=["head", "plain", "adapter"],
)
def test_each_output_gets_its_own_scale_and_missing_labels_are_skipped(end):
    truth = torch.stack([Y, 1e6 - 1e3 * Y.double()], 1)
    y = truth.clone()
    y[::3, 0] = y[1::3, 1] = np.nan
    median = model(*end()).fit(X, y, epochs=30, lr=0.05).median(X)
    assert ((median - truth).abs().mean(0) < 0.2 * truth.std(0)).all()
