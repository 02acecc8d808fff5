"""`fit`: check the data, set up the task, run the loop."""

import copy
import hashlib
from dataclasses import asdict
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchcdp import _distributed
from torchcdp.inputs.checks import as_target, check_lengths
from torchcdp.nn.forecaster import Forecaster, as_table, is_frame
from torchcdp.training.checkpoint import Checkpoint
from torchcdp.training.ensemble import EnsembleTask
from torchcdp.training.loop import Task, seed_from, train
from torchcdp.training.settings import Settings
from torchcdp.training.user_network import UserNetworkTask


class Holdout(NamedTuple):
    """Grids (m, n) and labels (m,) of training rows, from weights that were not fitted on them."""

    grid: Tensor
    y: Tensor


def fit(
    forecaster: Forecaster,
    x: Any,
    y: Any = None,
    *,
    seed: int = 0,
    device: torch.device | str = "cpu",
    settings: Settings | None = None,
) -> Holdout:
    """Train in place, on x and y or on a DataLoader of (x, y) batches.

    The default network is built anew, while a user's own goes on from its weights.
    Under a process group every process passes the same data, and ends with the same weights.
    """
    settings, device = settings or Settings(), torch.device(device)
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise ValueError(f"seed must be a whole number, got {seed!r}")
    seed = int(seed)
    if not forecaster.is_default and not any(p.requires_grad for p in forecaster.parameters()):
        raise ValueError("net has no parameters to train; skip fit and call calibrate")

    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed_from(seed))
        if isinstance(x, DataLoader):
            x, y = _read_loader(x, y)
            torch.default_generator.manual_seed(seed_from(seed))  # reading drew from it
        y = as_target(y)
        if len(y) < 2:
            raise ValueError(f"fit needs at least 2 rows, got {len(y)}")
        if forecaster.is_default:
            holdout = _fit_default(forecaster, x, y, seed, device, settings)
        else:
            holdout = _fit_own(forecaster, x, y, seed, device, settings)
    forecaster.eval().zero_grad()
    return holdout


def _fit_default(
    forecaster: Forecaster, x: Any, y: Tensor, seed: int, device: torch.device, settings: Settings
) -> Holdout:
    encoding = None
    if is_frame(x):
        from torchcdp.inputs.encoding import Encoding

        check_lengths(len(x), len(y), "y")
        encoding = Encoding.infer(x)
        x = encoding(x)
    x = as_table(x).detach()
    check_lengths(len(x), len(y), "y")
    categories = encoding.categories if encoding else [0] * x.shape[1]
    task = EnsembleTask(x, y, categories, device, settings)
    net, grid, held = task.choose(_train(task, y, seed, settings))
    # Only now, so that a failed fit leaves the forecaster as it was.
    forecaster.net, forecaster.encoding = net, encoding
    forecaster.to(device)
    return Holdout(grid, held)


def _fit_own(
    forecaster: Forecaster, x: Any, y: Tensor, seed: int, device: torch.device, settings: Settings
) -> Holdout:
    # Weights change in place, so a failure or an interrupt has to put them back.
    before = copy.deepcopy(forecaster.state_dict())
    try:
        forecaster.encoding = None
        forecaster.remember_columns(x)
        x = forecaster.encode(x).detach()
        check_lengths(len(x), len(y), "y")
        task = UserNetworkTask(forecaster, x, y, device, settings)
        _train(task, y, seed, settings)
    except BaseException:
        forecaster.load_state_dict(before)
        raise
    return Holdout(*task.eval().held_out())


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


def _read_loader(loader: DataLoader, y: Any) -> tuple[Tensor, Tensor]:
    if y is not None:
        raise TypeError("y must be left out when x is a DataLoader, whose batches hold the labels")
    features, labels = [], []
    for batch in loader:
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            got = f"{len(batch)} items" if isinstance(batch, tuple | list) else type(batch).__name__
            raise TypeError(f"the DataLoader must yield (x, y) pairs, got {got}")
        # Copies free the workers' shared memory, each piece of which holds a file open.
        features.append(torch.as_tensor(batch[0]).clone())
        labels.append(as_target(batch[1]).clone())
    if not features:
        raise ValueError("fit needs at least 2 rows, but the DataLoader is empty")
    return torch.cat(features), torch.cat(labels)
