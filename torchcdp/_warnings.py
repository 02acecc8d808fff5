"""Warnings that point at the user's line, however deep in the library they arise."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

# A warning may arise as a `with` block ends, which puts contextlib on the stack.
_OURS = f"{Path(__file__).parent}{os.sep}", contextlib.__file__


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
