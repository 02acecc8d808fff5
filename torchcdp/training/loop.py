"""The optimisation loop, which serves the default ensemble and a user's own network alike."""

import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcdp import _distributed
from torchcdp.nn.constants import Constant
from torchcdp.training.checkpoint import Checkpoint
from torchcdp.training.settings import Settings

_ROUNDS = 20  # validation and a checkpoint end each round
_MAX_ROUND = 1000  # steps
_WARM_UP = 0.05


@dataclass(frozen=True)
class Plan:
    steps: int
    batch_size: int
    lr: float

    def adjusted(self, settings: Settings, rows: int) -> "Plan":
        """Apply the user's settings, for `rows` rows to train on."""
        size = min(settings.batch_size or self.batch_size, rows)
        size = math.ceil(size / _distributed.world_size()) * _distributed.world_size()
        steps = settings.epochs * math.ceil(rows / size) if settings.epochs else self.steps
        return replace(self, steps=steps, batch_size=size, lr=settings.lr or self.lr)


class Task(nn.Module):
    """One or more members to train, each on its own rows of the data `x`.

    With several members, every parameter has them as its first axis.
    """

    x: Tensor
    fit_rows: Tensor  # (members, n)
    held_rows: Tensor  # (members, m)
    plan: Plan
    max_gradient_norm: float | None = None
    may_skip_parameters = False
    needs_finite_x = False

    def forward(self, rows: Tensor) -> Tensor:
        """The training loss, for row indices (members, B)."""
        raise NotImplementedError

    def validate(self) -> Tensor:
        """The loss (members,) by which each member's best weights are picked."""
        raise NotImplementedError

    def parameter_groups(self) -> list[dict[str, Any]]:
        raise NotImplementedError


def seed_from(*numbers: int) -> int:
    """A seed for one part of a fit, so that resuming needs no saved random state."""
    return int(np.random.SeedSequence([n % 2**64 for n in numbers]).generate_state(1)[0])


def train(task: Task, seed: int, progress: bool | None, checkpoint: Checkpoint | None) -> Tensor:
    """Leave each member with its best averaged weights, and return their losses (members,)."""
    from tqdm.auto import tqdm

    run, steps = _Run(task, seed), task.plan.steps
    if checkpoint is not None and (saved := checkpoint.read()) is not None:
        run.restore(saved)
    stride = min(math.ceil(steps / _ROUNDS), _MAX_ROUND)
    hidden = True if _distributed.rank() > 0 else None if progress is None else not progress
    with tqdm(desc="fit", total=steps, initial=run.step, unit="step", disable=hidden) as bar:
        # Stop early once half of the schedule has brought no gain.
        while run.step < steps and run.step - run.best_step <= max(steps / 2, stride):
            _seed_device(seed_from(seed, 1, run.step, _distributed.rank()), run.device)
            task.train()
            for _ in range(min(stride, steps - run.step)):
                run.advance()
                bar.update()
            bar.set_postfix(validation=f"{run.validate():.4f}", refresh=False)
            if checkpoint is not None:
                checkpoint.write(run.state())
        bar.total = bar.n
    _copy(run.live, run.best)
    return run.best_loss


class _Run:
    """The changing state of a fit."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.seed, self.step, self.best_step = task, seed, 0, 0
        self.parameters = [p for p in task.parameters() if p.requires_grad]
        self.device = self.parameters[0].device
        self.model: nn.Module = task
        if _distributed.world_size() > 1:
            self.model = nn.parallel.DistributedDataParallel(
                task, find_unused_parameters=task.may_skip_parameters
            )
        self.optimizer = torch.optim.AdamW(
            task.parameter_groups(),
            betas=(0.9, 0.98),
            fused=self.device.type in ("cpu", "cuda") or None,
        )
        # Buffers count too: batch normalisation's statistics must match the weights.
        parts = (part for part in task.modules() if not isinstance(part, Constant))
        buffers = [t for part in parts for t in part.buffers(recurse=False)]
        self.live = [t.detach() for t in (*self.parameters, *buffers) if t.is_floating_point()]
        self.average = [t.clone() for t in self.live]
        self.best = [t.clone() for t in self.live]
        self.best_loss = torch.full((len(task.fit_rows),), math.inf, device=self.device)
        self._epoch, self._order = -1, task.fit_rows

    def _batch(self) -> Tensor:
        rows, size = self.task.fit_rows, self.task.plan.batch_size
        epoch, batch = divmod(self.step, math.ceil(rows.shape[1] / size))
        if epoch != self._epoch:
            generator = torch.Generator().manual_seed(seed_from(self.seed, 2, epoch))
            order = [own[torch.randperm(len(own), generator=generator)] for own in rows]
            self._epoch, self._order = epoch, torch.stack(order)
        # The last batch wraps around, so that all have the same size.
        places = torch.arange(batch * size, (batch + 1) * size) % rows.shape[1]
        return self._order[:, places[_distributed.rank() :: _distributed.world_size()]]

    def advance(self) -> None:
        plan = self.task.plan
        done = (self.step + 0.5) / plan.steps
        for group in self.optimizer.param_groups:
            group["lr"] = plan.lr * min(1, done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2
        self.optimizer.zero_grad()
        loss = self.model(self._batch())
        loss.backward()
        # Unlike the loss, the gradient is the same on every process, so all stop together.
        norm = nn.utils.get_total_norm([p.grad for p in self.parameters if p.grad is not None])
        if not norm.isfinite():
            self._fail("gradient" if loss.isfinite() else "loss")
        if self.task.max_gradient_norm:
            nn.utils.clip_grads_with_norm_(self.parameters, self.task.max_gradient_norm, norm)
        self.optimizer.step()
        self.step += 1
        torch._foreach_lerp_(
            self.average, self.live, max(20 / max(plan.steps, 20), 4 / (3 + self.step))
        )

    @torch.no_grad()
    def validate(self) -> float:
        """Try the averaged weights on held-out rows, and keep them where they are the best yet."""
        _agree(self.average)
        current = [t.clone() for t in self.live]
        _copy(self.live, self.average)
        loss = self.task.eval().validate().float()
        _copy(self.live, current)
        _agree([loss])
        if not loss.isfinite().all():
            self._fail("validation loss")
        better = loss < self.best_loss
        if better.any():
            self.best_step, self.best_loss = self.step, loss.minimum(self.best_loss)
            members = better if len(better) > 1 else ...
            for best, average in zip(self.best, self.average, strict=True):
                best[members] = average[members]
        return float(loss.min())

    def _fail(self, what: str) -> NoReturn:
        x = self.task.x
        bad_rows = (~x.isfinite()).reshape(len(x), -1).any(1).nonzero()
        if self.task.needs_finite_x and len(bad_rows):
            cause = f"row {int(bad_rows[0])} of x holds NaN or infinity, and net passes it on"
        elif self.step == 0:
            cause = (
                "net gives it before any update, so look in net for a division by zero, "
                "a log or root of zero or less, or an overflow from unscaled x"
            )
        else:
            cause = (
                "training diverged, or net is undefined on some rows; "
                f"try an lr below {self.task.plan.lr:g}"
            )
        raise FloatingPointError(f"the {what} is not finite at step {self.step + 1}: {cause}")

    def state(self) -> dict[str, Tensor]:
        state = {"steps": torch.tensor([self.step, self.best_step]), "best_loss": self.best_loss}
        state |= {f"task.{name}": t for name, t in self.task.state_dict().items()}
        for kind, tensors in (("average", self.average), ("best", self.best)):
            state |= {f"{kind}.{i}": t for i, t in enumerate(tensors)}
        for i, moments in self.optimizer.state_dict()["state"].items():
            state |= {f"adam.{i}.{name}": t for name, t in moments.items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        self.step, self.best_step = state["steps"].tolist()
        self.best_loss = state["best_loss"].to(self.device)
        own = {name[5:]: t for name, t in state.items() if name.startswith("task.")}
        self.task.load_state_dict(own)
        for kind, tensors in (("average", self.average), ("best", self.best)):
            _copy(tensors, [state[f"{kind}.{i}"] for i in range(len(tensors))])
        adam = self.optimizer.state_dict()
        for key, tensor in state.items():
            if key.startswith("adam."):
                _, i, name = key.split(".")
                adam["state"].setdefault(int(i), {})[name] = tensor
        self.optimizer.load_state_dict(adam)


def _copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def _agree(tensors: list[Tensor]) -> None:
    """Give every process the first one's values."""
    if _distributed.world_size() > 1:
        for tensor in tensors:
            dist.broadcast(tensor, 0)


def _seed_device(seed: int, device: torch.device) -> None:
    # torch.manual_seed would also reseed GPUs that this fit does not use or restore.
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)
