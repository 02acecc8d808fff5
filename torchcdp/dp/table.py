"""The size of the DP's traceback table, which decides how many rows are solved at once."""

from collections.abc import Sequence

import torch

__all__ = ["check_table", "length_dtype", "table_bytes"]

_LARGEST_TABLE = 2**31


def length_dtype(counts: Sequence[int]) -> torch.dtype:
    """The narrowest type that holds the length of any run."""
    most = max(counts)
    return torch.uint8 if most < 2**8 else torch.int16 if most < 2**15 else torch.int32


def table_bytes(items: int, counts: Sequence[int], k: int) -> int:
    """The size of one row's table."""
    return k * max(counts) * (items - min(counts) + 1) * length_dtype(counts).itemsize


def check_table(size: int, items: int, k: int) -> None:
    """Refuse a table of `size` bytes for one row, before it is allocated."""
    if size > _LARGEST_TABLE:
        raise ValueError(
            f"the exact DP over {items:,} values with k={k} needs {size / 2**30:,.1f} GiB of "
            f"memory, above the limit of {_LARGEST_TABLE // 2**30} GiB; allow some slack with "
            "conformal_set(..., gamma=0.001), or pass a coarser grid of quantiles"
        )
