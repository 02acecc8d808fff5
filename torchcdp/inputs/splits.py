"""Splitting rows into parts, with all of a subject's rows in one part."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.groups import Group


def split_subjects(keys: np.ndarray, cuts: Sequence[int], at: float = 0.5) -> np.ndarray:
    """The part `(n,)` of each row, when rows are sorted by key and cut after `cuts` rows.

    Rows with equal keys are one subject, which goes where the share `at` of its rows falls.

    >>> split_subjects(np.array([7, 7, 7, 2, 9]), [2]).tolist()
    [1, 1, 1, 0, 1]
    """
    _, subject, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    places = sizes.cumsum() - sizes + np.maximum(at * sizes, 0.5)
    return np.searchsorted(cuts, places)[subject]


def deal_rows(subjects: list[Group], shares: list[float], seed: int) -> Tensor:
    """The part `(n,)` of each row. Parts get about their `shares` of the rows, and none is empty.

    Subjects are dealt one by one, as a cut could leave a part empty. There must be enough of them.

    >>> deal_rows(list("aabbcc"), [1 / 3] * 3, seed=0).bincount().tolist()
    [2, 2, 2]
    """
    sizes = list(Counter(subjects).items())
    generator = torch.Generator().manual_seed(seed % 2**64)
    rows, part_of = [0] * len(shares), {}
    for drawn in torch.randperm(len(sizes), generator=generator, device="cpu").tolist():
        subject, size = sizes[drawn]
        emptiest = min(range(len(shares)), key=lambda part: rows[part] / shares[part])
        part_of[subject], rows[emptiest] = emptiest, rows[emptiest] + size
    return torch.tensor([part_of[subject] for subject in subjects], device="cpu")
