"""`torchcdp-predict`: stream a table through a saved model into prediction sets."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig, ListConfig
from tqdm import tqdm

from torchcdp._distributed import gather_rows, rank
from torchcdp.cli import processes
from torchcdp.cli.arguments import names
from torchcdp.cli.commands.running import require, run_command
from torchcdp.cli.commands.saved import NewRows, open_model, output_path
from torchcdp.cli.console import plain_errors, say
from torchcdp.cli.data.datasets import group_labels
from torchcdp.cli.data.rows import numbered_targets
from torchcdp.cli.models import Model, grouped
from torchcdp.cli.reporting.folders import staged
from torchcdp.cli.reporting.outputs import with_sets
from torchcdp.diagnostics import shift
from torchcdp.inputs.checks import check_alpha
from torchcdp.inputs.row_numbers import rows_at
from torchcdp.sets import IntervalSet
from torchcdp.tables.writing import write_table

_GRIDS_AT_ONCE = 50_000  # About 50 MB. A row has a grid for each target.


def main() -> None:
    """Predict from the command line."""
    with plain_errors():
        run_command(predict, "saved/predict")


def predict(cfg: DictConfig) -> None:
    """Write one row of `cfg.output` for each row of `cfg.input`, in order."""
    require(cfg)
    output, device = output_path(cfg), processes.choose_device(cfg.device)
    model = open_model(cfg).to(device)
    with processes.process_group(device), shift.summed():
        chunks = _chunks(cfg, model, NewRows(cfg, model))
        if rank() > 0:
            deque(chunks, maxlen=0)
            return
        with staged(output.parent) as scratch:
            rows = write_table(chunks, scratch / output.name, shown=output)
    say(f"Wrote {rows:,} rows to {output}")


def _chunks(cfg: DictConfig, model: Model, rows: NewRows) -> Iterator[pd.DataFrame]:
    alpha = cfg.alpha
    if isinstance(alpha, ListConfig):
        alpha = list(dict.fromkeys(map(check_alpha, alpha)))
    elif alpha is not None:
        alpha = check_alpha(alpha)
    size = max(1, _GRIDS_AT_ONCE // max(1, len(names(model.metadata.get("targets")))))
    with tqdm(unit=" rows", unit_scale=True, delay=2, disable=rank() > 0 or None) as progress:
        for values, ids in rows.chunks(names(cfg.ids)):
            for top in range(0, max(1, len(values)), size):
                block = slice(top, top + size)
                sets, median = _predict_shared(model, rows, values.iloc[block], alpha)
                alphas = alpha if isinstance(alpha, list) else None
                yield with_sets(ids.iloc[block], sets, median, _targets(model, median), alphas)
            progress.update(len(values))


def _predict_shared(
    model: Model, rows: NewRows, values: pd.DataFrame, alpha: float | list[float] | None
) -> tuple[IntervalSet, np.ndarray]:
    """Predict a share of the rows in each process, and give all of them every set and median."""
    mine = values.iloc[processes.shard(len(values))]
    groups = None if rows.group is None else group_labels(mine[rows.group])
    with rows_at(mine.index):
        x: Any = model.precompute(mine[rows.features])
    sets = model.predict(x, alpha, **grouped(groups))
    results = (sets.lower, sets.upper, model.median(x))
    lower, upper, median = (gather_rows(result.cpu()) for result in results)
    return IntervalSet(lower, upper, sets.period), median.numpy()


def _targets(model: Model, median: np.ndarray) -> list[str]:
    """The targets' names, which a model that was saved from Python does not have."""
    known, numbered = names(model.metadata.get("targets")), numbered_targets(median)
    return known if len(known) == len(numbered) else numbered
