"""`fit`: check the data, set up the task, run the loop."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.diagnostics.audit import audit
from torchcdp.inputs.checks import as_weights
from torchcdp.inputs.devices import move
from torchcdp.inputs.groups import as_groups
from torchcdp.inputs.hashes import digest
from torchcdp.inputs.nests import join_rows
from torchcdp.inputs.stream import Stream
from torchcdp.inputs.types import Nest
from torchcdp.nn.forecaster import Forecaster
from torchcdp.rules.targets import LabelSummary
from torchcdp.training.epochs import TrainingRows
from torchcdp.training.epochs.seeds import reseed, seeded
from torchcdp.training.loop import Run
from torchcdp.training.settings import Settings
from torchcdp.training.survey import survey
from torchcdp.training.user_network import UserNetworkTask


class Fitted(NamedTuple):
    """A trained network, with grids and labels of rows that it was not fitted on."""

    forecaster: Forecaster
    grid: Tensor
    y: Tensor
    summary: LabelSummary  # Of the training labels, held out or not.
    history: list[dict[str, float]]


class _InPlace(NamedTuple):
    """Receives a stream for a network, but leaves the rows on their device."""

    cast: Callable[[Nest], Nest]
    batch_size: Callable[[torch.device], int]
    device: None = None


Trainer = Callable[[Forecaster, TrainingRows, Settings], Fitted]


def fit(
    forecaster: Forecaster, stream: Stream, seed: int, settings: Settings, train: Trainer
) -> Fitted:
    """Train on a labelled stream by `train`, which runs seeded and with gradients on.

    Under a process group, every process ends with the same network.
    """
    device = stream.device
    if train is fit_own:
        settings.check_for_own_network()
        if not any(p.requires_grad for p in forecaster.parameters()):
            return _fit_nothing(forecaster, stream, settings)
    stream = stream.feeding(_InPlace(forecaster.cast, forecaster.batch_size), stream.schema)
    rows = TrainingRows(stream, _weights(settings), _subjects(settings), seed, device)
    with _fresh_modes(settings, device) as settings, seeded(seed, device=device):
        fitted = train(forecaster, rows, settings)
    fitted.forecaster.eval().zero_grad()
    return fitted


def _fit_nothing(forecaster: Forecaster, stream: Stream, settings: Settings) -> Fitted:
    """With nothing to train, every row can serve for validation."""

    def grids(rows: Stream) -> tuple[Tensor, Tensor]:
        grid, y = join_rows([result[:2] for result in rows.run(forecaster.infer)])
        if not len(y):
            raise ValueError("fit needs at least one row, got none")
        return move(grid, stream.device), move(y, stream.device)

    training = grids(stream)
    held = (
        training
        if (validation := validation_stream(stream, settings)) is None
        else grids(validation)
    )
    return Fitted(forecaster, *held, LabelSummary.of(training[1]), [])


def fit_own(forecaster: Forecaster, rows: TrainingRows, settings: Settings) -> Fitted:
    """Train a user's network, going on from its parameters."""
    validation = validation_stream(rows.stream, settings)
    epochs = rows.epochs(settings.batch_size, hold_out=validation is None)
    found = survey(epochs, needs_identity(settings))
    if (rows_in_memory := epochs.in_memory()) is not None:
        audit_rows(*rows_in_memory, rows, settings)
    data = None
    if needs_identity(settings):
        data = [found.digest, digest(rows.weights), digest(rows.subjects), validation is not None]
        # Processes may each have a shard of the validation rows.
        if validation is not None and validation.rows and _distributed.world_size() == 1:
            data.append(digest(*validation.collect()[:2]))
    # Parameters change in place, so a failure or an interrupt has to put them back.
    before = copy.deepcopy(forecaster.state_dict())
    try:
        reseed(rows.seed, device=rows.device)
        task = UserNetworkTask(forecaster, epochs, validation, found.labels, settings)
        run = Run(task, rows.seed, settings)
        run.train(data)
        return Fitted(forecaster, *task.held_out_grids(), found.summary, run.history)
    except BaseException:
        forecaster.load_state_dict(before)
        raise


@contextmanager
def _fresh_modes(settings: Settings, device: torch.device) -> Iterator[Settings]:
    """Leave the caller's gradient mode and autocast, whose type becomes the default precision."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            outer = torch.get_autocast_dtype(device.type)
            settings = replace(settings, precision=settings.precision or outer)  # type: ignore[arg-type]
            stack.enter_context(torch.autocast(device.type, enabled=False))
        # The caller's autocast may hold copies of the parameters as they were before the fit.
        stack.callback(torch.clear_autocast_cache)
        yield settings


def audit_rows(x: Nest, y: Tensor, rows: TrainingRows, settings: Settings) -> None:
    keeps_subjects_apart = rows.subjects is not None or settings.validation is not None
    audit(x, y, rows.stream.schema.encoding, keeps_subjects_apart)


def validation_stream(stream: Stream, settings: Settings) -> Stream | None:
    if (given := settings.validation) is None:
        return None
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    try:
        return stream.like(*given) if is_pair else stream.like(given)  # type: ignore[misc]
    except (TypeError, ValueError) as error:
        raise ValueError(f"validation must be (x, y), a Dataset or a DataLoader: {error}") from None


def _weights(settings: Settings) -> Tensor | None:
    if settings.sample_weight is None:
        return None
    weights = as_weights(settings.sample_weight, "sample_weight")
    if not (weights > 0).any():
        raise ValueError("sample_weight must be above 0 for some rows")
    return weights / weights[weights > 0].mean()


def _subjects(settings: Settings) -> Tensor | None:
    """Each row's subject as a number, in order of first appearance."""
    if settings.subjects is None:
        return None
    numbers: dict[object, int] = {}
    labels = as_groups(settings.subjects, "subjects")
    return torch.tensor([numbers.setdefault(label, len(numbers)) for label in labels], device="cpu")


def needs_identity(settings: Settings) -> bool:
    return settings.checkpoint is not None or _distributed.world_size() > 1
