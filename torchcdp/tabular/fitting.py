"""`fit` for the default network: read the rows into one table, train, and keep a candidate."""

import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import as_real
from torchcdp.inputs.hashes import digest
from torchcdp.inputs.stream import Batch, labels_of
from torchcdp.nn.forecaster import Forecaster
from torchcdp.rules.targets import LabelSummary
from torchcdp.tabular.ensemble import EnsembleTask, TrainingTable
from torchcdp.tabular.network import as_table
from torchcdp.tabular.text import TextFeatures
from torchcdp.training.epochs import TrainingRows
from torchcdp.training.epochs.seeds import reseed
from torchcdp.training.fitting import Fitted, audit_rows, needs_identity, validation_stream
from torchcdp.training.loop import Run
from torchcdp.training.settings import Settings


def fit_default(forecaster: Forecaster, rows: TrainingRows, settings: Settings) -> Fitted:
    """Build and train the default network; this is a `Trainer` for `training.fitting.fit`."""
    table = collect_table(rows, settings)._replace(period=forecaster.period)
    audit_rows(table.x, table.y, rows, settings)
    return fit_table(table, rows.seed, rows.device, settings)


def collect_table(rows: TrainingRows, settings: Settings) -> TrainingTable:
    """All training and validation rows, checked and in memory."""
    batch = rows.collect()
    x, y = _matrix_and_labels(batch)
    if len(y) < 2:
        raise ValueError(f"fit needs at least 2 rows, got {len(y)}")
    validation = None
    if (stream := validation_stream(rows.stream, settings)) is not None:
        validation = held_x, held_y = _matrix_and_labels(stream.collect())
        if not len(held_y) or (held_x.shape[1:], held_y.shape[1:]) != (x.shape[1:], y.shape[1:]):
            raise ValueError(
                f"validation must have rows like those of x {tuple(x.shape)} and y "
                f"{tuple(y.shape)}, got {tuple(held_x.shape)} and {tuple(held_y.shape)}"
            )
    weights = None if batch.weights is None else batch.weights / batch.weights.mean()
    subjects = None if rows.subjects is None else rows.subjects[batch.rows]
    return TrainingTable(x, y, rows.stream.schema.encoding, weights, subjects, validation)


def fit_table(table: TrainingTable, seed: int, device: torch.device, settings: Settings) -> Fitted:
    """Train on a ready matrix. Call it from a `Trainer`, since it reseeds the global generators."""
    x, y, _, weights, subjects, validation, _, period = table
    data: list[object] | None = None
    if needs_identity(settings):
        data = [digest(x, y, weights, subjects), validation and digest(*validation), period]
        data.append(str(settings.text_encoder))
    with torch.device("cpu"):  # The network is built on the host, whatever the default device.
        text, table = _with_text_features(table, seed, device, settings)
        reseed(seed, device=device)  # Reading may have drawn random numbers.
        task = EnsembleTask(table, device, settings)
    run = Run(task, seed, settings)
    losses = run.train(data)
    with torch.device("cpu"):
        net, grid, held = task.choose(losses)
    if text is not None:
        net.read_text(text, x.shape[1])
    forecaster = Forecaster.around_default(net, list(grid.shape[1:])).to(device)
    forecaster.period = period
    return Fitted(forecaster, as_real(grid, "quantiles"), held, LabelSummary.of(y), run.history)


def _with_text_features(
    table: TrainingTable, seed: int, device: torch.device, settings: Settings
) -> tuple[TextFeatures | None, TrainingTable]:
    if table.encoding is None or not table.encoding.has_free_text:
        if settings.text_encoder is not None:
            warn("text_encoder is not used, since no column of x is free text")
        return None, table
    from torchcdp.tabular.text_fits import fit_text  # It needs pandas, as any frame does.

    encoder = None
    if settings.text_encoder is not None:
        from torchcdp.nn.pretrained.encoder import Encoder

        encoder = Encoder.open(settings.text_encoder).to(device)
        if encoder.input_name != "input_ids":
            raise ValueError(
                f"text_encoder must be a model of text, got {brief(settings.text_encoder)}"
            )
    reseed(seed, device=device)
    return fit_text(table, encoder)


def _matrix_and_labels(batch: Batch) -> tuple[Tensor, Tensor]:
    return as_table(batch.x).detach(), labels_of(batch)
