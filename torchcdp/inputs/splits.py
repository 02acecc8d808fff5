"""Dealing rows into parts at random, with all of a subject's rows in one part."""

from collections import Counter

import torch
from torch import Tensor

from torchcdp.inputs.groups import Group


def deal_rows(subjects: list[Group], shares: list[float], seed: int) -> Tensor:
    """The part `(n,)` of each row. Parts get about their `shares` of the rows, and none is empty.

    There must be at least as many subjects as parts.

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
