"""The moving average of a task's parameters, and each member's best average so far."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcdp import _distributed
from torchcdp.nn.constants import Constant
from torchcdp.nn.losses import widened
from torchcdp.training.snapshot import Snapshot, copy_values
from torchcdp.training.task import Task

_MEMORY = 1 / 20  # the share of all steps that the average spans


class Averages:
    """torch's AveragedModel would copy the whole task, data and frozen layers included."""

    def __init__(self, task: Task, steps: int) -> None:
        # Buffers count too: batch normalisation's statistics must match the parameters.
        parts = (part for part in task.modules() if not isinstance(part, Constant))
        self._buffers = [
            (p, name)
            for p in parts
            for name, t in p.named_buffers(recurse=False)
            if t.is_floating_point() and name not in p._non_persistent_buffers_set
        ]
        self._parameters = [p.detach() for p in task.parameters() if p.requires_grad]
        self._steps = steps
        self.moving = [widened(tensor).clone() for tensor in self._live()]
        self.best = Snapshot(self.moving)
        self.best_loss = torch.tensor(math.inf, device=self.moving[0].device)  # then (members,)
        self.step = self.best_step = 0

    def update(self, step: int) -> None:
        """Take in the parameters as they are after `step` steps."""
        # At first the average is shorter, so as to forget the untrained parameters.
        rate = max(min(1 / (_MEMORY * self._steps), 1), 4 / (3 + step))
        live = [widened(tensor) for tensor in self._live()]
        torch._foreach_lerp_(self.moving, live, 1 - (1 - rate) ** (step - self.step))
        self.step = step

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Inside, the task has the first process's average."""
        broadcast(self.moving)
        current = Snapshot(self._live())
        copy_values(self._live(), self.moving)
        yield
        copy_values(self._live(), current)

    def keep_if_best(self, loss: Tensor) -> None:
        """Keep the average of each member whose loss (members,) is its lowest yet."""
        better = loss < self.best_loss
        if better.any():
            self.best_step, self.best_loss = self.step, loss.minimum(self.best_loss)
            kept = self.moving
            if len(better) > 1:
                kept = [best.to(better.device) for best in self.best]
                for best, moving in zip(kept, self.moving, strict=True):
                    best[better] = moving[better]
            self.best.save(kept)

    def use_best(self) -> None:
        copy_values(self._live(), self.best)

    def state_dict(self) -> dict[str, Any]:
        names = "moving", "best_loss", "step", "best_step"
        return {name: getattr(self, name) for name in names} | {"best": list(self.best)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        copy_values(self.moving, state["best"])  # by which they reach the right device
        self.best.save(self.moving)
        copy_values(self.moving, state["moving"])
        self.best_loss = state["best_loss"].to(self.best_loss.device)
        self.step, self.best_step = state["step"], state["best_step"]

    def _live(self) -> list[Tensor]:
        # Buffers are looked up each time, since a module may replace one in place of changing it.
        return self._parameters + [part._buffers[name].detach() for part, name in self._buffers]  # type: ignore[union-attr]


def broadcast(tensors: list[Tensor]) -> None:
    """Give every process the first one's values."""
    if _distributed.world_size() > 1:
        for tensor in tensors:
            dist.broadcast(tensor, 0)
