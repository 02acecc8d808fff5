"""`torchcdp-calibrate`: calibrate a saved model again, on new labelled rows."""

import warnings
from contextlib import suppress

import pandas as pd
from omegaconf import DictConfig

from torchcdp import metrics
from torchcdp.cli import processes
from torchcdp.cli.arguments import names
from torchcdp.cli.commands.running import require, run_command
from torchcdp.cli.commands.saved import NewRows, open_model, output_path
from torchcdp.cli.console import plain_errors, say
from torchcdp.cli.data.datasets import group_labels, read_targets
from torchcdp.cli.data.rows import LabelledRows
from torchcdp.cli.data.torch_data import hold
from torchcdp.cli.models import build
from torchcdp.cli.reporting.printout import with_interval
from torchcdp.model import ConformalRegressor

_SETTINGS = ("alpha", "k", "objective", "joint")


def main() -> None:
    """Calibrate from the command line."""
    with plain_errors():
        run_command(calibrate, "saved/calibrate")


def calibrate(cfg: DictConfig) -> None:
    """Write the model `cfg.model` to `cfg.output`, with a threshold from the new rows."""
    require(cfg)
    if processes.under_torchrun():
        raise ValueError("torchcdp-calibrate runs as one process; start it without torchrun")
    if (cfg.input is None) == (cfg.data._target_ is None):
        raise ValueError("the command needs input=..., or else data._target_=... for a Dataset")
    output, model = output_path(cfg), open_model(cfg)
    if not model.needs_calibration:
        raise ValueError("a cross-conformal model is calibrated as it trains; train it again")
    if cfg.append:
        _check_append(cfg, model)
    model.to(processes.choose_device(cfg.device))
    rows = hold(build(cfg.data), cfg.data._target_) if cfg.input is None else _read(cfg, model)

    before = _coverage_so_far(model, rows)
    if cfg.group is None and (group := model.metadata.pop("group", None)):
        warnings.warn(
            f"the model was calibrated by {group!r}, and no longer is; group=... keeps that",
            stacklevel=1,
        )
    elif cfg.group is not None:
        model.metadata["group"] = str(cfg.group)
    for name in _SETTINGS:
        if cfg[name] is not None:
            setattr(model, name, cfg[name])
    kept = {"append": cfg.append, "window": cfg.window}
    with rows.numbered():
        model.calibrate(*rows.labelled, groups=rows.role("group"), **kept).save(output)
    total = len(model.calibration_scores) if cfg.append or cfg.window else len(rows)
    new = f", {min(len(rows), total):,} of them new," * cfg.append
    say(f"{before}Calibrated on {total:,} rows{new} for {1 - model.alpha:g}, and wrote {output}")


def _check_append(cfg: DictConfig, model: ConformalRegressor) -> None:
    """The new rows must be scored, and grouped, as the earlier ones were."""
    for name in _SETTINGS:
        if cfg[name] not in (None, getattr(model, name)):
            raise ValueError(
                f"the earlier rows were scored with {name}={getattr(model, name)}, so "
                "append=true cannot change it; leave out one of the two"
            )
    if cfg.group is None:
        cfg.group = model.metadata.get("group")


def _read(cfg: DictConfig, model: ConformalRegressor) -> LabelledRows:
    targets = names(cfg.target) or model.metadata.get("targets")
    if not targets:
        raise ValueError("the model does not name its target, so the command needs target=...")
    new = NewRows(cfg, model, targets)
    frame = pd.concat([values for values, _ in new.chunks()], ignore_index=True)
    y, labelled = read_targets(frame, targets, new.table)
    roles = frame[[]]
    if new.group is not None:
        roles = roles.assign(group=group_labels(frame[new.group]))
    return LabelledRows(str(cfg.input), targets, frame[new.features], y, frame[[]], roles)[labelled]


def _coverage_so_far(model: ConformalRegressor, rows: LabelledRows) -> str:
    """A line on how the old calibration does, unless there is none that suits these rows."""
    groups = rows.role("group") if "group" in model.metadata else None
    with suppress(ValueError, RuntimeError):
        sets = model.predict(rows.inputs, groups=groups)
        joint = model.joint and rows.y.ndim > 1
        coverage = (metrics.joint_coverage if joint else metrics.coverage)(sets, rows.y)
        figure = with_interval(coverage, metrics.coverage_interval(sets, rows.y, joint=joint))
        return f"The old calibration for {1 - model.alpha:g} covers {figure} of these rows\n"
    return ""
