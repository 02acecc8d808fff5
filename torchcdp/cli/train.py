"""`torchcdp-train`: fit, calibrate, compare with baselines, and write the results."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchcdp._distributed import gather_objects, rank
from torchcdp.baselines import SUPERVISED
from torchcdp.cli import evaluation, processes
from torchcdp.cli.command import names, require, run_command
from torchcdp.cli.console import plain_errors, say
from torchcdp.cli.datasets import Dataset, Parts, split
from torchcdp.cli.folders import staged
from torchcdp.cli.outputs import with_sets, write_json
from torchcdp.cli.report import draw_report
from torchcdp.cli.sweep import summarized
from torchcdp.inputs.checks import check_choice
from torchcdp.model import ConformalRegressor
from torchcdp.online import OnlineCalibrator
from torchcdp.sets import IntervalSet
from torchcdp.tables.writing import write_table


def main() -> None:
    """Run one job, or with `-m` a sweep, from the command line."""
    with plain_errors(), summarized():
        run_command(_job, "train")


def _job(cfg: DictConfig) -> float:
    """Return the figure that a sweeper minimises; it uses neither calibration nor test rows."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN and processes.under_torchrun():
        raise ValueError("a sweep cannot run under torchrun; use a launcher, such as slurm")
    # In a sweep this is the job's own folder inside output_dir.
    folder = Path(hydra.runtime.output_dir)
    cfg.output_dir = str(folder)
    try:
        return train(cfg)["validation_volume"]
    finally:
        if not processes.under_torchrun() or Path(cfg.output_dir) != folder:
            with suppress(OSError):
                folder.rmdir()  # Hydra made it; it goes only if it is still empty.


def train(cfg: DictConfig) -> dict[str, Any]:
    """Run the job that `cfg` describes, and return what `metrics.json` holds.

    Under torchrun only the first process writes; the others return `validation_volume` alone.
    """
    _check(cfg)
    device = processes.choose_device(cfg.device)
    model: ConformalRegressor = instantiate(cfg.model, _convert_="all").to(device)
    parts = _load(cfg)
    model.metadata["table"] = parts.train.notation

    with processes.process_group(device):
        first = rank() == 0
        # Each process read the clock for itself.
        cfg.output_dir = gather_objects(str(cfg.output_dir))[0]
        folder = Path(cfg.output_dir)
        folder.mkdir(parents=True, exist_ok=True)
        if first:
            sizes = ", ".join(f"{len(part):,} {name}" for name, part in parts._asdict().items())
            say(f"{parts.train.name}: {sizes} rows; predicting {parts.train.target} on {device}")
        settings = {**cfg.trainer, "checkpoint": folder / "checkpoint.safetensors"}
        model.fit(parts.train.x, parts.train.y, **settings)
        mine = parts.calibration[processes.shard(len(parts.calibration))]
        model.calibrate(mine.x, mine.y, groups=mine.groups)
        sets = processes.predict_sharded(model, parts.test.x, None, parts.test.groups)
    if not first:
        return {"validation_volume": model.validation_volume}

    with staged(folder) as scratch:
        model.save(scratch / "model.safetensors")
        OmegaConf.save(cfg, scratch / "config.yaml", resolve=True)
        write_table([_predictions(parts.test, sets)], scratch / "predictions.csv")
        results = _evaluate(cfg, model, parts, sets, scratch)
    say(f"Results are in {folder}")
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
    for name in names(cfg.baselines):
        check_choice(name, "baselines", tuple(SUPERVISED))


def _load(cfg: DictConfig) -> Parts:
    time = cfg.split.time
    column = {} if time is None or isinstance(time, bool) else {"time": str(time)}
    data: Dataset = instantiate(cfg.data, **column, _convert_="all")
    return split(data, cfg.split.calibration, cfg.split.test, bool(time), cfg.seed)


def _predictions(test: Dataset, sets: IntervalSet) -> pd.DataFrame:
    columns = {"row": test.x.index, "target": test.y, "covered": sets.contains(test.y).numpy()}
    ids = test.ids.reset_index(drop=True)
    return with_sets(pd.concat([ids, pd.DataFrame(columns)], axis=1), sets)


def _evaluate(
    cfg: DictConfig, model: ConformalRegressor, parts: Parts, ours: IntervalSet, folder: Path
) -> dict[str, Any]:
    """Print the comparison, and write `metrics.json` and `report.png`."""
    test, baselines = parts.test, names(cfg.baselines)
    compared = evaluation.baseline_sets(model, parts, baselines, [model.alpha])
    sets = {"torchcdp": ours} | {name: levels[:, 0] for name, levels in compared.items()}
    curves = evaluation.level_curves(model, parts, baselines)
    if cfg.split.time and test.groups is not None:
        say("The online calibrator knows no groups, so it is left out.")
    elif cfg.split.time:
        calibrator = OnlineCalibrator(model, step=cfg.split.online_step)
        sets["online"] = calibrator.replay(test.x, test.y).to("cpu")
    whole = all((part.y == part.y.round()).all() for part in parts)
    figures = {name: evaluation.measure(one, test, whole) for name, one in sets.items()}

    results = figures["torchcdp"] | {
        "alpha": model.alpha,
        "k": model.k,
        "validation_volume": model.validation_volume,
        "rows": {name: len(part) for name, part in parts._asdict().items()}
        | {"without_target": test.rows_without_target},
        "baselines": {name: figures[name] for name in baselines},
    }
    if "online" in figures:
        results["online"] = figures["online"]
    write_json(results, folder / "metrics.json")

    chosen = " (chosen on validation rows)" if cfg.model.k == "auto" else ""
    title = f"{test.name}: target coverage {1 - model.alpha:g}, k = {model.k}{chosen}"
    median = model.median(test.x).numpy(force=True)
    draw_report(folder / "report.png", title, test, median, sets, figures, curves)
    say(f"\n{title}\n{evaluation.comparison(figures)}\n")
    return results


if __name__ == "__main__":
    main()
