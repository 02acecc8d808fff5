"""The size of the DP's traceback, which decides how many rows are solved at once."""

import torch

_LARGEST_TRACEBACK = 2**31


def index_dtype(most: int) -> torch.dtype:
    """The narrowest type for entries from 0 to `most`."""
    return torch.uint8 if most < 2**8 else torch.int16 if most < 2**15 else torch.int32


def check_traceback(size: int, items: int, k: int) -> None:
    """Refuse a traceback of `size` bytes for one row, before it is allocated."""
    if size > _LARGEST_TRACEBACK:
        raise ValueError(
            f"the exact DP over {items:,} values with k={k} needs {size / 2**30:,.1f} GiB of "
            f"memory, above the limit of {_LARGEST_TRACEBACK // 2**30} GiB; allow some slack with "
            "conformal_set(..., gamma=0.001), or pass a coarser grid of quantiles"
        )
