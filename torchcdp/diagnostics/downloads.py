"""Bringing a batch's numbers to the host without making the host wait for a GPU."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Download:
    """Copies that are queued behind the device's other work. Tensors on the CPU are not copied."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._copies = [own if own.is_cpu else own.to("cpu", non_blocking=True) for own in tensors]
        devices = {own.device for own in tensors if not own.is_cpu}
        self._events = [torch.accelerator.current_stream(own).record_event() for own in devices]

    def has_arrived(self) -> bool:
        return all(event.query() for event in self._events)

    def arrays(self) -> list[np.ndarray]:
        """The numbers. This waits if they have not arrived."""
        for event in self._events:
            if not event.query():
                event.synchronize()
        return [as_numpy(copy) for copy in self._copies]

    def __getstate__(self) -> dict[str, list]:
        self.arrays()  # An event cannot be pickled, and a copy of a model may hold a download.
        return {"_copies": self._copies, "_events": []}


def as_numpy(tensor: Tensor) -> np.ndarray:
    """A tensor on the CPU as an array. NumPy has no bfloat16."""
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
