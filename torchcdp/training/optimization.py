"""One update of the parameters: the precision, the optimizer and the schedule."""

import inspect
import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from torchcdp.training.settings import Settings
from torchcdp.training.task import Task

_WARM_UP = 0.05  # of the steps


class Updater:
    """Updates a task's parameters from a loss, and never waits for the device."""

    def __init__(self, task: Task, steps: int, settings: Settings) -> None:
        self.parameters = [p for p in task.parameters() if p.requires_grad]
        self.device, self._max_norm = self.parameters[0].device, task.max_gradient_norm
        self.dtype = getattr(torch, settings.precision or "float32")
        self.optimizer = _optimizer(task, self.parameters, settings)
        self.peak_lr = self.lr
        self.scheduler = _scheduler(self.optimizer, steps, settings)
        self._on_plateau = isinstance(self.scheduler, ReduceLROnPlateau)
        # float16 gradients underflow unless the loss is scaled up.
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=self.dtype == torch.float16)

    @property
    def lr(self) -> float:
        return float(self.optimizer.param_groups[0]["lr"])

    def autocast(self) -> Any:
        if self.dtype == torch.float32:
            return nullcontext()
        # Inside a user's autocast, the cache would keep the first step's parameters for ever.
        return torch.autocast(self.device.type, self.dtype, cache_enabled=False)

    def zero_grad(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    def backward(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()

    def gradient_is_finite(self) -> bool:
        """This waits for the device. A scaled gradient may overflow, and its step is skipped."""
        gradients = [p.grad for p in self.parameters if p.grad is not None and not p.grad.is_sparse]
        return self.scaler.is_enabled() or bool(nn.utils.get_total_norm(gradients).isfinite())

    def step(self) -> None:
        if self._max_norm:
            self.scaler.unscale_(self.optimizer)
            dense = [p for p in self.parameters if p.grad is not None and not p.grad.is_sparse]
            nn.utils.clip_grad_norm_(dense, self._max_norm)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        if not self._on_plateau:
            self.scheduler.step()

    def note_validation(self, loss: float) -> None:
        if self._on_plateau:
            self.scheduler.step(loss)  # type: ignore[arg-type]

    def describe(self) -> dict[str, str]:
        """The optimizer and the schedule before the first step, to tell fits apart."""
        groups = [
            {**group, "params": len(group["params"])} for group in self.optimizer.param_groups
        ]
        return {
            "optimizer": f"{type(self.optimizer).__name__} {groups}",
            "scheduler": f"{type(self.scheduler).__name__} {self.scheduler.state_dict()}",
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            name: getattr(self, name).state_dict() for name in ("optimizer", "scheduler", "scaler")
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in state.items():
            getattr(self, name).load_state_dict(part)


def _optimizer(task: Task, parameters: list[nn.Parameter], settings: Settings) -> Optimizer:
    if settings.optimizer is None:
        groups = task.parameter_groups()
        for group in groups:
            group.setdefault("lr", task.plan.lr * group.pop("lr_scale", 1.0))
            if settings.weight_decay is not None and group["weight_decay"]:
                group["weight_decay"] = settings.weight_decay
        fused = parameters[0].device.type in ("cpu", "cuda") or None
        return torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=fused)

    optimizer = settings.optimizer
    if not isinstance(optimizer, Optimizer):
        optimizer = optimizer(parameters)
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must make a torch optimizer, got {type(optimizer).__name__}")
    if set(parameters).isdisjoint(p for group in optimizer.param_groups for p in group["params"]):
        raise ValueError(
            "optimizer holds none of the network's parameters; pass a function that makes it "
            "from them, such as functools.partial(torch.optim.SGD, lr=0.1)"
        )
    for name in ("lr", "weight_decay"):
        if (value := getattr(settings, name)) is not None:
            if name not in optimizer.defaults or isinstance(settings.scheduler, LRScheduler):
                raise ValueError(f"{name} cannot be set on this optimizer; build it with its own")
            for group in optimizer.param_groups:
                group[name] = value
                if name == "lr":
                    group.pop("initial_lr", None)  # left by an earlier schedule
    return optimizer


def _scheduler(optimizer: Optimizer, steps: int, settings: Settings) -> LRScheduler:
    if (scheduler := settings.scheduler) is None:

        def warm_up_and_cosine(step: int) -> float:
            done = min((step + 0.5) / steps, 1)
            return min(1, done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2

        return LambdaLR(optimizer, warm_up_and_cosine)
    if isinstance(scheduler, LRScheduler):
        return scheduler
    takes = inspect.signature(scheduler).parameters
    unset = {name for name, it in takes.items() if it.default is None or it.default is it.empty}
    # OneCycleLR may be told its length as epochs instead.
    wanted = set() if "epochs" in takes.keys() - unset else {"steps", "total_steps", "T_max"}
    scheduler = scheduler(optimizer, **dict.fromkeys(unset & wanted, steps))
    if not isinstance(scheduler, LRScheduler):
        raise TypeError(f"scheduler must make a torch scheduler, got {type(scheduler).__name__}")
    return scheduler
