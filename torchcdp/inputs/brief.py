"""Showing a user's value in a message, however large it is."""

import math
import reprlib
from typing import Any

_ITEMS = 8
_CHARACTERS = 200


class _Brief(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlevel = 3
        self.maxlist = self.maxtuple = self.maxset = self.maxdict = _ITEMS
        self.maxstring = self.maxother = _CHARACTERS // 2

    def repr_instance(self, x: Any, level: int) -> str:
        shape = getattr(x, "shape", None)
        if isinstance(shape, tuple) and math.prod(shape) > _ITEMS:
            return f"<{type(x).__name__} of shape {tuple(shape)}>"
        return " ".join(super().repr_instance(x, level).split())


def brief(value: object) -> str:
    """The `repr` of a small value, and one short line for a large one.

    >>> import numpy as np
    >>> print(brief((0, None)), brief([np.zeros(500), 1.5]))
    (0, None) [<ndarray of shape (500,)>, 1.5]
    >>> print(brief(list(range(500))))
    [0, 1, 2, 3, 4, 5, 6, 7, ...] (500 items)
    """
    text = _Brief().repr(value)
    if len(text) > _CHARACTERS:
        text = text[:_CHARACTERS] + "..."
    is_long = isinstance(value, list | tuple | set | dict) and len(value) > _ITEMS
    return f"{text} ({len(value):,} items)" if is_long else text  # type: ignore[arg-type]
