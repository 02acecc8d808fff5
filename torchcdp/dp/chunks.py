"""Cutting a batch into chunks of rows, so that working memory does not grow with it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcdp.inputs.errors import rows_from


def working_bytes(device: torch.device) -> int:
    """What one stage may take for a chunk. A GPU needs large chunks to hide its launches."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory // 16
    return 2**26


def row_chunks(batch: Tensor, row_bytes: int) -> list[slice]:
    """Slices of the first axis; at least one, so that an empty batch keeps its shape."""
    if torch.compiler.is_compiling():
        # A loop would fix the batch size of a traced program.
        return [slice(None)]
    size = max(1, working_bytes(batch.device) // row_bytes)
    return [slice(top, top + size) for top in range(0, max(batch.shape[0], 1), size)]


def map_chunks(
    task: Callable[..., Sequence[Tensor]], row_bytes: int, *batches: Tensor
) -> Sequence[Tensor]:
    """Call `task` on chunks of the batches' rows, and join the tensors that it returns."""
    chunks = row_chunks(batches[0], row_bytes)
    if len(chunks) == 1:
        return task(*batches)
    results: list[Tensor] = []
    for rows in chunks:
        with rows_from(rows.start):
            parts = task(*(batch[rows] for batch in batches))
        results = results or [part.new_empty(len(batches[0]), *part.shape[1:]) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[rows] = part
    return results
