"""`torchcdp-predict`: stream a table through a saved model into prediction sets."""

from collections import deque
from collections.abc import Iterator

import pandas as pd
from omegaconf import DictConfig, ListConfig
from tqdm import tqdm

from torchcdp._distributed import gather_rows, rank
from torchcdp.cli import processes
from torchcdp.cli.arguments import names
from torchcdp.cli.command import require, run_command
from torchcdp.cli.console import plain_errors, say
from torchcdp.cli.datasets import group_labels
from torchcdp.cli.folders import staged
from torchcdp.cli.models import Model, after_network, grouped, seen_before
from torchcdp.cli.outputs import with_sets
from torchcdp.cli.saved import NewRows, open_model, output_path
from torchcdp.inputs import shift
from torchcdp.inputs.checks import check_alpha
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
    alphas = None
    if isinstance(cfg.alpha, ListConfig):
        alphas = list(dict.fromkeys(map(check_alpha, cfg.alpha)))
    alpha = alphas if alphas is not None or cfg.alpha is None else check_alpha(cfg.alpha)
    targets = model.metadata.get("targets", [])
    size = max(1, _GRIDS_AT_ONCE // max(1, len(targets)))
    with tqdm(unit=" rows", unit_scale=True, delay=2, disable=rank() > 0 or None) as progress:
        for values, ids in rows.chunks(names(cfg.ids)):
            for top in range(0, max(1, len(values)), size):
                block = values.iloc[top : top + size]
                mine = block.iloc[processes.shard(len(block))]
                groups = None if rows.group is None else group_labels(mine[rows.group])
                reader, x = after_network(model, mine[rows.features])
                sets = reader.predict(x, alpha, **grouped(groups))
                with seen_before(reader):
                    results = (sets.lower, sets.upper, reader.median(x))
                lower, upper, median = (gather_rows(result.cpu()) for result in results)
                if median.ndim > 1 and median.shape[1] != len(targets):  # A model from Python.
                    targets = [f"y{i + 1}" for i in range(median.shape[1])]
                copied, sets = ids.iloc[top : top + size], IntervalSet(lower, upper)
                yield with_sets(copied, sets, median.numpy(), targets, alphas)
            progress.update(len(values))


if __name__ == "__main__":
    main()
