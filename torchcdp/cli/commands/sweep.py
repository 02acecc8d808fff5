"""The table and the plot with which a sweep ends."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.experimental.callback import Callback
from matplotlib import rc_context
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

from torchcdp.cli.commands.fitting import how_to_resume, remove_checkpoints
from torchcdp.cli.console import Stop, optional_picture, say
from torchcdp.cli.reporting.folders import HYDRA_FILE, SWEEP_FILES, check_replaceable, replacing
from torchcdp.cli.reporting.printout import format_size
from torchcdp.cli.reporting.report import COLOURS, STYLE
from torchcdp.tables.writing import write_table

_EXTRAS = ("mean_points", "joint_coverage")  # On a lattice, and for several targets.

# The folder of each sweep under way, with the results that it held before the sweep.
_started: dict[Path, set[tuple[Path, int]]] = {}


class SweepSummary(Callback):
    """Notes where a sweep writes. Jobs may run on other machines, so files carry their results."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        try:
            check_replaceable(folder, (*SWEEP_FILES, HYDRA_FILE))
        except ValueError as error:
            raise Stop from error
        _started[folder] = _results(folder)


@contextmanager
def summarized() -> Iterator[None]:
    """Summarize any sweep that the block runs; Hydra's own last hook is skipped if a job fails."""
    try:
        yield
        for folder in _started:
            remove_checkpoints(folder, own=False)
    except KeyboardInterrupt as interrupt:
        for folder in _started:
            interrupt.add_note(how_to_resume(folder.absolute()))
        raise
    finally:
        while _started:
            folder, earlier = _started.popitem()
            if jobs := [path.parent for path, _ in _results(folder) - earlier]:
                summarize(jobs, folder)


def summarize(jobs: list[Path], folder: Path) -> None:
    """Write `summary.csv`, a row for each job, and print and plot the means over seeds."""
    jobs = sorted(jobs, key=lambda job: (len(str(job)), job))
    settings = _varied_settings(jobs)
    results = [json.loads((job / "metrics.json").read_text()) for job in jobs]
    figures = pd.DataFrame(map(_figures, results))
    names = pd.DataFrame({"job": [job.relative_to(folder).as_posix() for job in jobs]})
    table = pd.concat([names, settings, figures], axis=1)

    keys = [key for key in settings if key != "seed"]
    labels = [", ".join(row) or "all jobs" for row in settings[keys].to_numpy()]
    groups = figures.groupby(pd.Series(labels, name=", ".join(keys)), sort=False)
    means = groups.mean()
    means.insert(0, "jobs", groups.size())
    with replacing(folder, SWEEP_FILES) as scratch:
        write_table([table], scratch / "summary.csv")
    with optional_picture("summary.png"), replacing(folder, ["summary.png"]) as scratch:
        _draw(figures, labels, ", ".join(keys), scratch / "summary.png")
    say(f"\nMeans of {len(jobs)} finished jobs")
    say(means.reset_index().to_string(index=False, float_format=format_size))
    say(f"\nThe summary is in {folder / 'summary.csv'} and summary.png")


def _results(folder: Path) -> set[tuple[Path, int]]:
    return {(path, path.stat().st_mtime_ns) for path in folder.rglob("*/metrics.json")}


def _varied_settings(jobs: list[Path]) -> pd.DataFrame:
    configs: list[Any] = [OmegaConf.to_container(OmegaConf.load(j / "config.yaml")) for j in jobs]
    flat = pd.json_normalize(configs, max_level=None)
    flat = flat.astype(object).where(flat.notna(), "null").map(str)
    return flat[
        [
            key
            for key in flat
            if flat[key].nunique() > 1
            and key != "output_dir"
            and not (key.endswith(".seed") and flat[key].isin([*flat["seed"], "null"]).all())
        ]
    ]


def _figures(result: dict[str, Any]) -> dict[str, float]:
    row = {"validation_volume": result["validation_volume"]}
    extras: dict[str, Any] = {}
    others = result["baselines"] | ({"online": result["online"]} if "online" in result else {})
    for prefix, method in ({"": result} | {f"{k}_": v for k, v in others.items()}).items():
        row |= {prefix + key: method[key] for key in ("coverage", "mean_volume")}
        extras |= {prefix + key: method[key] for key in _EXTRAS if key in method}
    return {key: math.inf if value is None else value for key, value in (row | extras).items()}


def _draw(figures: pd.DataFrame, labels: list[str], varied: str, path: Path) -> None:
    codes, ticks = pd.factorize(pd.Series(labels))
    prefixes = [key.removesuffix("mean_volume") for key in figures if key.endswith("mean_volume")]
    counted = "mean_points" in figures and figures["mean_points"].notna().all()
    size = "mean_points" if counted else "mean_volume"
    with rc_context(STYLE):
        height = min(30, 2 + 0.2 * len(ticks) * (1 + len(prefixes)))
        figure = Figure(figsize=(11, height), layout="constrained")
        figure.suptitle("Test rows: a dot for each job, a bar at their mean", fontweight="bold")
        axes = figure.subplots(1, 2, sharey=True)
        for ax, key in zip(axes, (size, "coverage"), strict=True):
            for i, (prefix, colour) in enumerate(zip(prefixes, COLOURS, strict=False)):
                shift = 0.5 * ((i + 0.5) / len(prefixes) - 0.5)
                values = figures[prefix + key]
                means = values.groupby(codes).mean()
                name = prefix.rstrip("_") or "torchcdp"
                ax.plot(values, codes + shift, "o", color=colour, alpha=0.5, ms=5, label=name)
                ax.plot(means, means.index + shift, "|", color=colour, ms=14, mew=2)
            ax.set_xlabel(key.replace("_", " "))
            ax.grid(axis="x", alpha=0.25)
        axes[0].set_yticks(range(len(ticks)), list(ticks))
        axes[0].set(ylabel=varied, ylim=(len(ticks) - 0.5, -0.5))
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
        figure.savefig(path)
