"""`torchcdp-train`: fit, calibrate, compare with baselines, and write the results."""

import math
import os
import random
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchcdp._distributed import gather_objects, rank
from torchcdp.baselines import SUPERVISED
from torchcdp.cli import processes
from torchcdp.cli.arguments import names
from torchcdp.cli.commands.fitting import fit, how_to_resume, remove_checkpoints
from torchcdp.cli.commands.running import require, run_command, sweep_folder
from torchcdp.cli.commands.sweep import summarized
from torchcdp.cli.console import optional_picture, plain_errors, say
from torchcdp.cli.data.images import with_full_paths
from torchcdp.cli.data.rows import LabelledRows, Parts
from torchcdp.cli.data.splitting import Splitter, with_duplicates
from torchcdp.cli.data.torch_data import torch_parts
from torchcdp.cli.models import Model, build, build_model, feature_types
from torchcdp.cli.reporting.figures import Figures, measure
from torchcdp.cli.reporting.folders import RUN_FILES, check_replaceable, replacing
from torchcdp.cli.reporting.outputs import predictions, write_json
from torchcdp.cli.reporting.printout import printout
from torchcdp.cli.reporting.report import draw_report
from torchcdp.cli.reporting.trial import Trial, run_trial
from torchcdp.inputs.checks import check_choice
from torchcdp.inputs.notices import DataWarning
from torchcdp.model import ConformalRegressor
from torchcdp.tables.writing import write_table

# The settings that name a column, under the argument that `data._target_` takes them as.
_ROLES = {"time": "split.time", "by": "split.by", "weight": "trainer.sample_weight"}
_DEFAULT_K = 4  # For data other than a table's.


def main() -> None:
    """Run one job, or with `-m` a sweep, from the command line."""
    with plain_errors(), summarized():
        run_command(_job, "train")


def _job(cfg: DictConfig) -> float:
    """Return the figure that a sweeper minimises; it uses neither calibration nor test rows."""
    hydra, sweep = HydraConfig.get(), sweep_folder()
    if sweep is not None and processes.under_torchrun():
        raise ValueError("a sweep cannot run under torchrun; use a launcher, such as slurm")
    # In a sweep this is the job's own folder inside output_dir.
    folder = Path(hydra.runtime.output_dir)
    typed = {override.split("=")[0] for override in [*hydra.overrides.task, *hydra.overrides.hydra]}
    if sweep is None and "output_dir" in typed and "hydra.run.dir" not in typed:
        # A run's own config.yaml does not tie Hydra's folder to output_dir, as train.yaml does.
        folder = Path(os.path.abspath(Path(hydra.runtime.cwd, str(cfg.output_dir))))
    cfg.output_dir = str(folder)
    if processes.under_torchrun() and os.environ["RANK"] != "0":
        warnings.simplefilter("ignore", DataWarning)  # The first process has the same data.
    try:
        return train(cfg, sweep)["validation_volume"]
    except KeyboardInterrupt as interrupt:
        if sweep is None:
            interrupt.add_note(how_to_resume(Path(cfg.output_dir)))
        raise
    finally:
        if not processes.under_torchrun() or Path(cfg.output_dir) != folder:
            with suppress(OSError):
                folder.rmdir()  # Hydra made it; it goes only if it is still empty.


def train(cfg: DictConfig, sweep: Path | None = None) -> Figures:
    """Run the job that `cfg` describes, and return what `metrics.json` holds.

    Under torchrun only the first process writes; the others return `validation_volume` alone.
    """
    _check(cfg)
    device = processes.choose_device(cfg.device)
    # For the user's own code: every process, and every job with this seed, must start alike.
    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(cfg.seed % 2**32)
    parts = _load(cfg)
    model, plain = _models(cfg, parts)
    if "image" in (types := feature_types(model)).values():
        table, rows = Path(str(cfg.data.get("path"))).expanduser(), cast(list[LabelledRows], parts)
        parts = Parts(*(replace(one, x=with_full_paths(one.x, types, table)) for one in rows))

    with processes.process_group(device):
        first = rank() == 0
        # Each process read the clock for itself.
        cfg.output_dir = gather_objects(str(cfg.output_dir))[0]
        Path(cfg.output_dir).mkdir(parents=True, exist_ok=True)
        if first:
            sizes = ", ".join(f"{n:,} {part}" for part, n in parts.sizes().items() if n)
            targets = ", ".join(parts.test.targets)
            say(f"{parts.test.name}: {sizes} rows; predicting {targets} on {device}")
        if plain is not None:
            fit(plain.to(device), parts.train, cfg, sweep)
        if plain is model:
            mine = parts.calibration.my_share()
            with mine.numbered():
                plain.calibrate(*mine.labelled, groups=mine.role("group"))
        else:
            assert isinstance(parts.train, LabelledRows)
            fit(model.to(device), parts.train + parts.calibration, cfg, sweep)
    if not first:
        return {"validation_volume": model.validation_volume}

    trial = run_trial(model, plain, parts, names(cfg.baselines), _online_options(cfg, model, parts))
    results = _save(cfg, model, parts, trial)
    if sweep is None:
        remove_checkpoints(Path(cfg.output_dir), own=plain is not None)
    _show(cfg, trial, results)
    return results


def _check(cfg: DictConfig) -> None:
    """Refuse at once what would otherwise fail only after training."""
    require(cfg)
    if isinstance(cfg.seed, bool) or not isinstance(cfg.seed, int) or cfg.seed < 0:
        raise ValueError(f"seed must be a whole number from 0; got {cfg.seed!r}")
    if not isinstance(step := cfg.split.online_step, int | float) or not 0 < step < math.inf:
        raise ValueError(f"split.online_step must be a positive number; got {step!r}")
    written = Path(str(cfg.output_dir), "predictions.csv").resolve()
    if Path(str(cfg.data.get("path"))).expanduser().resolve() == written:
        raise ValueError(f"the run would overwrite its input {written}; choose another output_dir")
    check_replaceable(Path(cfg.output_dir), RUN_FILES)
    for name in names(cfg.baselines):
        check_choice(name, "baselines", tuple(SUPERVISED))


def _load(cfg: DictConfig) -> Parts:
    split = Splitter(cfg.split.calibration, cfg.split.test, bool(cfg.split.time), cfg.seed)
    given = {role: OmegaConf.select(cfg, key) for role, key in _ROLES.items()}
    columns: Any = {k: str(name) for k, name in given.items() if not isinstance(name, bool | None)}
    if "text" in cfg.data and (texts := names(OmegaConf.select(cfg, "net.column"))):
        columns["text"] = names(cfg.data.text) + texts  # Whatever their cells look like.
    data = build(cfg.data, **columns)
    if isinstance(data, LabelledRows):
        return split.parts(with_duplicates(data, cfg.split.get("group_duplicates")))
    return torch_parts(data, cfg.data._target_.rpartition(".")[2], split)


def _models(cfg: DictConfig, parts: Parts) -> tuple[Model, ConformalRegressor | None]:
    """The model to save, and the one whose network the baselines use, which is often the same."""
    if cfg.model.k is None:
        cfg.model.k = "auto" if parts.test.conventions else _DEFAULT_K
    model: Any = build_model(cfg, parts)
    model.metadata |= {"table": parts.test.conventions, "targets": parts.test.targets}
    if (group := cfg.data.get("group")) is not None:
        model.metadata["group"] = str(group)
    if model.needs_calibration:
        return model, model
    if group is not None or not isinstance(parts.train, LabelledRows):
        raise ValueError("model=cross takes a table with no data.group; use model=default")
    if not names(cfg.baselines):
        return model, None
    # Cross-conformal trains on the calibration rows, which a baseline's network must not see.
    plain: Any = build_model(cfg, parts, "torchcdp.ConformalRegressor")
    return model, plain


def _online_options(cfg: DictConfig, model: Model, parts: Parts) -> dict[str, Any] | None:
    if not cfg.split.time:
        return None
    if parts.test.role("group") is not None or not model.needs_calibration:
        say("The online calibrator knows neither groups nor folds, so it is left out.")
        return None
    return {"step": cfg.split.online_step, "finite": cfg.split.get("online_finite", False)}


def _save(cfg: DictConfig, model: Model, parts: Parts, trial: Trial) -> Figures:
    # A pretrained network's texts or images make no segments, but the table's other columns do.
    columns = feature_types(model)
    segments = model.column_types or [name for name in parts.test.x if name not in columns]
    results = measure(trial, list(segments)) | {
        "alpha": model.alpha,
        "k": model.k,
        "step": model.step,
        "period": model.period,
        "validation_volume": model.validation_volume,
        "rows": parts.sizes() | {"without_target": parts.test.rows_without_target},
        "columns": columns,
    }
    with replacing(Path(cfg.output_dir), RUN_FILES) as scratch:
        model.save(scratch / "model.safetensors")
        OmegaConf.save(cfg, scratch / "config.yaml", resolve=True)
        write_table([predictions(trial)], scratch / "predictions.csv")
        write_json(results, scratch / "metrics.json")
    return results


def _show(cfg: DictConfig, trial: Trial, results: Figures) -> None:
    chosen = " (chosen on validation rows)" if cfg.model.k == "auto" else ""
    wanted = f"target {'joint ' * trial.joint}coverage {1 - trial.alpha:g}"
    title = f"{trial.test.name}: {wanted}, k = {results['k']}{chosen}"
    with optional_picture("report.png"), replacing(Path(cfg.output_dir), ["report.png"]) as scratch:
        draw_report(scratch / "report.png", title, trial, results)
    if trial.period is not None:
        title += f"\nSets are arcs of a circle: one that crosses 0 ends above {trial.period:g}."
    if "folds" in cfg.model:
        title += (
            "\nCross-conformal: all but the test rows trained and calibrated, for a guarantee of "
            f"only about {max(0, 1 - 2 * trial.alpha):g}."
        )
    say(f"\n{title}\n{printout(results, trial)}\n\nResults are in {cfg.output_dir}")
