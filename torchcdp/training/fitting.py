"""`fit`: check the data, set up the task, run the loop."""

import copy
import hashlib
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.conformal.support import LabelSummary
from torchcdp.inputs.checks import as_real
from torchcdp.inputs.devices import move
from torchcdp.inputs.stream import Stream
from torchcdp.nn.forecaster import Forecaster
from torchcdp.training.checkpoint import Checkpoint
from torchcdp.training.ensemble import EnsembleTask
from torchcdp.training.loop import Task, seed_from, train
from torchcdp.training.settings import Settings
from torchcdp.training.user_network import UserNetworkTask


class Fitted(NamedTuple):
    """A trained network, with grids and labels of rows that it was not fitted on."""

    forecaster: Forecaster
    grid: Tensor
    y: Tensor
    summaries: list[LabelSummary]  # Of each output's training labels, held out or not.
    history: list[dict[str, float]]


def fit(forecaster: Forecaster, stream: Stream, seed: int, settings: Settings) -> Fitted:
    """Train on a labelled stream.

    The default network is built anew, while a user's own goes on from its parameters.
    Under a process group every process passes the same data, and ends with the same network.
    """
    device = stream.device
    if not forecaster.is_default and not any(p.requires_grad for p in forecaster.parameters()):
        # Nothing to train, so every row can serve for validation.
        grid, y = stream.map(lambda batch: (forecaster.infer(batch.x), batch.y))
        if not len(y):
            raise ValueError("fit needs at least one row, got none")
        return Fitted(forecaster, move(grid, device), move(y, device), _summaries(y), [])

    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed_from(seed))
        if forecaster.is_default:
            stream = stream.feeding(Forecaster(None), stream.schema)
        x, y, *_ = stream.collect()
        torch.default_generator.manual_seed(seed_from(seed))  # reading drew from it
        if len(y) < 2:
            raise ValueError(f"fit needs at least 2 rows, got {len(y)}")
        if forecaster.is_default:
            encoding = stream.schema.encoding
            categories = encoding.categories if encoding else [0] * x.shape[1]
            task = EnsembleTask(x.detach(), y, categories, device, settings)
            net, grid, held = task.choose(_train(task, y, seed, settings))
            forecaster = Forecaster.around_default(net).to(device)
        else:
            grid, held = _fit_own(forecaster, x.detach(), y, seed, device, settings)
    forecaster.eval().zero_grad()
    forecaster.grid_shape = list(grid.shape[1:])
    return Fitted(forecaster, as_real(grid, "quantiles"), held, _summaries(y), [])


def _summaries(y: Tensor) -> list[LabelSummary]:
    return [LabelSummary.of(labels) for labels in y.reshape(len(y), -1).T]


def _fit_own(
    forecaster: Forecaster, x: Any, y: Tensor, seed: int, device: torch.device, settings: Settings
) -> tuple[Tensor, Tensor]:
    # Parameters change in place, so a failure or an interrupt has to put them back.
    before = copy.deepcopy(forecaster.state_dict())
    try:
        task = UserNetworkTask(forecaster, x, y, device, settings)
        _train(task, y, seed, settings)
    except BaseException:
        forecaster.load_state_dict(before)
        raise
    return task.eval().held_out()


def _train(task: Task, y: Tensor, seed: int, settings: Settings) -> Tensor:
    if settings.checkpoint is None and _distributed.world_size() == 1:
        return train(task, seed, settings.progress, None)
    shapes = str([(name, tuple(p.shape)) for name, p in task.named_parameters()])
    identity = {
        "data": _digest(task.x, y),
        "seed": seed,
        "network": hashlib.sha256(shapes.encode()).hexdigest(),
        **asdict(task.plan),
    }
    everyone = _distributed.gather_objects(identity)
    if differing := [key for key in identity if any(o[key] != identity[key] for o in everyone)]:
        raise ValueError(
            f"the processes differ in {', '.join(differing)}; each must pass fit the same full "
            "data and settings, which fit then shards"
        )
    checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, identity)
    losses = train(task, seed, settings.progress, checkpoint)
    if checkpoint is not None:
        checkpoint.remove()
    return losses


def _digest(*tensors: Tensor) -> str:
    state = hashlib.sha256()
    for tensor in tensors:
        state.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        state.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return state.hexdigest()
