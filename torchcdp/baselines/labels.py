"""Baselines for labels alone. For one seed they split the labels as `conformal_set` does."""

import math
from numbers import Real

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.calibrators.ranks import conformal_threshold
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import check_alpha
from torchcdp.inputs.types import Values
from torchcdp.label_only import split_labels
from torchcdp.rules.baseline import widen
from torchcdp.sets import IntervalSet


def split_set(y: Values, alpha: float = 0.1, seed: int = 0) -> IntervalSet:
    """Plain split conformal from labels alone: their mean, plus or minus a calibrated margin.

    Args:
        y, alpha, seed: As for `conformal_set`; labels have shape `(*, n)`.

    Returns:
        Float64 sets `(*,)` of one interval.

    Raises:
        ValueError: As `conformal_set` does.
    """
    fitting, calibration, shape = split_labels(y, seed)
    mean = fitting.mean(1, keepdim=True)
    lower, upper = widen(
        mean, mean, conformal_threshold((calibration - mean).abs(), alpha)[:, None]
    )
    return IntervalSet(lower.view(*shape, 1), upper.view(*shape, 1))


def kde_set(y: Values, bandwidth: float, alpha: float = 0.1, seed: int = 0) -> IntervalSet:
    """Conformalized KDE (Lei, Robins and Wasserman, 2013) from labels alone, in split form.

    The set is a level set of a Gaussian kernel density estimate, with any number of pieces. The
    time is quadratic in n.

    Args:
        y, alpha, seed: As for `conformal_set`; labels have shape `(*, n)`.
        bandwidth: The kernel's standard deviation.

    Returns:
        Float64 sets `(*,)`.

    Raises:
        ValueError: As `conformal_set` does, or if `bandwidth` is not positive.
    """
    alpha = check_alpha(alpha)
    if not isinstance(bandwidth, Real) or not 0 < float(bandwidth) < math.inf:
        raise ValueError(f"bandwidth must be a positive number, got {brief(bandwidth)}")
    fitting, calibration, shape = split_labels(y, seed)
    fitting = fitting.sort().values
    rows = torch.arange(len(fitting), device=fitting.device)[:, None]

    def score(points: Tensor, row: Tensor) -> Tensor:
        return _kde_score(fitting, bandwidth, points.flatten(), row.flatten()).view(points.shape)

    scores = score(calibration, rows.expand_as(calibration))
    threshold = conformal_threshold(scores, alpha)[:, None]

    # Test probes, with the calibration labels among them and one sure miss at each end.
    probes = _probes(fitting, bandwidth)
    new = pad((probes * (8 / bandwidth)).floor().diff() != 0, (1, 0), value=True)
    held = score(probes[new], rows.expand_as(probes)[new]) <= threshold.expand_as(probes)[new]
    source = (new.flatten().cumsum(0) - 1).view(new.shape)
    far = bandwidth * (1 + (2 * (threshold + math.log(fitting.shape[1]))).clamp(min=0).sqrt())
    outer = torch.cat([fitting[:, :1] - far, fitting[:, -1:] + far], 1)
    points, order = torch.cat([probes[new][source], calibration, outer], 1).sort()
    inside = pad(torch.cat([held[source], scores <= threshold], 1), (0, 2)).gather(1, order)

    # Bisect wherever the answer changes. Keeping the miss rounds each end outwards.
    row, at = (inside[:, 1:] != inside[:, :-1]).nonzero().T
    opens = inside[row, at + 1].long()
    hit, miss = points[row, at + opens], points[row, at + 1 - opens]
    for _ in range(24):
        middle = (hit + miss) / 2
        within = score(middle, row) <= threshold[row, 0]
        hit, miss = middle.where(within, hit), miss.where(within, middle)

    slot = torch.arange(len(row), device=row.device) - torch.searchsorted(row.contiguous(), row)
    slots = int(pad(slot, (0, 1)).max()) // 2 + 1
    ends = fitting.new_full((len(fitting), 2 * slots), math.nan)
    ends[row, slot] = miss
    ends[threshold[:, 0].isinf()] = pad(
        ends.new_tensor([-math.inf, math.inf]), (0, 2 * slots - 2), value=math.nan
    )
    ends = ends.view(*shape, 2 * slots)
    return IntervalSet.union(ends[..., ::2], ends[..., 1::2])


def _probes(fitting: Tensor, bandwidth: float) -> Tensor:
    """Sorted points near every peak, which lies within a bandwidth of a label, and every valley."""
    near = fitting[..., None] + bandwidth * fitting.new_tensor([-0.5, 0, 0.5])
    between = (fitting[:, 1:] + fitting[:, :-1]) / 2
    return torch.cat([near.flatten(1), between], 1).sort().values


def _kde_score(fitting: Tensor, bandwidth: float, points: Tensor, row: Tensor) -> Tensor:
    """Minus the log density, up to a constant, of each point `(P,)` under its row's labels."""
    scores = torch.empty_like(points)
    step = max(1, 2**17 // fitting.shape[1])
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        energy = fitting[row[part]].sub_(points[part, None]).div_(bandwidth).square_().div_(2)
        least = energy.amin(1, keepdim=True)
        # Terms below exp(-50) cannot count, and underflow would make them slow.
        scores[part] = least[:, 0] - energy.sub_(least).clamp_(max=50).neg_().exp_().sum(1).log()
    return scores
