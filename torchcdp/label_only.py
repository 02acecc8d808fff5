"""Conformal sets from labels alone: split, DP, chain, calibrate."""

import math
from collections.abc import Iterator
from fractions import Fraction
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.calibrators.ranks import conformal_threshold
from torchcdp.dp import BackendName, Chain
from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.grids import default_levels
from torchcdp.dp.levels import GridLevels
from torchcdp.dp.optimal import volumes_by_k
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import as_real, check_alpha, check_count, check_finite, check_k, exact
from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.types import Values
from torchcdp.rules.targets import (
    BoundsOption,
    BrokenLabels,
    LabelSummary,
    StepOption,
    choose_target,
)
from torchcdp.sets import IntervalSet

_FEWEST_CELLS, _MOST_CELLS = 100, 1000
_NEIGHBOURS = 0.7  # a label is spread as far as its (0.7 sqrt(n))-th nearest neighbour
_COPIES = 16  # evenly spaced points that stand for one spread label
_ANCHOR_ERRORS = (0, 1.5, 3)  # the anchors tried, in standard errors above 1 - alpha
_PIECE_COST = 3  # one more interval must save the volume of this many covered labels


def conformal_set(
    y: Values,
    k: int = 3,
    alpha: float = 0.1,
    seed: int = 0,
    *,
    gamma: float | None = None,
    delta: float | Literal["paper"] | None = None,
    m: int | None = None,
    backend: BackendName = "auto",
    bounds: BoundsOption = None,
    step: StepOption = None,
    period: float | None = None,
) -> IntervalSet:
    """A small union of at most k intervals that holds a new label with probability 1 - alpha.

    A random half of the labels shapes a nested chain of sets, and the other half picks one of
    them. The options change the volume, never the guarantee.

    Args:
        y: Exchangeable labels `(*, n)`; each row gets a set of its own.
        k: The most intervals that a set may have.
        alpha: The miscoverage.
        seed: Decides the split.
        gamma: The paper's slack, from 0 up to alpha. The DP then runs on plain order statistics,
            as few as the slack allows; 0 keeps them all. By default it runs on the quantiles of
            the lightly smoothed labels, and adds an interval only if it saves enough volume.
        delta: Anchors the chain at the paper's level `1 - alpha + 1/n + 3 delta`, with n the size
            of the first half; `"paper"` is `sqrt((k + log n) / n)`. By default the first half
            chooses among three anchors, from `1 - alpha` up.
        m: Chooses among only m nested sets, by the paper's step score. By default the chain is
            continuous.
        backend: What runs the DP.
        bounds: `(low, high)`, which the sets keep to, with None for an open end.
        step: The spacing of the values that a label can take; size is then a count of them.
            For both options, `"auto"` infers one value for all rows from their first halves.
        period: Puts the labels on a circle of this length, in any turn. The pieces are then arcs.

    Returns:
        Float64 sets of shape `(*,)`, on the device of `y`, or on the CPU if that has no float64.

    Raises:
        ValueError: For a bad option, a label that is not finite, or fewer than two labels.

    >>> conformal_set([0, 5] * 50, k=2)
    IntervalSet({0} U {5})
    """
    k, alpha = check_k(k), check_alpha(alpha)
    _check_options(alpha, gamma, delta, m)
    fitting, calibration, shape = split_labels(y, seed)
    n = fitting.shape[1]
    shares = _anchor_shares(n, k, alpha, delta, m)
    labels = fitting.reshape(-1, 1)
    options = {"bounds": bounds, "step": step, "period": period}
    target = choose_target(options, 1, LabelSummary.of(labels)).rounded_like(labels)
    space = target[0]
    BrokenLabels().add(target, calibration.reshape(-1, 1).cpu()).warn()
    if space.period is not None:
        fitting = space.unroll(fitting.remainder(space.period), GridLevels())

    scores, chains = torch.empty_like(calibration), []
    index = torch.arange(len(fitting), device=fitting.device)
    for rows in row_chunks(fitting, 32 * n + 512 * min(n, _MOST_CELLS)):
        ordered = fitting[rows].sort().values
        if gamma is None:
            grid = _smoothed_grid(ordered)
            full_mass = Fraction(grid.shape[1] - 1)  # A probability of 1, in cells.
        else:
            grid, block = _order_statistics(ordered, k, gamma)
            full_mass = Fraction(n, block)
        # Covering every cell would leave one interval, so a high anchor leaves k - 1 gaps open.
        cells = grid.shape[1] - 1
        highest = max(cells - k + 1, math.ceil((1 - exact(alpha)) * full_mass))
        anchors = {min(math.ceil(share * full_mass), highest, cells) for share in shares}

        cost = _PIECE_COST / (n * (1 - alpha)) if gamma is None else None
        edges = space.edges(grid, backend)
        plans = [_plan(edges, k, anchor, cost, backend) for anchor in sorted(anchors, reverse=True)]
        for chain, chosen in _chains(_best_plan(edges, plans, n, alpha, backend), backend):
            members = index[rows][chosen]
            scores[members] = space.score(chain, grid[chosen], calibration[members])
            chains.append((chain, members, grid[chosen]))

    threshold = conformal_threshold(scores, alpha)
    if m is not None:
        threshold = threshold.maximum(((threshold * m).ceil() / m).clamp(max=1))
    lower, upper = (fitting.new_full((len(fitting), k), math.nan) for _ in range(2))
    for chain, members, grid in chains:
        sets = space.sets(chain, grid, threshold[members, None])[:, 0]
        lower[members, : chain.k], upper[members, : chain.k] = sets.lower, sets.upper
    return target.as_sets(lower.view(*shape, k), upper.view(*shape, k))


def split_labels(y: Values, seed: int) -> tuple[Tensor, Tensor, torch.Size]:
    """Check labels `(*, n)`; return random float64 halves `(B, .)` of each row, and `(*,)`."""
    y = for_float64(as_real(y, "y").detach()).double()
    if y.ndim == 0 or y.shape[-1] < 2:
        raise ValueError(
            f"y must hold at least 2 labels along its last axis, got shape {tuple(y.shape)}; "
            "flatten a column of shape (n, 1) first"
        )
    check_finite(y, "y")
    n = y.shape[-1]
    generator = torch.Generator().manual_seed(int(seed))
    order = torch.randperm(n, generator=generator, device="cpu").to(y.device)
    rows = y.reshape(-1, n)
    return rows[:, order[: n // 2]], rows[:, order[n // 2 :]], y.shape[:-1]


def _check_options(alpha: float, gamma: Any, delta: Any, m: Any) -> None:
    if gamma is not None and not (isinstance(gamma, Real) and 0 <= float(gamma) < alpha):
        raise ValueError(f"gamma must be at least 0 and below alpha={alpha}, got {brief(gamma)}")
    if delta not in (None, "paper") and not (isinstance(delta, Real) and 0 <= float(delta) <= 1):
        raise ValueError(f"delta must be 'paper' or a number from 0 to 1, got {brief(delta)}")
    if m is not None:
        check_count(m, "m", "nested sets")


def _threshold_error(n: int, alpha: float) -> float:
    """The standard error of the calibrated level, which both halves of n labels add to."""
    return math.sqrt(2 * alpha * (1 - alpha) / n)


def _anchor_shares(
    n: int, k: int, alpha: float, delta: float | Literal["paper"] | None, m: int | None
) -> list[Fraction]:
    """The shares of the n fitting labels that the DP may cover; they can exceed 1."""
    if delta is None:
        margins = [Fraction(errors * _threshold_error(n, alpha)) for errors in _ANCHOR_ERRORS]
    else:
        delta = math.sqrt((k + math.log(n)) / n) if delta == "paper" else delta
        margins = [Fraction(1, n) + 3 * exact(delta)]
    shares = [1 - exact(alpha) + margin for margin in margins]
    return shares if m is None else [Fraction(math.ceil(share * m), m) for share in shares]


def _plan(grid: Tensor, k: int, anchor: int, cost: float | None, backend: BackendName) -> Tensor:
    """(intervals, anchor) for each row `(B, 2)`; an interval must save the share `cost`."""
    plan = torch.tensor([min(k, anchor), anchor], device=grid.device).repeat(len(grid), 1)
    if cost is not None:
        volumes = volumes_by_k(grid, anchor, min(k, anchor), backend)
        extra = torch.arange(volumes.shape[1], device=grid.device)
        plan[:, 0] = (volumes.log() + math.log1p(cost) * extra).argmin(1) + 1
    return plan


def _best_plan(
    grid: Tensor, plans: list[Tensor], n: int, alpha: float, backend: BackendName
) -> Tensor:
    """For each row, the plan with the least mean volume over the levels that calibration may ask.

    A low anchor is best at 1 - alpha itself, but its chain may have to grow across a gap.
    """
    if len(plans) == 1:
        return plans[0]
    normal = torch.special.ndtri(default_levels(50))
    likely = (1 - alpha + _threshold_error(n, alpha) * normal).clamp(0, 1).tolist()
    volumes = grid.new_empty(len(plans), len(grid))
    for volume, plan in zip(volumes, plans, strict=True):
        for chain, chosen in _chains(plan, backend):
            volume[chosen] = chain.sets(grid[chosen], likely).volume.mean(1)
    return torch.stack(plans).take_along_dim(volumes.argmin(0)[None, :, None], 0)[0]


def _chains(plan: Tensor, backend: BackendName) -> Iterator[tuple[Chain, Tensor]]:
    """Each distinct chain of a plan, with the mask of its rows."""
    for row in plan.unique(dim=0):
        intervals, anchor = row.tolist()
        yield Chain(intervals, anchor, backend=backend), (plan == row).all(1)


def _order_statistics(ordered: Tensor, k: int, gamma: float) -> tuple[Tensor, int]:
    """Every b-th of the sorted labels `(B, n)`, and b.

    Rounding k intervals inwards to this grid loses at most k (2b - 1) labels, which b keeps within
    gamma n. That gives Proposition 2.3 for any gamma of at least k / n.
    """
    n = ordered.shape[1]
    if n == 1:
        return ordered.repeat(1, 2), 1
    block = max(1, (math.floor(exact(gamma) * n) // k + 1) // 2)
    return ordered[:, (n - 1) % block // 2 :: block], block


def _smoothed_grid(ordered: Tensor) -> Tensor:
    """Quantiles of the sorted labels `(B, n)`, each spread evenly over its neighbourhood.

    Raw spacings are so noisy that the DP chases chance clusters. A neighbourhood adapts to the
    local scale, and moves the CDF by O(1 / sqrt(n)), like sampling itself. Ties stay put.
    """
    points = _thin(ordered, min(ordered.shape[1], _MOST_CELLS + 1))
    count = points.shape[1]
    reach = min(round(_NEIGHBOURS * count / math.sqrt(ordered.shape[1])), count - 1)
    padded = pad(pad(points, (reach, 0), value=-math.inf), (0, reach), value=math.inf)
    radius = torch.full_like(points, math.inf)
    for start in range(reach + 1):
        left, right = padded[:, start:][:, :count], padded[:, start + reach :][:, :count]
        radius = radius.minimum(torch.maximum(points - left, right - points))
    tied = pad(points.diff() == 0, (1, 1))
    radius = radius.masked_fill(tied[:, :-1] | tied[:, 1:], 0)

    offsets = (2 * torch.arange(_COPIES, device="cpu").to(points) + 1) / _COPIES - 1
    copies = (points[..., None] + radius[..., None] * offsets).flatten(1).sort().values
    return _thin(copies, max(count, _FEWEST_CELLS + 1))


def _thin(ordered: Tensor, count: int) -> Tensor:
    """`count` evenly spaced order statistics, from the least to the greatest."""
    ranks = torch.linspace(0, ordered.shape[1] - 1, count, dtype=torch.float64, device="cpu")
    return ordered[:, ranks.round().long().to(ordered.device)]
