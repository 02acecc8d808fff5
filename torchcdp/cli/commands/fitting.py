"""Fitting from the config, with a checkpoint that outlasts the fit until its results are safe."""

import hashlib
import json
import shutil
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock
from omegaconf import DictConfig, OmegaConf

from torchcdp.cli.arguments import for_shell
from torchcdp.cli.data.rows import LabelledRows, TrainingSource
from torchcdp.cli.models import Model, build

_CHECKPOINT = "checkpoint.safetensors"
_SHARED = ".torchcdp-checkpoints"  # For the networks of a sweep, or of cross-conformal's folds.

# The settings that act after training. Jobs that differ only in these have the same network.
_AFTER_TRAINING = {
    "model": ("k", "alpha", "objective", "backend", "bounds", "step", "joint", "check_shift"),
    "trainer": ("progress",),
    "split": ("online_step",),
}


def fit(
    model: Model, rows: LabelledRows | TrainingSource, cfg: DictConfig, sweep: Path | None
) -> None:
    """Train, resume, or restore the network that another job of the `sweep` folder has trained."""
    folder = Path(cfg.output_dir)
    checkpoint = folder / _CHECKPOINT
    if sweep is not None or not model.needs_calibration:
        checkpoint = (sweep or folder) / _SHARED / f"{_network_key(model, cfg)}.safetensors"
        checkpoint.parent.mkdir(exist_ok=True)

    settings = build(cfg.trainer)
    settings |= {"sample_weight": rows.role("weight"), "subjects": rows.role("by")}
    if isinstance(rows, TrainingSource) and rows.validation is not None:
        settings["validation"] = rows.validation
    if isinstance(tensorboard := settings.get("tensorboard"), bool):
        settings["tensorboard"] = folder / "tensorboard" if tensorboard else None
    settings = {key: value for key, value in settings.items() if value is not None}
    settings |= {"checkpoint": checkpoint, "keep_checkpoint": True}
    # Of the parallel jobs that share a network, one trains while the others wait for it.
    lock = nullcontext() if sweep is None else FileLock(checkpoint.with_suffix(".lock"))
    with lock, rows.numbered():
        model.fit(*rows.labelled, **settings)


def how_to_resume(folder: Path) -> str:
    """What an interrupted run or sweep has left in its `folder`, and how to go on from there."""
    own, shared = folder / _CHECKPOINT, folder / _SHARED
    if not own.exists() and not any(shared.glob("*.safetensors")):
        return "no checkpoint had been written, so there is nothing to resume"
    kept = f"the checkpoint is {own}" if own.exists() else f"the checkpoints are in {shared}"
    return f"{kept}. To resume, repeat the command with: {for_shell(f'output_dir={folder}')}"


def remove_checkpoints(folder: Path, own: bool) -> None:
    """Clear up after a run or a sweep. `own` says that a model trained with the folder's own."""
    shutil.rmtree(folder / _SHARED, ignore_errors=True)
    if own:
        (folder / _CHECKPOINT).unlink(missing_ok=True)


def _network_key(model: Model, cfg: DictConfig) -> str:
    settings: Any = OmegaConf.to_container(cfg, resolve=True)
    del settings["output_dir"], settings["baselines"]
    for section, keys in _AFTER_TRAINING.items():
        settings[section] = {k: v for k, v in settings[section].items() if k not in keys}
    text = json.dumps([type(model).__name__, settings], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
