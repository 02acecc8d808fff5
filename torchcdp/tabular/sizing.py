"""How large the default network is, and how long it trains, for a table of a given size."""

import math
from typing import NamedTuple, Self

from torchcdp.training.settings import Settings
from torchcdp.training.task import Plan

SMALL = 4000  # Under this many rows, overfitting limits a fit. Above, its steps do.
_MAX_HELD = 1500  # rows for each member
_LR = 7e-3


class Sizing(NamedTuple):
    members: int
    width: int
    bins: int  # short ramps for each column
    held_share: float  # of the rows, for each member
    weight_decay: float

    @classmethod
    def for_table(cls, rows: int, columns: int, settings: Settings) -> Self:
        small, thorough = rows < SMALL, settings.effort == "thorough"
        members = settings.members or (10 if thorough else 5)
        ramps = 256 if small else 400  # over all columns
        return cls(
            members=members,
            width=settings.width or (64 if small else 128 if thorough else 96),
            bins=max(1, min(32, rows // 16, ramps // columns)),
            held_share=min(1 / max(members, 5) if small else 0.1, _MAX_HELD / rows),
            weight_decay=0.5 if small else 0.25,
        )


def plan_for(rows: int, fit_rows: int, settings: Settings) -> Plan:
    """The schedule for a table of `rows` rows, of which each member learns from `fit_rows`."""
    size = settings.batch_size or (64 if rows < 2500 else 128 if rows < 10_000 else 256)
    epoch = math.ceil(fit_rows / size)
    if rows < SMALL:
        steps = min(max(60 * epoch, 200), 1000)
    else:
        steps = max(min(60 * epoch, 4400), 8 * epoch)
    steps *= 2 if settings.effort == "thorough" else 1
    return Plan.for_rows(fit_rows, steps, size, _LR, settings)
