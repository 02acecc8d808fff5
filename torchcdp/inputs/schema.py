"""What a model remembers about the form of x, so that every call reads it the same way."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.arrays import as_array
from torchcdp.inputs.checks import as_real
from torchcdp.inputs.frames import as_pandas, is_frame
from torchcdp.inputs.loaders import is_text_or_image
from torchcdp.inputs.nests import RowList, is_opaque, leaves, map_nest, without_key
from torchcdp.inputs.types import Nest

if TYPE_CHECKING:
    import pandas as pd

    from torchcdp.inputs.encoding import Encoding

# What a network wants of a frame: its columns with their kinds, dense numbers, bare values, or the
# frame itself. A network that wants it raw takes any other x as it is, too.
FrameUse = Literal["columns", "numbers", "values", "raw"]


class Schema:
    """The encoding of a frame's columns, and the key under which x held the labels."""

    def __init__(self, encoding: "Encoding | None" = None, label_key: str | None = None) -> None:
        self.encoding, self.label_key = encoding, label_key

    @classmethod
    def learn(cls, frame: "pd.DataFrame | None", label_key: str | None, use: FrameUse) -> "Schema":
        """The schema of training rows; `frame` is None unless they are a frame."""
        if frame is None or use in ("values", "raw"):
            return cls(None, label_key)
        from torchcdp.inputs.encoding import Encoding

        infer = Encoding.infer if use == "columns" else Encoding.for_own_network
        return cls(infer(frame), label_key)

    def completed(
        self, frame: "pd.DataFrame | None", label_key: str | None, use: FrameUse
    ) -> "Schema":
        """A copy, with the names in calibration rows if the network was trained without any."""
        encoding = self.encoding
        if encoding is None and frame is not None and use not in ("values", "raw"):
            from torchcdp.inputs.encoding import Encoding

            encoding = Encoding.numeric(frame)
        return Schema(encoding, label_key or self.label_key)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Schema":
        encoding = None
        if saved["columns"] is not None:
            from torchcdp.inputs.encoding import Encoding

            encoding = Encoding.from_json(saved["columns"])
        return cls(encoding, saved["label_key"])

    def to_json(self) -> dict[str, Any]:
        columns = None if self.encoding is None else self.encoding.to_json()
        return {"columns": columns, "label_key": self.label_key}

    @property
    def column_kinds(self) -> dict[str, str] | None:
        """The kind of each feature by name, if the model has seen a frame."""
        return None if self.encoding is None else {c.name: c.kind for c in self.encoding.columns}

    def encode(self, x: Any, raw: bool = False) -> Nest:
        """Convert some rows to a tensor, or to a nest of the same structure, unless `raw`."""
        # The network must not see labels at predict that it did not see at calibrate.
        x = without_key(x, self.label_key)
        if raw or is_opaque(x):
            return x
        if is_frame(x):
            return _as_tensor(x if self.encoding is None else self.encoding(x))
        if self.encoding is not None and self.encoding.needs_frame:
            raise TypeError(
                f"x must be a DataFrame, since fit had text or date columns; got {type(x).__name__}"
            )
        if isinstance(x, Tensor) or hasattr(x, "shape"):
            return _as_tensor(x)
        return map_nest(_leaf_as_tensor, x)


def _leaf_as_tensor(leaf: Any) -> Any:
    """Numbers become a tensor. Constants and text are the network's own business."""
    if not leaves(leaf) or isinstance(leaf, RowList):
        return leaf
    if isinstance(leaf, (list, tuple, np.ndarray)) and len(leaf) and is_text_or_image(leaf[0]):
        return leaf
    return _as_tensor(as_pandas(leaf))


def _as_tensor(x: Any) -> Tensor:
    if isinstance(x, Tensor):
        return as_real(x, "x") if isinstance(x, torch.masked.MaskedTensor) else x
    if is_frame(x):
        from torchcdp.inputs.encoding import Encoding

        x = Encoding.numeric(x)(x)
    array = as_array(x)
    if array.dtype.kind in "biu":  # These may be indices or pixels, so they keep their type.
        return torch.from_numpy(np.require(array, None, ["C", "W"]))
    return as_real(array, "x")
