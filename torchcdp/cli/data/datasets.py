"""The choices of `data`: a generator from the paper, or a file."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchcdp._warnings import warn
from torchcdp.cli.arguments import names
from torchcdp.cli.data.rows import LabelledRows
from torchcdp.data import synthetic
from torchcdp.inputs.checks import check_choice
from torchcdp.inputs.columns import as_label
from torchcdp.inputs.notices import DataWarning
from torchcdp.tables.reading import Table

_GENERATORS = {"romano": synthetic.romano, "izbicki": synthetic.izbicki}


def from_generator(name: str, rows: int, seed: int, **roles: str) -> LabelledRows:
    """Draw one of the paper's data sets."""
    check_choice(name, "data.name", tuple(_GENERATORS))
    if roles:
        raise ValueError(f"naming the column {roles.popitem()[1]!r} needs data=table")
    if not isinstance(rows, int) or rows < 1:
        raise ValueError(f"data.rows must be a whole number from 1; got {rows!r}")
    x, y = _GENERATORS[name](rows, seed)
    columns = ["x"] if x.shape[1] == 1 else [f"x{i + 1}" for i in range(x.shape[1])]
    frame = pd.DataFrame(x.numpy(), columns=columns)
    return LabelledRows(name, ["y"], frame, y.double().numpy(), frame[[]], frame[[]])


def from_table(
    path: str,
    target: str | list[str],
    ids: Any = None,
    drop: Any = None,
    text: Any = None,
    group: str | None = None,
    time: str | None = None,
    by: str | None = None,
    weight: str | None = None,
    **options: Any,
) -> LabelledRows:
    """Read a file. Its features are all but `target`, `ids`, `drop`, `by` and `weight`."""
    table = Table(str(path), **options)
    targets, ids, drop, text = ([*map(table.find, names(n))] for n in (target, ids, drop, text))
    given = {"group": group, "time": time, "by": by, "weight": weight}
    roles = {role: table.find(name) for role, name in given.items() if name is not None}
    if not targets:
        raise ValueError("data.target must name at least one column")
    for name in targets:
        if [*targets, *ids, *drop, *text, *roles.values()].count(name) > 1:
            raise ValueError(f"the target {name!r} cannot have a second role")

    # A new row belongs to a new subject and has no weight, so neither can be learned from.
    left_out = {*targets, *ids, *drop, roles.get("by"), roles.get("weight")}
    features = [name for name in table.columns if name not in left_out]
    columns = list(dict.fromkeys([*features, *targets, *roles.values()]))
    labels = [roles[role] for role in ("group", "by") if role in roles]
    frame, copies = table.read(columns, text=text + labels, verbatim=ids)

    y, labelled = read_targets(frame, targets, table)
    values = pd.DataFrame({role: frame[name] for role, name in roles.items()}, frame.index)
    if "group" in values:
        values["group"] = group_labels(values["group"])
    missed = int((~labelled).sum())
    x = frame[features]
    rows = LabelledRows(table.path.name, targets, x, y, copies, values, missed, table.conventions)
    return rows[labelled]


def read_targets(
    frame: pd.DataFrame, targets: list[str], table: Table
) -> tuple[np.ndarray, np.ndarray]:
    """The labels, `(n,)` or `(n, H)`, and which rows `(n,)` have at least one."""
    for name in targets:
        if frame[name].isna().all():
            raise ValueError(f"the target {name!r} has no values in {table.path}")
        with suppress(ValueError):  # A file may declare numbers to be categories.
            if frame[name].dtype == "category":
                frame[name] = frame[name].astype(float)
        if frame[name].dtype.kind != "f":
            example = str(frame[name].dropna().iloc[0])[:40]
            raise ValueError(f"the target {name!r} must hold numbers, but it has {example!r}")
    labelled = frame[targets].notna().any(axis=1).to_numpy()
    if missed := int((~labelled).sum()):
        wanted = " or ".join(map(repr, targets))
        warn(DataWarning(f"{missed:,} of {len(frame):,} rows have no {wanted} and are left out"))
    return frame[targets if len(targets) > 1 else targets[0]].to_numpy(), labelled


def group_labels(column: pd.Series) -> np.ndarray:
    """Rows with no group form one of their own, `NA`, which no cell that was read can spell."""
    codes, values = column.factorize()
    return np.array([*map(as_label, values), "NA"], object)[codes]
