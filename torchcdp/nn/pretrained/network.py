"""A pretrained backbone with a head."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import check_choice, check_count, check_flag
from torchcdp.inputs.frames import as_pandas, is_frame
from torchcdp.inputs.nests import RowList
from torchcdp.nn.adapters import FromPoint
from torchcdp.nn.heads import MixtureHead, QuantileHead
from torchcdp.nn.network import Network
from torchcdp.nn.pretrained.encoder import Encoder, Pooling, as_rows

_HEADS: dict[str | None, Any] = {
    "mixture": MixtureHead,
    "quantile": QuantileHead,
    "point": lambda width, outputs: nn.Sequential(nn.Linear(width, outputs), FromPoint()),
    None: nn.Identity,
}
_HIDDEN = 256  # units between the backbone and the head, which alone would be too stiff


class Pretrained(Network):
    """A text or image model from transformers, with pooling, a hidden layer and a head.

    It needs the `transformers` extra. `fit` gives it suitable rates and epochs, and
    `torchcdp.load` opens its file with no `net=` and no download.

    x may be strings; pairs of strings; images as paths, PIL images, or a tensor `(B, C, H, W)`
    of floats from 0 to 1 or whole numbers to 255; a frame with a column of these; or a
    processor's output. A missing text counts as an empty one, which is a text like any other.

    Args:
        name: A model's name on the Hugging Face hub, its folder, or a transformers model.
        head: A `MixtureHead`, a `QuantileHead`, or one number with `FromPoint`. None gives the
            features `(B, width)`, for a module of your own.
        outputs: The labels in a row.
        pooling: Which tokens, or places in an image, make the features.
        freeze: Whether to train only the hidden layer and the head. `fit` then runs the backbone
            once for each distinct row.
        lora: Train low-rank adapters in place of the backbone: their rank, or a dict of
            arguments for peft's `LoraConfig`.
        max_length: The most tokens in a text; by default the model's limit. The first text that
            is cut short brings a warning.
        image_size: Resize images to a square of this side, in place of the model's own resizing.
        column: A frame's column that holds x, or two for pairs. By default its only text column.
        processor: A tokenizer or image processor, in place of the one that comes with the model.

    Raises:
        ImportError: If the extra is not installed.
        OSError: If there is no such model, or it cannot be downloaded.
        ValueError: For a bad argument, or a model that takes neither text nor images.

    >>> from transformers import BertConfig, BertModel
    >>> small = BertConfig(hidden_size=12, num_hidden_layers=1, vocab_size=9)
    >>> Pretrained(BertModel(small))({"input_ids": torch.tensor([[1, 5, 2]])}).shape
    torch.Size([1, 129])
    """

    kind = "pretrained"
    frame_use = "raw"

    def __init__(
        self,
        name: str | os.PathLike[str] | nn.Module,
        *,
        head: Literal["mixture", "quantile", "point"] | None = "mixture",
        outputs: int = 1,
        pooling: Pooling = "mean",
        freeze: bool = False,
        lora: int | dict[str, Any] | None = None,
        max_length: int | None = None,
        image_size: int | None = None,
        column: str | Sequence[str] | None = None,
        processor: Any = None,
    ) -> None:
        super().__init__()
        if head is not None:
            check_choice(head, "head", ("mixture", "quantile", "point"))
        outputs, freeze = check_count(outputs, "outputs"), check_flag(freeze, "freeze")
        if freeze and lora is not None:
            raise ValueError("lora already freezes the backbone, so leave out freeze")
        self.columns = [column] if isinstance(column, str) else list(column or ())
        if len(self.columns) > 2:
            raise ValueError(f"column must name one column, or two for pairs, got {self.columns}")
        if not isinstance(name, Encoder):
            name = Encoder.open(
                name,
                pooling=pooling,
                lora=lora,
                max_length=max_length,
                image_size=image_size,
                processor=processor,
                # Small updates vanish in half precision, but a fixed backbone may stay in it.
                dtype="auto" if freeze or lora is not None else torch.float32,
            )
        self.encoder, self.width = name, name.width
        self._options = {"head": head, "outputs": outputs, "freeze": freeze}
        if freeze:
            self.encoder.requires_grad_(False)
        # Backbones differ widely in the scale of their features.
        layers: list[nn.Module] = [nn.LayerNorm(self.width, elementwise_affine=False)]
        if head is not None:
            layers += [nn.Dropout(0.1), nn.Linear(self.width, _HIDDEN), nn.GELU()]
        self.neck = nn.Sequential(*layers)
        self.head = _HEADS[head](_HIDDEN, outputs=outputs)
        self.to(self.encoder.backbone.device).train()

    @property
    def config(self) -> dict[str, Any]:  # type: ignore[override]
        return {"encoder": self.encoder.config, "column": self.columns, **self._options}

    @classmethod
    def from_config(cls, config: dict[str, Any], given: nn.Module | None) -> nn.Module:
        if given is None:
            options = dict(config)
            return cls(Encoder.from_config(options.pop("encoder")), **options)
        if isinstance(given, cls):
            given.columns = config["column"]
            return given if given.config == config else cls.from_config(config, None)
        return given

    def cast(self, x: Any) -> Any:
        if isinstance(x, Mapping) and self.encoder.input_name in x:
            return x
        if not isinstance(x, Mapping) and not is_frame(x := as_pandas(x)):
            return as_rows(x)
        # The choice is kept, so that a later frame cannot supply another column in silence.
        self.columns = self.columns or _only_text_column(x)
        if missing := [name for name in self.columns if name not in x]:
            raise ValueError(f"x has no column {missing[0]!r}; it has {list(x)[:20]}")
        columns = [as_rows(x[name]) for name in self.columns]
        return columns[0] if len(columns) == 1 else RowList(zip(*columns, strict=True))

    def forward(self, x: Any) -> Tensor:
        """Map x, which is B texts or images, to quantiles `(B, n)`, or `(B, outputs, n)`."""
        features = self.encoder(self.cast(x))
        trained = next(self.head.parameters(), features)
        return self.head(self.neck(features.to(trained.dtype)))


def _only_text_column(x: Any) -> list[str]:
    names = [name for name in x if getattr(getattr(x[name], "dtype", None), "kind", "O") in "OUT"]
    if len(names := names or list(x)) != 1:
        raise ValueError(
            f"say which of {names[:20]} holds the texts or images, with Pretrained(column=...)"
        )
    return names
