"""Strings, or pairs of strings, to padded tokens."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchcdp._warnings import warn
from torchcdp.inputs.checks import check_count
from torchcdp.inputs.errors import RowError
from torchcdp.nn.pretrained.backbones import require

_USUAL_LENGTH, _NO_LIMIT = 512, 10**6  # A tokenizer with no limit reports a huge one.


class TextProcessor:
    """A tokenizer that is described by JSON alone."""

    def __init__(self, tokenizer: str, max_length: int, pad: int, types: bool) -> None:
        self.config = {"tokenizer": tokenizer, "max_length": max_length, "pad": pad, "types": types}
        self._tokenizer = require("tokenizers").Tokenizer.from_str(tokenizer)
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(max_length)
        self._warned = False

    @classmethod
    def of(cls, tokenizer: Any, positions: int | None, max_length: int | None) -> Self:
        """From a transformers tokenizer, for a model with this many positions if it has a limit."""
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise TypeError(f"processor must be a fast tokenizer, got {type(tokenizer).__name__}")
        limit = min(tokenizer.model_max_length, positions or _NO_LIMIT)
        if max_length is None:
            max_length = limit if limit < _NO_LIMIT else _USUAL_LENGTH
        elif check_count(max_length, "max_length") > limit:
            raise ValueError(f"max_length must be at most the model's {limit}, got {max_length}")
        pad = tokenizer.pad_token_id or 0  # Padding is masked, so any token serves.
        types = "token_type_ids" in tokenizer.model_input_names
        return cls(tokenizer.backend_tokenizer.to_str(), max_length, pad, types)

    def __call__(self, rows: Sequence[Any]) -> dict[str, Tensor]:
        encodings = self._tokenizer.encode_batch([_text(row, i) for i, row in enumerate(rows)])
        if not self._warned and any(encoding.overflowing for encoding in encodings):
            self._warned = True
            warn(
                f"some texts are longer than max_length, {self.config['max_length']} tokens; "
                "the model does not see their ends"
            )
        # Some tokenizers give an empty text no token at all.
        ids = [encoding.ids or [self.config["pad"]] for encoding in encodings]
        tokens = {
            "input_ids": padded(ids, self.config["pad"]),
            "attention_mask": padded([[1] * len(row) for row in ids]),
        }
        if self.config["types"]:
            tokens["token_type_ids"] = padded([encoding.type_ids or [0] for encoding in encodings])
        return tokens


def padded(rows: Sequence[Any], value: Any = 0) -> Tensor:
    """Sequences as one tensor, filled up on the right to the longest."""
    tensors = [torch.as_tensor(row, device="cpu") for row in rows]
    return pad_sequence(tensors, batch_first=True, padding_value=value)


def _text(value: Any, row: int, in_pair: bool = False) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, tuple | list) and len(value) == 2 and not in_pair:
        return tuple(_text(part, row, True) for part in value)
    if value is None or (isinstance(value, float) and value != value):
        return ""
    got = type(value).__name__
    if isinstance(value, tuple | list):
        got += f" of {len(value)}; if a DataLoader took the pairs apart, pass list(zip(*x))"
    raise RowError("row ", row, f" of x must be a string or a pair of strings, got {got}")
