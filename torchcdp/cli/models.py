"""Building the model and its network from the config, and calling either kind of model alike."""

import math
import os
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn

from torchcdp.cli.arguments import names
from torchcdp.cli.data.rows import LabelledRows, Parts
from torchcdp.cli.data.torch_data import HeldBatches
from torchcdp.cross import CrossConformalRegressor
from torchcdp.inputs.encoding import Encoding
from torchcdp.inputs.names import match_names
from torchcdp.inputs.notices import listed, quoted
from torchcdp.model import ConformalRegressor
from torchcdp.nn import Pretrained, backbones

Model = ConformalRegressor | CrossConformalRegressor

# A saved model may ask for one of these by name, and for nothing else.
_BUNDLED: dict[str, Callable[..., nn.Module]] = {"mlp": backbones.mlp, "cnn": backbones.cnn}


def build(config: Any, **arguments: Any) -> Any:
    """Call each `_target_` in a config. It may be in a module of the current folder."""
    names_other_code = re.search(r"_target_: (?!torchcdp\.)", OmegaConf.to_yaml(config))
    if names_other_code and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    return instantiate(config, **arguments, _convert_="all")


def build_model(cfg: DictConfig, parts: Parts, target: str | None = None) -> Model:
    """Build `cfg.model`, or `target` with its settings, and fill in `auto` sizes in `cfg.net`."""
    settings: Any = OmegaConf.to_container(cfg.model, resolve=True)
    if target is not None:
        settings = {key: value for key, value in settings.items() if key != "folds"}
        settings["_target_"] = target
    if not OmegaConf.select(cfg, "net._target_"):
        return build(settings)
    for key in ("in_features", "in_channels", "outputs"):
        if cfg.net.get(key) == "auto":
            cfg.net[key] = _size(key, parts)
    if "column" in cfg.net and isinstance(parts.train, LabelledRows):
        cfg.net.column = _text_columns(names(cfg.net.column), parts.train.x)
    model = build(settings, _partial_=True)(net=build(cfg.net))
    arguments: Any = OmegaConf.to_container(cfg.net, resolve=True)
    module, _, name = arguments.pop("_target_").rpartition(".")
    if module == backbones.__name__:
        model.metadata["backbone"] = {"name": name, "arguments": arguments}
    return model


def bundled_network(metadata: dict[str, Any]) -> nn.Module | None:
    """The network that a saved model describes, if it is one that comes with the package."""
    described = metadata.get("backbone")
    if not isinstance(described, dict) or described.get("name") not in _BUNDLED:
        return None
    return _BUNDLED[described["name"]](**described["arguments"])


def feature_types(model: Model) -> dict[str, str]:
    """The kind of each column that the model reads. A pretrained network names its own."""
    net = next((module for module in model.modules() if isinstance(module, Pretrained)), None)
    if model.column_types is not None or net is None:
        return model.column_types or {}
    return dict.fromkeys(net.columns, "text" if net.encoder.input_name == "input_ids" else "image")


def optional_features(model: Model) -> set[str]:
    """The columns that new rows may lack, such as free text."""
    schemas = [one.schema for one in model.modules() if isinstance(one, ConformalRegressor)]
    columns = [column for one in schemas if one.encoding for column in one.encoding.columns]
    return {c.name for c in columns} - {c.name for c in columns if not c.is_optional}


def grouped(groups: np.ndarray | None) -> dict[str, Any]:
    """The keyword for `predict`, which a cross-conformal model does not take."""
    return {} if groups is None else {"groups": groups}


def _text_columns(wanted: list[str], x: pd.DataFrame) -> list[str]:
    """The table's spelling of `net.column`, or else its only column of text."""
    texts = list(x.select_dtypes("category"))
    chosen = [texts[i] for places in match_names(wanted, texts).values() for i in places]
    if len(chosen := chosen if wanted else texts) != (len(wanted) or 1):
        raise ValueError(
            "set net.column to the feature that holds the texts or image paths; the features of "
            f"text are: {listed(map(quoted, texts)) or 'none'}"
        )
    return chosen


def _size(key: str, parts: Parts) -> int:
    known = parts.calibration
    if key == "outputs":
        return len(known.targets)
    if isinstance(known, HeldBatches):
        x = known.batches[0].x
        if isinstance(x, Tensor) and x.ndim > 1:
            return math.prod(x.shape[1:]) if key == "in_features" else x.shape[1]
    elif key == "in_features" and isinstance(parts.train, LabelledRows):
        return Encoding.for_own_network(parts.train.x).width
    needs = "rows of numbers" if key == "in_features" else "a Dataset of images"
    raise ValueError(f"net.{key}=auto needs {needs}; set it yourself, or choose another net")
