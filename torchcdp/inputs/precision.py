"""Keeping float32 at its full precision on CUDA while a network predicts.

TF32 rounds the operands of convolutions, recurrent layers and matrix products to ten bits. That
moves scores past the slack for ties, between a calibration on the CPU and a prediction on a GPU.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch


def full_precision(device: torch.device | None) -> AbstractContextManager[None]:
    """A context without TF32, if `device` is CUDA. A traced program keeps its caller's settings."""
    if device is None or device.type != "cuda" or torch.compiler.is_compiling():
        return nullcontext()
    return _SWITCH.off()


class _Switch:
    """The settings belong to the process, so the last thread to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def off(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                _turn_off(self._undo)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


def _turn_off(undo: ExitStack) -> None:
    backends: Any = torch.backends
    kinds = backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul
    for kind in *kinds, backends.mkldnn.matmul:
        undo.callback(setattr, kind, "fp32_precision", kind.fp32_precision)
    # torch has older settings too, and raises on reading one that disagrees with the newer ones.
    # A network may read them, so they change as well, unless they disagree already.
    with suppress(RuntimeError):
        undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
        backends.cudnn.allow_tf32 = False
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    for kind in kinds:
        kind.fp32_precision = "ieee"


_SWITCH = _Switch()
