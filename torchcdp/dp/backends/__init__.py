"""Internal: the kernels that a back end provides, and the choice between back ends."""

import importlib
from collections.abc import Sequence
from typing import Protocol, cast

import torch
from torch import Tensor

from torchcdp.dp.options import BACKENDS, BackendName, Objective
from torchcdp.inputs.checks import check_choice


class Backend(Protocol):
    """The kernels. All back ends give the same runs, sets and scores, bit for bit.

    A back end may also state `EDGE_BYTES`, its working memory for each edge of a grid.
    """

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

    def narrowest(self, grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
        """The runs `(B, k, 2)` of the `count` narrowest cells, and which rows are certified `(B,)`.

        `grid` `(B, L + 1)` is as the user gave it. A row may be certified only if it is sorted,
        its widths are below `grids.widest_gap`, the cells form at most k runs, and either

        - the next narrowest cell is wider than the widest of them by more than
          `short_way.rounding_margin` times their sum, or
        - they are the first `count` cells of zero width.

        `solve` is then sure to return the same runs. The runs of other rows mean nothing.
        """

    def best_runs(self, grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
        """Optional: `narrowest`, but sorted rows that it cannot certify are solved on the spot."""

    def short_sets(
        self, grid: Tensor, k: int, anchor: int, positions: Sequence[int]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Optional: `narrowest` and conditional `read_sets` in one, at shared positions.

        Returns the ends `(B, m, k)`, and which rows are certified.
        """

    def read_sets(
        self,
        edges: Tensor,
        runs: Tensor,
        anchor: int,
        objective: Objective,
        thresholds: Sequence[float] | Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The sets within sorted `edges`, on the chain through `runs` of `anchor` cells.

        From the anchor, the chain grows by the narrowest free neighbour and shrinks by the widest
        boundary cell; the leftmost end wins a tie. `thresholds` are m numbers or float64 `(B, m)`.
        Returns the float64 ends `(B, m, k)`, and the score `(B, 1)` of each whole grid.
        """

    def read_scores(
        self, edges: Tensor, runs: Tensor, anchor: int, objective: Objective, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The scores of float64 `y` `(B, m)` on that chain, and those `(B, 1)` of the whole grids.

        A y outside its grid gets NaN.
        """

    def locate(self, grid: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Optional: each `locating.Location` `(B, 5)`, and which rows are sorted and finite."""


def select(name: BackendName, device: torch.device) -> Backend:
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


def needs_operator(name: BackendName) -> bool:
    """Whether a tracer is at work that must see the back end as one call to `ops`.

    Only `torch.export` looks inside, and only the torch back end: its program then stands alone.
    """
    return torch.compiler.is_dynamo_compiling() or (
        torch.compiler.is_exporting() and name not in ("auto", "torch")
    )
