"""Which rows each member of the default ensemble learns from, and which it holds out."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcdp.inputs.splits import split_subjects


class MemberRows(NamedTuple):
    """Row numbers for each member. A member with fewer rows than another repeats some."""

    fit: Tensor  # (members, n)
    held: Tensor  # (members, m)
    counted: Tensor  # (members, m): False where `held` repeats a row

    @classmethod
    def rotating(cls, subjects: Tensor, members: int, share: float) -> Self:
        """Members take turns to hold out a `share` of the subjects, given as a number a row."""
        names, subjects = subjects.unique(return_inverse=True)
        count = len(names)
        if count < 2:
            raise ValueError("subjects must name at least 2 subjects, so that one can be held out")
        each = min(math.ceil(round(count * share, 6)), count - 1)
        order = torch.randperm(count, device="cpu").numpy()
        parts = (split_subjects((order - i * each) % count, [each]) for i in range(members))
        out = [torch.from_numpy(part == 0)[subjects] for part in parts]
        return cls(_padded([~mask for mask in out])[0], *_padded(out))

    @classmethod
    def given(cls, rows: int, validation_rows: int, members: int) -> Self:
        """All members learn from the first `rows` rows, and hold out those that follow."""
        held = torch.arange(rows + validation_rows, device="cpu") >= rows
        return cls(_padded([~held] * members)[0], *_padded([held] * members))


def _padded(masks: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The rows in each mask, repeated up to the longest, and which of them are no repeats."""
    rows = [mask.nonzero()[:, 0] for mask in masks]
    places = torch.arange(max(map(len, rows)), device="cpu")
    return (
        torch.stack([own[places % len(own)] for own in rows]),
        torch.stack([places < len(own) for own in rows]),
    )
