"""Columns that hold the paths of images."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from torchcdp.inputs.notices import quoted


def with_full_paths(frame: pd.DataFrame, types: Mapping[str, str], table: Path) -> pd.DataFrame:
    """Find each image beside the `table`, or else from the current folder, before any is needed."""

    def full(path: str) -> str | None:
        places = (table.parent / os.path.expanduser(path), Path(path))
        return next((os.path.abspath(place) for place in places if os.path.isfile(place)), None)

    for name in (name for name in types if types[name] == "image"):
        found = frame[name].astype(object).map(full, na_action="ignore")
        if len(lost := frame[name][found.isna()]):
            path = lost.iloc[0]
            fault = "no path" if pd.isna(path) else f"{path[:200]!r}, which is no file,"
            raise FileNotFoundError(
                f"{table}: column {quoted(name)} has {fault} in row {lost.index[0]}, counted from "
                "0; paths start from the table's folder, or else from the current one"
            )
        frame = frame.assign(**{name: found})
    return frame
