"""`fit` for a point predictor that is already trained: the default network learns its errors.

The network gets the predictions as its last columns. Beside its usual candidates, which model y
and so keep its point masses, one models y less the prediction; validation chooses.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdp.inputs.checks import check_finite
from torchcdp.inputs.nests import row_counts, send, take_rows
from torchcdp.inputs.rows import Rows
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.stream import Stream
from torchcdp.nn.adapters import FromPoint
from torchcdp.nn.contract import find_heads
from torchcdp.nn.forecaster import Forecaster
from torchcdp.tabular.ensemble import TrainingTable
from torchcdp.tabular.fitting import collect_table, fit_table
from torchcdp.tabular.trained import Trained
from torchcdp.training.epochs import TrainingRows
from torchcdp.training.fitting import Fitted, audit_rows
from torchcdp.training.settings import Settings


def learns_errors(forecaster: Forecaster) -> bool:
    """Whether `fit` leaves the network as it is, and learns its errors."""
    return isinstance(forecaster.net, Trained) or bool(_learning_heads(forecaster))


def for_fit(forecaster: Forecaster, stream: Stream) -> tuple[Forecaster, Schema]:
    """What `fit` trains, and the schema of its rows.

    A trained object gets a new network around it, so that a failed fit leaves the old one whole.
    """
    if not isinstance(forecaster.net, Trained):
        return forecaster, Schema.learn(stream.frame, stream.label_key, forecaster.frame_use)
    rows = stream.source if isinstance(stream.source, Rows) else next(iter(stream))
    net = forecaster.net.for_fit(rows.x, rows.y)
    fresh = Forecaster(net).to(forecaster.device)
    fresh.period = forecaster.period
    # Raw rows pass the schema by. It has the encoding to name the columns in warnings.
    return fresh, Schema(net.features and net.features.encoding, stream.label_key)


def fit_errors(forecaster: Forecaster, rows: TrainingRows, settings: Settings) -> Fitted:
    """The `Trainer` for a network that `learns_errors`."""
    fit = _fit_around_object if isinstance(forecaster.net, Trained) else _fit_head
    fitted = fit(forecaster, rows, settings)
    forecaster.grid_shape = fitted.forecaster.grid_shape
    return fitted._replace(forecaster=forecaster)


def _fit_around_object(forecaster: Forecaster, rows: TrainingRows, settings: Settings) -> Fitted:
    net: Any = forecaster.net
    table, source = collect_table(rows, settings), rows.stream.source
    features, predictions = table.x.tensor_split([net.features.width], 1)
    audit_rows(features, table.y, rows, settings)
    if isinstance(source, Rows):
        held_out = net.held_out_predictions(source.x, table.y, table.subjects, rows.seed)
        if held_out is not None:
            table = table._replace(x=torch.column_stack([features, held_out.to(features)]))
    fitted = _fit(table._replace(period=forecaster.period), predictions, rows, settings)
    net.layers = fitted.forecaster.net
    return fitted


def _fit_head(forecaster: Forecaster, rows: TrainingRows, settings: Settings) -> Fitted:
    head, *_ = _learning_heads(forecaster)
    for batch in rows.stream:  # Later calls compare their x with this, not with the predictions.
        rows.note(batch.x, batch.y)
    divisible = isinstance(rows.stream.source, Rows) and rows.stream.source.divisible
    stream = rows.stream.feeding(_Predicting(forecaster, head, divisible), rows.stream.schema)
    before, head.error_net = head.error_net, None
    try:
        table = collect_table(rows._replace(stream=stream, note=lambda *_: None), settings)
        table = table._replace(encoding=None, period=forecaster.period)
        fitted = _fit(table, table.x, rows, settings)
    finally:
        head.error_net = before
    assert fitted.forecaster.net is not None
    # Frozen, so that the user's further training of the model leaves it alone.
    head.error_net = fitted.forecaster.net.requires_grad_(False)
    return fitted


def _fit(
    table: TrainingTable, predictions: Tensor, rows: TrainingRows, settings: Settings
) -> Fitted:
    if table.y.ndim > 2 or table.y[0].numel() != predictions.shape[1]:
        raise ValueError(
            "to learn errors, y must have shape (n,) or (n, H), with a label for each prediction; "
            f"net gives {predictions.shape[1]} a row, and y has shape {tuple(table.y.shape)}"
        )
    return fit_table(table._replace(ends_in_predictions=True), rows.seed, rows.device, settings)


def _learning_heads(forecaster: Forecaster) -> list[FromPoint]:
    heads = find_heads(forecaster)
    return [head for head in heads if isinstance(head, FromPoint) and head.errors == "learned"]


class _Predicting(NamedTuple):
    """Receives a stream, and puts a network's point predictions `(B, H)` in the place of x."""

    forecaster: Forecaster
    head: FromPoint
    divisible: bool  # whether x comes as all rows at once, to be cut into batches here
    device: None = None

    def batch_size(self, device: torch.device) -> int:
        return self.forecaster.batch_size(device)

    def cast(self, x: Any) -> Tensor:
        size = self.batch_size(self.forecaster.device or torch.device("cpu"))
        tops = range(0, row_counts(x)[0], size) if self.divisible else ()
        parts = [take_rows(x, slice(top, top + size)) for top in tops] or [x]
        predictions = torch.cat([self._predict(part) for part in parts])
        check_finite(predictions, "net's prediction")
        return predictions

    def _predict(self, x: Any) -> Tensor:
        x = send(self.forecaster.cast(x), self.forecaster.device)
        own: list[Tensor] = []
        with self.head.register_forward_hook(lambda _, __, grid: own.append(grid.clone())):
            grid = self.forecaster.infer(x)
        if own and not grid.allclose(own[-1].to(grid), 0, 0, equal_nan=True):
            raise ValueError(
                'FromPoint(errors="learned") must come last in net, and get predictions in the '
                "units of y"
            )
        return grid[..., 0].reshape(len(grid), -1).cpu()
