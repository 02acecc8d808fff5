"""Internal: the kernels that a back end provides, and the choice between back ends."""

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, cast

import torch
from torch import Tensor

from torchcdp.dp.options import BACKENDS, BackendName, Thresholds
from torchcdp.inputs.checks import check_choice

if TYPE_CHECKING:
    from torchcdp.dp.chain import Chain

_TRITON_DEVICES = {"cuda"}


class Backend(Protocol):
    """The kernels. All back ends give the same runs, sets and scores, bit for bit."""

    EDGE_BYTES: dict[str, int]  # The working memory for each edge of a grid, by objective.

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

    def optimal_runs(self, grid: Tensor, count: int, k: int, name: str) -> tuple[Tensor, Tensor]:
        """The grids checked and sorted, and their best runs: by `narrowest`, or else by `solve`.

        An error calls the grids `name`.
        """

    def sets(self, chain: "Chain", grid: Tensor, thresholds: Thresholds) -> Sequence[Tensor]:
        """The float64 ends `(B, m, chain.most_runs)` of `Chain.sets`, for one chunk of grids.

        From the anchor, the chain grows by the narrowest free neighbour and shrinks by the widest
        boundary cell; the leftmost end wins a tie.
        """

    def scores(self, chain: "Chain", grid: Tensor, y: Tensor) -> Sequence[Tensor]:
        """`Chain.score` for one chunk of grids, and float64 `y` `(B, m)`."""

    def places(self, grid: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`locating.places` for grids `(B, n)` and float64 labels `(B,)`."""


def select(name: BackendName, device: torch.device) -> Backend:
    """Load a back end for tensors on `device`; a missing one fails only when asked for."""
    check_choice(name, "backend", BACKENDS)
    if name == "auto" and prefers_triton(device):
        from torchcdp.dp.backends.self_check import best_backend

        return best_backend(device)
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


def prefers_triton(device: torch.device) -> bool:
    """Whether Triton is worth a try. An exported program holds only torch's own operators."""
    return device.type in _TRITON_DEVICES and not torch.compiler.is_compiling()


def needs_operator(name: BackendName) -> bool:
    """Whether a tracer is at work that must see the back end as one call to `ops`.

    Only `torch.export` looks inside, and only the torch back end: its program then stands alone.
    """
    return torch.compiler.is_dynamo_compiling() or (
        torch.compiler.is_exporting() and name not in ("auto", "torch")
    )
