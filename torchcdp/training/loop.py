"""The optimisation loop, which serves the default ensemble and a user's own network alike."""

import hashlib
import math
import re
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchcdp import _distributed
from torchcdp.storage.checksums import checksums
from torchcdp.training.averages import Averages, broadcast
from torchcdp.training.checkpoint import Checkpoint
from torchcdp.training.epochs.seeds import Part, reseed
from torchcdp.training.optimization import Updater
from torchcdp.training.reporting import Reporter
from torchcdp.training.settings import Settings
from torchcdp.training.task import Task

_LONGEST_ROUND = 1000  # steps


class Run:
    """One fit of a task. Afterwards each member has its best averaged parameters."""

    def __init__(self, task: Task, seed: int, settings: Settings) -> None:
        self.task, self.seed, self.settings = task, seed, settings
        self._accumulate = settings.accumulate or 1
        self.steps = math.ceil(task.plan.steps / self._accumulate)  # updates of the parameters
        self._epoch = task.plan.steps_an_epoch / self._accumulate
        self.updater = Updater(task, self.steps, settings)
        self.device, self.step, self.stopped = self.updater.device, 0, False
        self.history: list[dict[str, float]] = []
        self._loss_sum = torch.zeros((), device=self.device)  # since the last validation
        self._round = min(math.ceil(self.steps / task.rounds), _LONGEST_ROUND)
        self._validate_every = self._round
        if settings.epochs and self._epoch <= _LONGEST_ROUND:
            self._validate_every = math.ceil(self._epoch)

    def train(self, data: Any) -> Tensor:
        """Return each member's best validation loss. `data` is JSON that tells data sets apart."""
        identity, steps = self._identity(data), self.steps
        model = self._for_processes()
        checkpoint = self._checkpoint(identity)
        self.averages = Averages(self.task, steps)
        if checkpoint is not None and (saved := checkpoint.read()) is not None:
            self._restore(saved)
        with Reporter(self.settings, steps, self.step) as reporter:
            if self.stopped:
                for entry in self.history:
                    reporter.log(entry)
            else:
                batches = self.task.batches(self.seed, self.step * self._accumulate)
            while not self.stopped:
                pause = min(steps, *(self._next(n) for n in (self._round, self._validate_every)))
                reseed(self.seed, Part.STEPS, self.step, _distributed.rank(), device=self.device)
                self.task.train()
                while self.step < pause:
                    self._advance(model, batches)
                    reporter.bar.update()
                if not _mean_over_processes(self._loss_sum).isfinite():
                    self._fail("loss", self.step)
                if self.step % self._validate_every == 0 or self.step == steps:
                    self._validate(reporter)
                if checkpoint is not None and (self.stopped or self.step % self._round == 0):
                    checkpoint.write(self._state())
        if checkpoint is not None and not self.settings.keep_checkpoint:
            checkpoint.remove()
        self.averages.use_best()
        return self.averages.best_loss

    def _next(self, period: int) -> int:
        return (self.step // period + 1) * period

    def _advance(self, model: nn.Module, batches: Iterator[Any]) -> None:
        self.updater.zero_grad()
        loss = self._backward(model, next(batches), last=self._accumulate == 1)
        for count in range(2, self._accumulate + 1):
            loss = loss + self._backward(model, next(batches), last=count == self._accumulate)
        # Unlike the loss, the gradient is the same on every process, so all stop together.
        if self.step == 0 and not self.updater.gradient_is_finite():
            self._fail("gradient" if loss.isfinite() else "loss", 0)
        self._lr = self.updater.lr
        self.updater.step()
        self._loss_sum += loss
        self.step += 1
        if self.step % self.task.average_every == 0:
            self.averages.update(self.step)

    def _backward(self, model: nn.Module, batch: Any, last: bool) -> Tensor:
        """Add one batch's gradient. Processes exchange theirs only with an update's last batch."""
        waits = isinstance(model, DistributedDataParallel) and not last
        with model.no_sync() if waits else nullcontext():  # type: ignore[operator]
            with self.updater.autocast():
                loss = model(batch)
            loss = loss if self._accumulate == 1 else loss / self._accumulate
            self.updater.backward(loss)
        return loss.detach().float()

    def _validate(self, reporter: Reporter) -> None:
        """Try the averaged parameters on held-out rows, report, and decide whether to go on."""
        self.averages.update(self.step)
        with torch.no_grad(), self.averages.in_use(), self.updater.autocast():
            loss = self.task.eval().validate().float()
        broadcast([loss])
        if not loss.isfinite().all():
            self._fail("validation loss", self.step)
        self.averages.keep_if_best(loss)
        done = self.task.note_validation(loss, self.averages.best_loss, self.step / self.steps)
        steps = self.step - (self.history[-1]["step"] if self.history else 0)
        entry = {
            "epoch": self.step / self._epoch,
            "step": self.step,
            "loss": float(_mean_over_processes(self._loss_sum)) / steps,
            "validation_loss": float(loss.min()),
            "lr": self._lr,
        }
        self.history.append(entry)
        self._loss_sum.zero_()
        self.updater.note_validation(entry["validation_loss"])
        reporter.log(entry)
        asked = any(_distributed.gather_objects(reporter.call_back(entry), self.device))
        # Stop early once half of the schedule has brought no gain.
        stale = self.step - self.averages.best_step > max(self.steps / 2, self._validate_every)
        self.stopped = asked or done or stale or self.step == self.steps

    def _fail(self, what: str, step: int) -> NoReturn:
        faults = _distributed.gather_objects(self.task.fault_in_data(), self.device)
        if (cause := next(filter(None, faults), None)) is None and step == 0:
            cause = (
                "net gives it before any update, so look in net for a division by zero, "
                "a log or root of zero or less, or an overflow from unscaled x"
            )
        elif cause is None:
            cause = (
                "training diverged, or net is undefined on some rows; "
                f"try an lr below {self.updater.peak_lr:g}"
            )
        raise FloatingPointError(f"the {what} is not finite by step {max(step, 1)}: {cause}")

    def _for_processes(self) -> nn.Module:
        wrapped = any(isinstance(part, DistributedDataParallel) for part in self.task.modules())
        if _distributed.world_size() == 1 or wrapped:
            return self.task
        return DistributedDataParallel(
            self.task, find_unused_parameters=self.task.may_skip_parameters
        )

    def _identity(self, data: Any) -> dict[str, Any]:
        """Check that all processes run the same fit, and name it for its checkpoint."""
        settings = self.settings
        if settings.checkpoint is None and _distributed.world_size() == 1:
            return {}
        shapes = [
            (name, tuple(p.shape), p.requires_grad) for name, p in self.task.named_parameters()
        ]
        texts = {"network": f"{self.task!r} {shapes}", **self.updater.describe()}
        identity = {"data": data, "seed": self.seed, **asdict(self.task.plan)}
        for name in ("epochs", "weight_decay", "precision", "effort", "width", "members"):
            identity[name] = getattr(settings, name)
        identity["accumulate"] = settings.accumulate
        for name, text in texts.items():
            # An object's address changes from run to run.
            identity[name] = hashlib.sha256(re.sub(r" at 0x\w+", "", text).encode()).hexdigest()
        everyone = _distributed.gather_objects(identity, self.device)
        if differing := [key for key in identity if any(o[key] != identity[key] for o in everyone)]:
            raise ValueError(
                f"the processes differ in {', '.join(differing)}; each must pass fit the same "
                "data and settings"
            )
        return identity

    def _checkpoint(self, identity: dict[str, Any]) -> Checkpoint | None:
        if self.settings.checkpoint is None:
            return None
        # The file leaves frozen parameters out, so they must be the same when it is read.
        if frozen := list(self._frozen().values()):
            identity = identity | {"frozen parameters": sum(checksums(frozen))}
        return Checkpoint(self.settings.checkpoint, identity, self.device)

    def _frozen(self) -> dict[str, Tensor]:
        parameters = self.task.named_parameters(remove_duplicate=False)
        return {name: parameter for name, parameter in parameters if not parameter.requires_grad}

    def _state(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).state_dict() for name in ("updater", "averages")}
        task, frozen = self.task.state_dict(), self._frozen()
        parts["task"] = {name: value for name, value in task.items() if name not in frozen}
        loss_sum = _mean_over_processes(self._loss_sum)
        return parts | {
            "step": self.step,
            "stopped": self.stopped,
            "history": self.history,
            "loss_sum": loss_sum,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.task.load_state_dict(state["task"], strict=False)
        for name in ("updater", "averages"):
            getattr(self, name).load_state_dict(state[name])
        self.step, self.stopped, self.history = state["step"], state["stopped"], state["history"]
        self._loss_sum.copy_(state["loss_sum"])


def _mean_over_processes(value: Tensor) -> Tensor:
    if (processes := _distributed.world_size()) > 1:
        value = value / processes
        dist.all_reduce(value)
    return value
