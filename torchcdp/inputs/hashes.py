"""Hashes of rows, by which to recognise them and to tell one fit's data from another's."""

import hashlib
import os

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.nests import leaves
from torchcdp.inputs.types import Nest

_AT_ONCE = 2**20  # numbers, to bound the working memory


def scramble(values: np.ndarray) -> np.ndarray:
    """Map whole numbers one to one onto uint64 that look random: SplitMix64's finaliser."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)


def row_hashes(nest: Nest, rows: int) -> np.ndarray:
    """A uint64 (rows,) of each row's numbers and texts. Zeros that pad a row's end do not count."""
    hashes = np.zeros(rows, np.uint64)
    for leaf in leaves(nest) if rows else ():
        if isinstance(leaf, Tensor) and len(leaf) == rows and leaf.layout == torch.strided:
            step = max(1, _AT_ONCE * rows // max(1, leaf.numel()))
            sums = [_weighted_sums(part) for part in leaf.detach().split(step)]
            hashes = scramble(hashes + np.concatenate(sums))
        elif isinstance(leaf, list | tuple) and len(leaf) == rows:
            hashes = scramble(hashes + np.array([_entry_hash(row) for row in leaf], np.uint64))
    return hashes


def digest(*columns: Nest | None, places: Tensor | None = None) -> int:
    """One number for rows and their `places` (n,). The digests of batches can be added up.

    By default the places count the rows of the last column that is not None.
    """
    given = [column for column in columns if column is not None]
    if places is None:
        places = torch.arange(len(given[-1]) if given else 0, device="cpu")
    return sum(row_hashes((places, *given), len(places)).tolist())


def _entry_hash(entry: object) -> int:
    """Of a text, a path, a pair or an image in a list. Other objects all count as the same."""
    if isinstance(entry, tuple | list):
        entry = str(list(map(_entry_hash, entry)))
    if isinstance(entry, str | os.PathLike | int | float):
        data = str(entry).encode(errors="surrogatepass")
    elif isinstance(entry, Tensor):
        return int(_weighted_sums(entry.detach().reshape(1, -1))[0])
    else:
        data = entry.tobytes() if hasattr(entry, "tobytes") else b""
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest())


def _weighted_sums(rows: Tensor) -> np.ndarray:
    flat = rows.cpu().reshape(len(rows), -1).contiguous()
    words = {1: torch.uint8, 2: torch.int16}.get(flat.element_size(), torch.int32)
    bits = flat.flatten().view(words).view(len(rows), -1).numpy()
    return bits.astype(np.uint64) @ scramble(np.arange(bits.shape[1]))
