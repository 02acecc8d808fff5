"""How a user's own network is trained."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.inputs.devices import float64_device, move
from torchcdp.inputs.nests import leaves, map_tensors
from torchcdp.inputs.stream import Batch, Stream, labels_of
from torchcdp.nn.forecaster import Forecaster
from torchcdp.training.epochs.base import Epochs, row_numbers, rows_to_sample
from torchcdp.training.epochs.reservoir import Reservoir
from torchcdp.training.epochs.seeds import Part, reseed, seed_from
from torchcdp.training.settings import Settings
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
        labels: Tensor,
        settings: Settings,
    ) -> None:
        super().__init__()
        self.forecaster, self.epochs, self.validation = forecaster, epochs, validation
        epoch = epochs.steps
        # 60 epochs, but small data need some hundreds of steps, and large data fewer epochs.
        steps = min(max(60 * epoch, 600), max(4000, 5 * epoch))
        steps = settings.epochs * epoch if settings.epochs else steps
        self.plan = Plan(steps, epoch, epochs.batch_size, settings.lr or 5e-3)
        batch = self._sent(epochs.probe())
        forecaster.adapt(labels, batch.x, labels_of(batch), epochs.device)

    def extra_repr(self) -> str:
        return f"levels={self.forecaster.levels}"

    def batches(self, seed: int, start: int) -> Iterator[Batch]:
        return self.epochs.batches(start)

    def forward(self, batch: Batch) -> Tensor:
        batch, weights = self._sent(batch), batch.weights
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
        free = [p for p in self.parameters() if p.requires_grad]
        return [
            {"params": [p for p in free if p.ndim > 1], "weight_decay": 0.05},
            {"params": [p for p in free if p.ndim <= 1], "weight_decay": 0.0},
        ]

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
        sample = Reservoir(_MOST_GRIDS, seed)
        for batch in self._held_out():
            grid, y = self.forecaster.infer(self._sent(batch).x).cpu(), labels_of(batch).cpu()
            sample.add(grid, y, most=rows_to_sample(grid, y))
        sample.join_processes(self.epochs.device, _distributed.world_size())
        ((grid, y),) = sample.parts()
        device = float64_device(self.epochs.device)
        return grid.to(device), y.to(device)

    def _held_out(self) -> Iterator[Batch]:
        # The same augmentation each time, so that two validations differ only in the network.
        reseed(self.epochs.seed, Part.HOLD_OUT)
        return self.epochs.held_out() if self.validation is None else iter(self.validation)

    def _sent(self, batch: Batch) -> Batch:
        send = functools.partial(move, device=self.epochs.device)
        return batch._replace(x=map_tensors(send, batch.x), y=send(labels_of(batch)))


def _has_rows_of(leaf: Any, batch: Batch) -> bool:
    return isinstance(leaf, Tensor) and len(leaf) == len(labels_of(batch))
