"""Telling when a network's output is not quantiles at all, and which adapter it needs.

Such an output still gives the promised coverage, but with sets that are far too large. Quantiles
that cross, and a generative model's samples, are fine and must raise no doubt.
"""

import math

import torch
from torch import Tensor

_FEWEST_ROWS = 20
_MOST_LABELS = 4096
_CERTAIN = 4.0  # standard errors that a pattern must stand out by


def doubt_about(
    grid: Tensor, y: Tensor, levels: Tensor | None = None, period: float | None = None
) -> str | None:
    """Why unsorted grids (B, *shape, n) do not look like quantiles of the labels, or None.

    >>> doubt_about(torch.tensor([[0.2, 0.7, 0.1]]).repeat(30, 1), torch.zeros(30))[:42]
    'the outputs of net look like probabilities'
    """
    known = (~y.isnan()).flatten().nonzero()[:, 0]
    if len(known) > _MOST_LABELS:  # A fixed stride could keep to one column of an image.
        golden = torch.arange(_MOST_LABELS, device="cpu").double() * (math.sqrt(5) - 1) / 2 % 1
        known = known[(golden * len(known)).long()]
    grid = grid.flatten(0, -2)[known.to(grid.device)].cpu().double()
    y = y.flatten()[known].cpu().double()
    if len(y) < _FEWEST_ROWS:
        return None
    if period is None and _are_angles_in_another_turn(grid, y):
        return (
            "net gives angles within [-pi, pi], but some labels lie in another turn, so sets may "
            "be too large; give the model period=2 * math.pi"
        )
    if grid.shape[1] == 2:
        starts_at_median = levels is not None and abs(float(levels[0]) - 0.5) < 0.2
        if starts_at_median or not _is_mean_and_spread(grid[:, 0], grid[:, 1], y):
            return None
        looks, remedy = "a mean and a spread", "end net with torchcdp.nn.FromGaussian()"
    elif _are_probabilities(grid):
        looks = "probabilities of bins"
        remedy = "end net with torchcdp.nn.FromBins(edges), on the logits"
    elif _peak_follows_label(grid, y):
        looks, remedy = "logits of bins", "end net with torchcdp.nn.FromBins(edges)"
    elif _has_negative_spreads(grid):
        looks = "normal distributions with a negative spread"
        remedy = 'tell FromGaussian what it gets, such as spread="log_sigma"'
    else:
        return None
    return (
        f"the outputs of net look like {looks}, not quantiles, so sets may be too large; {remedy}"
    )


def _are_angles_in_another_turn(grid: Tensor, y: Tensor) -> bool:
    """Labels beyond +-pi miss their grids, as all must, but hit them once they are wrapped."""
    beyond = y.abs() > math.pi
    if grid.abs().max() > math.pi or beyond.sum() < 5:
        return False
    wrapped = (y[beyond, None] + math.pi) % math.tau - math.pi
    low, high = grid[beyond].aminmax(dim=1, keepdim=True)
    return _share((low <= wrapped) & (wrapped <= high)) > 0.8


def _is_mean_and_spread(first: Tensor, second: Tensor, y: Tensor) -> bool:
    """The labels lie around the first column, and the second measures their distance from it."""
    error = y - first
    if min(_share(error < 0), _share(error > 0)) < 0.3:
        return False
    # Two samples, or two quantiles that are both near the median, are equally far from y.
    if _share((y - second).abs() > error.abs()) < 0.5 + _CERTAIN * 0.5 / math.sqrt(len(y)):
        return False
    # Half of all normal errors are within 0.67 sigma.
    sized_like_sigma = 0.4 < float((error.abs() / second).nanmedian()) < 1.1
    return sized_like_sigma or _share(second < first) > 0.2


def _are_probabilities(grid: Tensor) -> bool:
    # The allowance is for a softmax in half precision.
    add_up = (grid >= 0).all() and ((grid.sum(1) - 1).abs() < 0.01).all()
    logs_add_up = (grid.logsumexp(1).abs() < 0.01).all()
    return bool((add_up or logs_add_up) and _share((grid.diff() < 0).any(1)) > 0.5)


def _peak_follows_label(grid: Tensor, y: Tensor) -> bool:
    """Among samples the largest is anywhere, and among quantiles it is near the end."""
    top, peak = grid.max(1)
    falls_again = top - grid[:, -1] > 0.25 * (top - grid.amin(1))
    if _share(falls_again) < 0.5:
        return False
    # A flat row has no peak.
    peak, y = peak[falls_again], y[falls_again]
    if len(peak.unique()) < 5:  # An untrained layer's few peaks may follow the label by chance.
        return False
    ranks = y.argsort().argsort()
    correlation = torch.corrcoef(torch.stack([peak, ranks]).double())[0, 1]
    return bool(correlation > max(0.5, _CERTAIN / math.sqrt(len(y))))


def _has_negative_spreads(grid: Tensor) -> bool:
    falling = grid[(grid.diff() < 0).all(1)]
    if grid.shape[1] < 20 or len(falling) < 0.2 * len(grid):
        return False
    # Only FromGaussian's rows are exactly symmetric. Other falling rows are simply sorted.
    middles, spans = falling + falling.flip(1), falling[:, 0] - falling[:, -1]
    return bool((middles.amax(1) - middles.amin(1) < 1e-9 * spans).all())


def _share(flags: Tensor) -> float:
    return float(flags.double().mean())
