"""`torchcdp-predict`: stream a table through a saved model into prediction sets."""

from collections import deque
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig
from tqdm import tqdm

from torchcdp._distributed import rank
from torchcdp.cli import processes
from torchcdp.cli.command import names, require, run_command
from torchcdp.cli.console import plain_errors, say, table_options
from torchcdp.cli.datasets import group_labels
from torchcdp.cli.folders import staged
from torchcdp.cli.outputs import with_sets
from torchcdp.inputs.checks import check_alpha
from torchcdp.model import ConformalRegressor, load
from torchcdp.tables.reading import Table
from torchcdp.tables.writing import write_table

_TABLE_OPTIONS = ("encoding", "separator", "header_line", "decimal", "day_first")


def main() -> None:
    """Predict from the command line."""
    with plain_errors():
        run_command(predict, "predict/predict")


def predict(cfg: DictConfig) -> None:
    """Write one row of `cfg.output` for each row of `cfg.input`, in order."""
    require(cfg)
    source, output, saved = (Path(str(cfg[k])).expanduser() for k in ("input", "output", "model"))
    if output.resolve() in (source.resolve(), saved.resolve()):
        raise ValueError(f"output would overwrite the input {output}; choose another name")
    device = processes.choose_device(cfg.device)
    model = load(saved).to(device)
    with table_options(""), processes.process_group(device):
        options = {key: cfg[key] for key in _TABLE_OPTIONS}
        trained = model.metadata.get("table", {})
        table = Table(source, missing=names(cfg.missing) + trained.get("missing", []), **options)
        table.decimal_commas |= trained.get("decimal_commas", False)
        chunks = _sets(cfg, model, table)
        if rank() > 0:
            deque(chunks, maxlen=0)
            return
        with staged(output.parent) as scratch:
            rows = write_table(chunks, scratch / output.name)
    say(f"Wrote {rows:,} rows to {output}")


def _sets(cfg: DictConfig, model: ConformalRegressor, table: Table) -> Iterator[pd.DataFrame]:
    if model.columns is None:
        raise ValueError(f"{cfg.model} has no column names to match; fit it on a DataFrame")
    alpha = None if cfg.alpha is None else check_alpha(cfg.alpha)
    features = list(model.columns)
    found = {table.find(name): name for name in features}
    group = None if cfg.group is None else found.get(name := table.find(cfg.group), name)
    columns = list(dict.fromkeys(features + names(group)))
    copied = list(dict.fromkeys(map(table.find, names(cfg.ids))))
    text = [*(n for n, kind in (model.column_types or {}).items() if kind == "text"), *names(group)]
    chunks = table.chunks(columns, text=text, verbatim=copied, detect_text=False)
    # An input with no rows still gets its header.
    first = next(chunks, (pd.DataFrame(columns=columns), pd.DataFrame(columns=copied)))
    with tqdm(unit=" rows", unit_scale=True, delay=2, disable=rank() > 0 or None) as progress:
        for values, ids in chain([first], chunks):
            groups = None if group is None else group_labels(values[group])
            yield with_sets(ids, processes.predict_sharded(model, values[features], alpha, groups))
            progress.update(len(values))


if __name__ == "__main__":
    main()
