"""How a user's own network is trained."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.inputs.nests import leaves, send
from torchcdp.inputs.row_numbers import rows_at
from torchcdp.inputs.stream import Batch, Stream, labels_of
from torchcdp.nn.forecaster import Forecaster
from torchcdp.training.epochs.base import Epochs, row_numbers, rows_to_sample
from torchcdp.training.epochs.seeds import Part, reseed, seed_from
from torchcdp.training.finetuning import is_fine_tuning, parameter_groups
from torchcdp.training.grid_sample import GridSample
from torchcdp.training.settings import Settings
from torchcdp.training.survey import TrainingLabels
from torchcdp.training.task import Plan, Task

_MOST_GRIDS = 20_000  # of a user's validation rows, to choose k and report a volume by


class UserNetworkTask(Task):
    """One member. The rows go to the device a batch at a time."""

    max_gradient_norm = 5.0
    may_skip_parameters = True

    def __init__(
        self,
        forecaster: Forecaster,
        epochs: Epochs,
        validation: Stream | None,
        found: TrainingLabels,
        settings: Settings,
    ) -> None:
        super().__init__()
        self.forecaster, self.epochs, self.validation = forecaster, epochs, validation
        self._ragged, self._settings, epoch = found.ragged, settings, epochs.steps
        if is_fine_tuning(forecaster, settings):
            # 4 epochs, but small data need more, and large data fewer.
            updates = settings.accumulate or 1
            steps = min(max(4 * epoch, 250 * updates), 20 * epoch, max(10_000 * updates, 2 * epoch))
            self.rounds = 8
        else:
            # 60 epochs, but small data need some hundreds of steps, and large data fewer epochs.
            steps = min(max(60 * epoch, 600), max(4000, 5 * epoch))
        batch = self._sent(epochs.probe())
        with rows_at(batch.rows):
            forecaster.adapt(found.labels, batch.x, labels_of(batch), epochs.device, found.ragged)
        steps = settings.epochs * epoch if settings.epochs else steps
        self.plan = Plan(steps, epoch, epochs.batch_size, self.parameter_groups()[0]["lr"])

    def extra_repr(self) -> str:
        return f"levels={self.forecaster.levels}"

    def batches(self, seed: int, start: int) -> Iterator[Batch]:
        return self.epochs.batches(start)

    def forward(self, batch: Batch) -> Tensor:
        batch, weights = self._sent(batch), batch.weights
        with rows_at(batch.rows):
            loss = self.forecaster.loss(batch.x, labels_of(batch), weights)
        # Weights average 1 over all rows, so a batch of light rows must count for less.
        return loss if weights is None else loss * float(weights.mean())

    def validate(self) -> Tensor:
        total, rows = torch.zeros(1, device=self.epochs.device), 0
        for batch in self._held_out():
            total += self(batch).float() * len(labels_of(batch))
            rows += len(labels_of(batch))
        everyone = _distributed.gather_objects((float(total), rows), self.epochs.device)
        loss, rows = map(sum, zip(*everyone, strict=True))
        if not rows:
            raise ValueError("validation must hold at least one row, got none")
        return torch.full_like(total, loss / rows)

    def parameter_groups(self) -> list[dict[str, Any]]:
        settings = self._settings
        return parameter_groups(self, settings.lr, settings.backbone_lr, settings.backbone)

    def fault_in_data(self) -> str | None:
        epoch = itertools.islice(self.epochs.batches(), self.epochs.steps)
        held = "x" if self.validation is None else "validation"
        for name, batches in ("x", epoch), (held, self._held_out()):
            for batch in batches:
                for leaf in leaves(batch.x):
                    if _has_rows_of(leaf, batch) and len(bad := (~leaf.isfinite()).nonzero()):
                        row = int(row_numbers(batch, bad[0, 0].cpu()))
                        return f"row {row} of {name} holds NaN or infinity, and net passes it on"
        return None

    def held_out_grids(self) -> tuple[Tensor, Tensor]:
        """The grids and labels of the rows that served for validation, on every process."""
        seed = seed_from(self.epochs.seed, Part.HOLD_OUT, _distributed.rank())
        *shape, quantiles = self.forecaster.grid_shape or [1]
        most = min(_MOST_GRIDS, rows_to_sample(math.prod(shape) * (quantiles + 1)))
        sample = GridSample(seed, self._ragged, most)
        for batch in self._held_out():
            counted = None if batch.weights is None else batch.weights > 0
            sample.add(self.forecaster.forecast(self._sent(batch).x), labels_of(batch), counted)
        return sample.result(self.epochs.device, _distributed.world_size())

    def _held_out(self) -> Iterator[Batch]:
        # The same augmentation each time, so that two validations differ only in the network.
        reseed(self.epochs.seed, Part.HOLD_OUT)
        return self.epochs.held_out() if self.validation is None else iter(self.validation)

    def _sent(self, batch: Batch) -> Batch:
        device = self.epochs.device
        return batch._replace(x=send(batch.x, device), y=send(batch.y, device))


def _has_rows_of(leaf: Any, batch: Batch) -> bool:
    return isinstance(leaf, Tensor) and len(leaf) == len(labels_of(batch))
