"""`fit`: check the data, set up the task, run the loop."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader, IterableDataset

from torchcdp import _distributed
from torchcdp._warnings import warn
from torchcdp.diagnostics.audit import audit
from torchcdp.inputs.checks import as_weights
from torchcdp.inputs.groups import as_groups
from torchcdp.inputs.hashes import digest
from torchcdp.inputs.stream import Stream
from torchcdp.inputs.types import Nest
from torchcdp.nn.forecaster import Forecaster
from torchcdp.nn.pretrained.encoder import Encoder
from torchcdp.rules.targets import LabelSummary
from torchcdp.training.epochs import Note, TrainingRows
from torchcdp.training.epochs.seeds import reseed, seeded
from torchcdp.training.finetuning import is_fine_tuning
from torchcdp.training.grid_sample import GridSample
from torchcdp.training.loop import Run
from torchcdp.training.settings import Settings
from torchcdp.training.skill import has_skill
from torchcdp.training.snapshot import Snapshot, copy_values
from torchcdp.training.survey import survey
from torchcdp.training.user_network import UserNetworkTask

_FINE_TUNING_ROWS = 32  # in a batch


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
    forecaster: Forecaster,
    stream: Stream,
    seed: int,
    settings: Settings,
    train: Trainer,
    note: Note = lambda *_: None,
) -> Fitted:
    """Train on a labelled stream by `train`, which runs seeded and with gradients on.

    `note` is shown x and y of each row once. Under a process group, every process ends with the
    same network.
    """
    device = stream.device
    if train is fit_own:
        settings.check_for_own_network()
        if not any(p.requires_grad for p in forecaster.parameters()):
            return _fit_nothing(forecaster, stream, seed, settings, note)
    elif settings.names_backbone:
        raise ValueError("backbone and backbone_lr can be set only for a torch network of your own")
    stream = stream.feeding(_InPlace(forecaster.cast, forecaster.batch_size), stream.schema)
    rows = TrainingRows(stream, _weights(settings), _subjects(settings), seed, device, note)
    with _fresh_modes(settings, device) as settings, seeded(seed, device=device):
        _note_validation(stream, settings, note)
        fitted = train(forecaster, rows, settings)
    fitted.forecaster.eval().zero_grad()
    trained = fitted.forecaster
    if not has_skill(fitted.grid, fitted.y, trained.grid_levels, trained.period):
        _warn_of_no_skill(trained, settings)
    return fitted


def _fit_nothing(
    forecaster: Forecaster, stream: Stream, seed: int, settings: Settings, note: Note
) -> Fitted:
    """With nothing to train, every row can serve for validation."""

    def sampled(rows: Stream, flat: bool) -> tuple[GridSample, LabelSummary]:
        sample, summary = GridSample(seed, flat), None
        for forecast, y, *_ in rows.run(forecaster.forecast, lambda x, *_: note(x)):
            assert y is not None
            sample.add(forecast, y)
            summary = LabelSummary.of(y) if summary is None else summary.merge(LabelSummary.of(y))
        assert summary is not None
        return sample, summary

    sample, summary = sampled(stream, False)
    if (validation := validation_stream(stream, settings)) is not None:
        sample, _ = sampled(validation, sample.flat)
    return Fitted(forecaster, *sample.result(stream.device), summary, [])


def fit_own(forecaster: Forecaster, rows: TrainingRows, settings: Settings) -> Fitted:
    """Train a user's network, going on from its parameters."""
    validation = validation_stream(rows.stream, settings)
    batch_size, source = settings.batch_size, rows.stream.source
    is_batched = isinstance(source, DataLoader) or not getattr(source, "divisible", True)
    if is_fine_tuning(forecaster, settings) and not is_batched:
        batch_size = batch_size or _FINE_TUNING_ROWS
    epochs = rows.epochs(batch_size, hold_out=validation is None)
    found = survey(epochs, needs_identity(settings), rows.note)
    if (rows_in_memory := epochs.in_memory()) is not None:
        audit_rows(*rows_in_memory, rows, settings)
    data = None
    if needs_identity(settings):
        data = [found.digest, digest(rows.weights), digest(rows.subjects), validation is not None]
        # Processes may each have a shard of the validation rows.
        if validation is not None and validation.rows and _distributed.world_size() == 1:
            data.append(digest(*validation.collect()[:2]))
    with _undone_on_failure(forecaster), ExitStack() as stack:
        for part in forecaster.modules():
            if isinstance(part, Encoder):
                stack.enter_context(part.caching())
        reseed(rows.seed, device=rows.device)
        task = UserNetworkTask(forecaster, epochs, validation, found, settings)
        run = Run(task, rows.seed, settings)
        run.train(data)
        return Fitted(forecaster, *task.held_out_grids(), found.summary, run.history)


@contextmanager
def _undone_on_failure(module: nn.Module) -> Iterator[None]:
    """Put back what training changes in place, which leaves out the frozen parameters."""
    trained = [p for p in module.parameters() if p.requires_grad and not is_lazy(p)]
    before, state = Snapshot(trained), module.state_dict()
    for name, value in module.state_dict(keep_vars=True).items():
        if isinstance(value, nn.Parameter) or is_lazy(value):
            del state[name]
    state = copy.deepcopy(state)
    try:
        yield
    except BaseException:
        copy_values(trained, before)
        module.load_state_dict(state, strict=False)
        raise


def _warn_of_no_skill(forecaster: Forecaster, settings: Settings) -> None:
    causes = "x says little about y, or its rows are out of step with the labels"
    if settings.epochs is not None:
        causes += "; there were too few epochs"
    if is_fine_tuning(forecaster, settings):
        causes += "; lr is too high for the pretrained layers, which take backbone_lr"
    elif not forecaster.is_default:
        causes += "; x is not scaled; lr is too high, as for pretrained layers (pass backbone=)"
    warn(f"on held-out rows the network does no better than ignoring x. Likely causes: {causes}")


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


def _note_validation(stream: Stream, settings: Settings, note: Note) -> None:
    if (validation := validation_stream(stream, settings)) is not None:
        dataset = getattr(validation.source, "dataset", validation.source)
        # An iterable may run only once, and training needs it.
        for batch in () if isinstance(dataset, IterableDataset) else validation:
            note(batch.x, batch.y)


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
