"""What the loop needs to know about the thing that it trains."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcdp import _distributed
from torchcdp.inputs.devices import move
from torchcdp.training.epochs.seeds import Part, seed_from
from torchcdp.training.settings import Settings


@dataclass(frozen=True)
class Plan:
    """A step is one batch here. With `accumulate`, the loop joins several into one update."""

    steps: int
    steps_an_epoch: int
    batch_size: int
    lr: float

    @classmethod
    def for_rows(
        cls, rows: int, steps: int, batch_size: int, lr: float, settings: Settings
    ) -> Self:
        """The plan for `member_batches` over `rows` rows, with the user's settings applied."""
        size = min(settings.batch_size or batch_size, rows)
        size = math.ceil(size / _distributed.world_size()) * _distributed.world_size()
        epoch = math.ceil(rows / size)
        return cls(
            settings.epochs * epoch if settings.epochs else steps, epoch, size, settings.lr or lr
        )


class Task(nn.Module):
    """One or more members to train. With several, every parameter has them as its first axis."""

    plan: Plan
    max_gradient_norm: float | None = None
    may_skip_parameters = False
    average_every = 1  # steps between updates of the parameters' moving average
    rounds = 20  # Each ends in a checkpoint and, unless the user counts in epochs, a validation.

    def batches(self, seed: int, start: int) -> Iterator[Any]:
        """What `forward` takes, from batch number `start` on."""
        raise NotImplementedError

    def forward(self, batch: Any) -> Tensor:
        """The training loss."""
        raise NotImplementedError

    def validate(self) -> Tensor:
        """The loss (members,) by which each member's best parameters are picked."""
        raise NotImplementedError

    def note_validation(self, loss: Tensor, best_loss: Tensor, progress: float) -> bool:
        """Hear the members' latest and best losses at this share of the steps. True stops."""
        return False

    def parameter_groups(self) -> list[dict[str, Any]]:
        """For AdamW. A group with no `lr` has the plan's, times its `lr_scale` if it has one."""
        raise NotImplementedError

    def fault_in_data(self) -> str | None:
        """What in the data explains a loss that is not finite, if anything."""
        return None


def member_batches(rows: Tensor, plan: Plan, seed: int, start: int) -> Iterator[Tensor]:
    """This process's indices (members, B) for each step, from each member's rows (members, n)."""
    members, count = rows.shape
    first, done = divmod(start, plan.steps_an_epoch)
    # The last batch wraps around, so that all have the same size.
    places = torch.arange(plan.steps_an_epoch * plan.batch_size, device="cpu") % count
    places = places.view(-1, plan.batch_size)[:, _distributed.rank() :: _distributed.world_size()]
    for epoch in itertools.count(first):
        generator = torch.Generator().manual_seed(seed_from(seed, Part.ORDER, epoch))
        orders = [torch.randperm(count, generator=generator, device="cpu") for _ in range(members)]
        order = move(torch.stack(orders)[:, places.flatten()], rows.device)
        yield from rows.gather(1, order).split(places.shape[1], 1)[done if epoch == first else 0 :]
