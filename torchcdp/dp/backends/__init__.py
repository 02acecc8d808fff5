"""The kernels that a back end provides, and the choice between back ends."""

import importlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor

from torchcdp.dp.scale import ticks_a_cell
from torchcdp.inputs.checks import check_choice

__all__ = ["BACKENDS", "Backend", "Walk", "needs_operator", "select"]

BACKENDS = ("auto", "torch", "numba", "triton")


class Walk(NamedTuple):
    """A stretch of the chains over sorted `edges` `(B, L + 1)`; `Backend.walk` has the rest."""

    edges: Tensor
    runs: Tensor
    anchor: int
    first: int
    ends: Tensor
    cells: Tensor

    @property
    def ticks(self) -> int:
        return ticks_a_cell(self.edges.shape[1] - 1)

    def step(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For steps `(B, m)`: the end that moves, and the values that it moves from and to."""
        end, cell = (part.gather(1, step - self.first).long() for part in (self.ends, self.cells))
        side = end & 1
        inner, outer = self.edges.gather(1, cell + 1 - side), self.edges.gather(1, cell + side)
        return end, inner.double(), outer.double()


class Backend(Protocol):
    """Kernels on unchecked input. All back ends return the same integers, bit for bit."""

    def solve(
        self, start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]
    ) -> Tensor:
        """For each query q, cover `counts[q]` items with at most `budgets[q]` runs, at least cost.

        `start` and `extend` `(B, L)` are what an item costs as the first of a run, and as a later
        one. Returns int64 `(B, queries, max(budgets), 2)`: each run's first item and the one past
        its last, ascending; unused slots hold L twice.

        Ties, settled from the last run backwards: end as early as possible, then reach as far
        left as possible. Two runs therefore never touch, not even across items of zero width.
        """

    def walk(
        self, widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int
    ) -> tuple[Tensor, Tensor]:
        """Steps `first <= step < stop` of the chain through `runs` `(B, k, 2)` of `anchor` cells.

        Step j leads from j cells to j + 1, and `first <= anchor <= stop`. From the anchor, the
        chain grows by the narrowest free neighbour and shrinks by the widest boundary cell; the
        leftmost end wins a tie. Returns two int32 `(B, stop - first)`: the end that each step
        moves (2 * slot for a lower end, one more for an upper), and the cell that it adds.
        """

    def locate(self, walk: Walk, y: Tensor) -> Tensor:
        """The earliest step `(B, m)` of a whole walk whose cell, ends included, holds each y.

        `y` `(B, m)` is float64, and lies within the edges.
        """

    def assemble(self, walk: Walk, position: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
        """The float64 ends `(B, m, k)` of the merged sets at each `position` `(B, m)`, in ticks.

        Every end then moves outwards by `beyond` `(B, m)`.
        """

    def slopes(self, curve: Tensor) -> Tensor:
        """The slopes `(B, L)` of the lower convex hull of float64 curves `(B, L + 1)`."""


def select(name: str, device: torch.device) -> Backend:
    """Load a back end for tensors on `device`; a missing one fails only when asked for."""
    check_choice(name, "backend", BACKENDS)
    if name == "auto":
        name = "numba" if device.type == "cpu" and not torch.compiler.is_exporting() else "torch"
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, but the input is on {device}")
    try:
        module = importlib.import_module(f"torchcdp.dp.backends.{name}_backend")
    except ImportError as error:
        raise ImportError(
            f"backend={name!r} could not load ({error}): run `pip install {name}`, "
            "or pass backend='torch'"
        ) from error
    if name == "triton":
        module.check_device(device)
    return cast(Backend, module)


def needs_operator(name: str) -> bool:
    """Whether a tracer is at work that must see the back end as one call to `ops`.

    Only `torch.export` looks inside, and only the torch back end: its program then stands alone.
    """
    return torch.compiler.is_dynamo_compiling() or (
        torch.compiler.is_exporting() and name not in ("auto", "torch")
    )
