"""A pretrained backbone with its processor and pooling: texts or images to one vector each."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import check_choice
from torchcdp.inputs.devices import move
from torchcdp.inputs.nests import RowList
from torchcdp.inputs.row_numbers import rows_at
from torchcdp.nn.losses import widened
from torchcdp.nn.pretrained import backbones
from torchcdp.nn.pretrained.images import ImageProcessor
from torchcdp.nn.pretrained.text import TextProcessor, padded

Pooling = Literal["mean", "first", "last"]

_PROCESSORS: dict[str, Any] = {"input_ids": TextProcessor, "pixel_values": ImageProcessor}
_ROWS_AT_ONCE = 32  # through the backbone, when no gradient is needed
_CACHED_NUMBERS = 2**28  # 1 GB. Augmented rows never repeat, and would fill any memory.


class Encoder(nn.Module):
    """Maps a list of texts or images, or a processor's output, to features `(B, width)`.

    `config` is JSON, from which `from_config` builds the same architecture with no download.
    """

    def __init__(self, model: Any, config: dict[str, Any]) -> None:
        super().__init__()
        self.config, self.backbone = config, backbones.encoder_of(model)
        self.pooling = check_choice(config["pooling"], "pooling", get_args(Pooling))
        self.input_name = model.main_input_name
        sizes = getattr(model.config, "hidden_sizes", None) or [model.config.hidden_size]
        self.width: int = sizes[-1]
        self._arguments = set(inspect.signature(self.backbone.forward).parameters)
        self._processor = config["processor"] and _PROCESSORS[self.input_name](
            **config["processor"]
        )
        self._cache: dict[Any, Tensor] | None = None
        if config["lora"] is not None:
            backbones.add_lora(self.backbone, config["lora"])

    @classmethod
    def open(
        cls,
        name: Any,
        *,
        pooling: Pooling = "mean",
        lora: int | dict[str, Any] | None = None,
        max_length: int | None = None,
        image_size: int | None = None,
        processor: Any = None,
        dtype: torch.dtype | str = "auto",
    ) -> Self:
        """From the hub, a folder or a transformers model; the arguments are `Pretrained`'s."""
        options = None if lora is None else backbones.lora_options(lora)
        model: Any = name if isinstance(name, nn.Module) else backbones.open_model(name, dtype)
        config = {"model": backbones.describe(model), "pooling": pooling, "lora": options}
        if model.main_input_name not in _PROCESSORS or hasattr(model.config, "vision_config"):
            raise ValueError(
                f"the model must take either text or images, which {type(model).__name__} does "
                "not; put it in a module of your own that ends in a head"
            )
        processor = processor or _own_processor(model)
        described: dict[str, Any] | None
        if processor is None:
            described = None
        elif model.main_input_name == "input_ids":
            positions = getattr(model.config, "max_position_embeddings", None)
            described = TextProcessor.of(processor, positions, max_length).config
        else:
            described = ImageProcessor.of(processor, image_size).config
        return cls(model, config | {"processor": described})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(backbones.build_model(config["model"]), config)

    @property
    def is_frozen(self) -> bool:
        return not any(parameter.requires_grad for parameter in self.parameters())

    def train(self, mode: bool = True) -> Self:
        # Dropout and batch statistics would change a frozen backbone's features.
        return super().train(mode and not self.is_frozen)

    def forward(self, x: Any) -> Tensor:
        if self._cache is not None:
            return self._cached(x, self._cache)
        if isinstance(x, Mapping) and torch.compiler.is_compiling():
            return self._features(x)
        return self._features(x) if self.training else self._in_chunks(x)

    def embed(self, rows: Sequence[Any]) -> Tensor:
        """Float32 features `(n, width)` in evaluation mode, with no gradient."""
        training = self.training
        try:
            with torch.no_grad():
                return self.eval()(as_rows(rows)).float()
        finally:
            self.train(training)

    @contextmanager
    def caching(self) -> Iterator[None]:
        """Inside, a frozen backbone runs once for each distinct row."""
        self._cache = {} if self.is_frozen else None
        try:
            yield
        finally:
            self._cache = None

    def _cached(self, x: Any, cache: dict[Any, Tensor]) -> Tensor:
        rows = zip(*x.values(), strict=True) if isinstance(x, Mapping) else x
        keys = [_cache_key(row) for row in rows]
        new = {key: row for row, key in enumerate(keys) if key not in cache}
        with torch.no_grad(), rows_at(places := list(new.values())):
            found = dict(zip(new, self._in_chunks(_take(x, places)).cpu(), strict=True))
        if len(cache) * self.width < _CACHED_NUMBERS:
            cache |= found
        features = torch.stack([found[key] if key in found else cache[key] for key in keys])
        return move(features, self.backbone.device)

    def _in_chunks(self, x: Any) -> Tensor:
        """Rows of like length go together, which spares most of the padding."""
        rows = x[self.input_name] if isinstance(x, Mapping) else x
        if not len(rows):
            return torch.zeros(0, self.width, device=self.backbone.device)
        lengths = [len(str(row)) if isinstance(row, str | tuple | list) else 0 for row in rows]
        order, parts = np.argsort(lengths, kind="stable"), []
        for top in range(0, len(order), _ROWS_AT_ONCE):
            with rows_at(places := order[top : top + _ROWS_AT_ONCE].tolist()):
                parts.append(self._features(_take(x, places)))
        return torch.cat(parts)[order.argsort()]

    def _features(self, x: Any) -> Tensor:
        inputs = self._inputs(x)
        states = widened(self.backbone(**inputs, return_dict=True).last_hidden_state)
        if states.ndim == 4:  # A convolutional network's (B, channels, H, W).
            states = states.flatten(2).mT
        mask = inputs.get("attention_mask")
        mask = states.new_ones(states.shape[:2]) if mask is None else mask.to(states.dtype)
        if self.pooling != "mean":
            count = mask.cumsum(1)
            mask = mask * (count == (1 if self.pooling == "first" else count[:, -1:]))
        return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)

    def _inputs(self, x: Any) -> dict[str, Any]:
        if not isinstance(x, Mapping):
            if not self._processor:
                raise ValueError(
                    "the model came with no tokenizer or image processor; give Pretrained one as "
                    f"processor=, or pass a mapping with {self.input_name}"
                )
            x = self._processor(x)
        inputs: dict[str, Any] = {}
        for name in x:
            if name in self._arguments:
                value = x[name] if isinstance(x[name], Tensor) else padded(x[name])
                value = value.to(self.backbone.dtype) if value.is_floating_point() else value
                inputs[name] = move(value, self.backbone.device)
        if "interpolate_pos_encoding" in self._arguments:
            inputs["interpolate_pos_encoding"] = True  # for images of another size
        return inputs


def as_rows(values: Any) -> Any:
    """A column of any library as a list, with None for a missing cell. Arrays of images stay."""
    if isinstance(values, str):
        raise TypeError("x must be a list of rows, got a single string")
    if hasattr(values, "notna"):
        values = values.astype(object).where(values.notna(), None).to_numpy()
    if isinstance(values, Tensor) or getattr(values, "ndim", 1) > 2:
        return values
    return RowList(values.tolist() if isinstance(values, np.ndarray) else values)


def _own_processor(model: Any) -> Any:
    """The tokenizer or image processor that lies beside the model's parameters, if any."""
    transformers, name = backbones.require("transformers"), model.name_or_path
    if name and model.main_input_name == "pixel_values":
        backbones.require("PIL.Image")
        with suppress(OSError):
            # With PIL, the pixels do not depend on whether torchvision is installed.
            auto = transformers.AutoImageProcessor
            return auto.from_pretrained(name, backend="pil", trust_remote_code=False)
    elif name:
        with suppress(OSError):
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
            # Where its files are missing, transformers makes one that knows no word.
            return tokenizer if len(tokenizer) > len(tokenizer.all_special_ids) else None
    return None


def _take(x: Any, rows: list[int]) -> Any:
    if isinstance(x, Mapping):
        return {name: _take(x[name], rows) for name in x}
    return x[rows] if isinstance(x, Tensor) else [x[row] for row in rows]


def _cache_key(row: Any) -> Any:
    if isinstance(row, tuple | list):
        return tuple(map(_cache_key, row))
    if isinstance(row, Tensor):
        row = (row.float() if row.dtype == torch.bfloat16 else row).numpy(force=True)
    if not hasattr(row, "__array_interface__"):
        return repr(row)
    array = np.ascontiguousarray(row)
    palette = tuple(getattr(row, "getpalette", list)() or ())
    return array.shape, array.dtype, palette, hashlib.sha256(array.data).digest()
