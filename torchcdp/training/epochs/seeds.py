"""Seeding each part of a fit afresh, so that resuming needs no saved random state."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import torch

_CPU = torch.device("cpu")


class Part(IntEnum):
    """What a seed is for. Each part gets numbers of its own."""

    STEPS = 1
    ORDER = 2
    READING = 3
    HOLD_OUT = 4
    SURVEY = 5


def seed_from(*numbers: int) -> int:
    return int(np.random.SeedSequence([n % 2**64 for n in numbers]).generate_state(1)[0])


def reseed(*numbers: int, device: torch.device = _CPU) -> None:
    """Seed the global generators that a network or a Dataset's augmentation may draw from."""
    seed = seed_from(*numbers)
    random.seed(seed)
    np.random.seed(seed)
    # torch.manual_seed would also reseed GPUs that this fit does not use or restore.
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


@contextmanager
def seeded(*numbers: int, device: torch.device = _CPU) -> Iterator[None]:
    """Seed the global generators inside, and put them back afterwards."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"):
            reseed(*numbers, device=device)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
