"""Paths, PIL images, tensors or arrays to a model's pixel values."""

import json
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.checks import check_count
from torchcdp.inputs.errors import RowError
from torchcdp.nn.pretrained.backbones import require

_ROUNDING = 1e-3  # by which interpolation may leave the range from 0 to 1


class ImageProcessor:
    """One of the image processors in transformers, described by JSON alone."""

    def __init__(self, name: str, settings: dict[str, Any], size: int | None) -> None:
        self.config = {"name": name, "settings": settings, "size": size}
        require("PIL.Image")
        transformers = require("transformers")
        known = getattr(transformers, name, None)
        if not (isinstance(known, type) and issubclass(known, transformers.BaseImageProcessor)):
            raise TypeError(f"processor must be an image processor of transformers, got {name}")
        self._processor = known.from_dict(dict(settings))  # type: ignore[attr-defined]
        self._size = size

    @classmethod
    def of(cls, processor: Any, size: int | None) -> Self:
        """From a transformers processor. A `size` replaces its own resizing and cropping."""
        settings = json.loads(getattr(processor, "to_json_string", lambda: "{}")())
        if size is not None:
            size = check_count(size, "image_size")
            settings |= {"do_resize": False, "do_center_crop": False}
        return cls(type(processor).__name__, settings, size)

    def __call__(self, rows: Sequence[Any]) -> dict[str, Tensor]:
        images = []
        for row, value in enumerate(rows):
            try:
                image = _rgb(value)
            except (OSError, ValueError) as error:
                raise RowError("row ", row, f" of x is not a readable image: {error}") from None
            images.append(image if self._size is None else image.resize((self._size,) * 2))
        return dict(self._processor(images, return_tensors="pt"))


def _rgb(value: Any) -> Any:
    from PIL import Image, ImageOps

    if isinstance(value, str | os.PathLike) and str(value):
        with Image.open(os.path.expanduser(value)) as file:
            try:
                return _rgb(ImageOps.exif_transpose(file))
            except OSError as error:  # PIL's message for a damaged file does not name it.
                raise OSError(f"{value}: {error}") from None
    if isinstance(value, Image.Image):
        if not value.mode.startswith(("I", "F")):
            return value.convert("RGB")
        # PIL would clip these deep images at 255.
        value = np.asarray(value) / (1 if value.mode == "F" else 2**16 - 1)
    if not isinstance(value, Tensor | np.ndarray):
        raise ValueError(f"it must be a path, a PIL image or a tensor, got {str(value)[:40]!r}")
    return Image.fromarray(_bytes(value)).convert("RGB")


def _bytes(image: Tensor | np.ndarray) -> np.ndarray:
    """Pixels (H, W) or (H, W, channels), from those with the channels first or last."""
    if isinstance(image, Tensor):
        image = (image.to(torch.float32) if image.is_floating_point() else image).numpy(force=True)
    if image.ndim == 3 and image.shape[0] in (1, 3, 4):
        image = np.moveaxis(image, 0, -1)
    if image.ndim not in (2, 3) or image.shape[2:] not in ((), (1,), (3,), (4,)):
        raise ValueError(f"it must have 1, 3 or 4 channels, got shape {image.shape}")
    top = 255 if image.dtype.kind in "iu" else 1
    if not (image.min() >= -_ROUNDING and image.max() <= top + _ROUNDING):
        raise ValueError(
            f"its values must be from 0 to {top}, got {image.min():g} to {image.max():g}; pass "
            "images that are already normalised as {'pixel_values': images}"
        )
    pixels = np.rint(image * (255 / top)).astype(np.uint8)
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
