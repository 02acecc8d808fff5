"""Opening a saved model, and a table of new rows for it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf
from torch import nn

from torchcdp._loading import load
from torchcdp.cli.arguments import names
from torchcdp.cli.data.images import with_full_paths
from torchcdp.cli.models import Model, build, bundled_network, feature_types, optional_features
from torchcdp.inputs.errors import MissingNetworkError
from torchcdp.storage.file import read_metadata
from torchcdp.tables.reading import LAYOUT_OPTIONS, Table

_TABLE_OPTIONS = [*LAYOUT_OPTIONS, "decimal", "day_first", "missing", "coerce"]


def output_path(cfg: DictConfig) -> Path:
    """`cfg.output`, unless that is one of the files that the command reads."""
    output = _path(cfg.output)
    if any(output.resolve() == _path(cfg[key]).resolve() for key in ("input", "model", "net")):
        raise ValueError(f"output would overwrite the input {output}; choose another name")
    return output


def open_model(cfg: DictConfig) -> Any:
    """Load `cfg.model`. Code of the user's is run only if `cfg.net` names it."""
    path = _path(cfg.model)
    net = bundled_network(read_metadata(path)) if cfg.net is None else _own_network(_path(cfg.net))
    try:
        model = load(path, net)
    except MissingNetworkError:
        raise ValueError(
            f"{path} has a network of your own, and names no code; add the config that "
            f"describes it, such as net={path.with_name('config.yaml')}"
        ) from None
    if cfg.check_shift is not None:
        model.check_shift = cfg.check_shift
    return model


class NewRows:
    """The table `cfg.input`, read as the model's training table was.

    Its chunks hold the model's `features`, the `group` column if there is one, and `others`.
    """

    def __init__(self, cfg: DictConfig, model: Model, others: Sequence[str] = ()) -> None:
        if not (types := feature_types(model)) and model.column_types is None:
            raise ValueError(f"{cfg.model} has no column names to match; fit it on a DataFrame")
        options: Any = OmegaConf.to_container(
            OmegaConf.masked_copy(cfg, _TABLE_OPTIONS), resolve=True
        )
        self.table = Table(_path(cfg.input), like=model.metadata.get("table"), **options)
        for name in optional_features(model):
            try:
                self.table.find(name)
            except ValueError:  # The model reads it as empty, and warns if it used it.
                types = {other: kind for other, kind in types.items() if other != name}
        self.features, self.group = list(types), None
        if cfg.group is not None:
            # The group may be a feature too, which then keeps the model's spelling.
            spelling = {self.table.find(name): name for name in self.features}
            found = self.table.find(cfg.group)
            self.group = spelling.get(found, found)
        self._columns = list(dict.fromkeys([*self.features, *names(self.group), *others]))
        words = [name for name in types if types[name] not in ("number", "date", "time")]
        self._types, self._text = types, words + names(self.group)

    def chunks(self, ids: Sequence[str] = ()) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """The values and the untouched `ids`. A table with no rows gives one empty chunk."""
        ids = list(dict.fromkeys(map(self.table.find, ids)))
        chunks = self.table.chunks(self._columns, text=self._text, verbatim=ids, detect_text=False)
        done = 0
        for values, copies in chunks:
            values.index = pd.RangeIndex(done, done := done + len(values))  # For errors to name.
            yield with_full_paths(values, self._types, self.table.path), copies
        if not done:
            yield pd.DataFrame(columns=self._columns), pd.DataFrame(columns=ids)


def _own_network(path: Path) -> nn.Module:
    if not path.is_file():
        raise FileNotFoundError(f"net must be a YAML file, such as a run's config.yaml; got {path}")
    config = OmegaConf.load(path)
    for prefix in ("net.", "model.net.", ""):
        if OmegaConf.select(config, f"{prefix}_target_"):
            return build(OmegaConf.select(config, prefix[:-1]) if prefix else config)
    raise ValueError(f"{path} describes no network of your own, so leave out net")


def _path(value: object) -> Path:
    return Path(str(value)).expanduser()
