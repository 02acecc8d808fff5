"""Quantiles and likelihoods of any `torch.distributions` object with a scalar event.

Nothing is sampled, and every row takes the same steps, so a row's grid does not depend on chance
or on its batch. Points lie along the first axis, where a distribution broadcasts them.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    VonMises,
)
from torch.special import ndtr, ndtri

from torchcdp._warnings import warn
from torchcdp.inputs.checks import holds_data
from torchcdp.inputs.devices import float64_device, for_float64, move, resident
from torchcdp.nn.circle import Period, nearest_turn, neighbouring_turns
from torchcdp.nn.losses import widened

_MESH = 193  # points at which a CDF is worked out
_REACH = 5.0  # they lie at the levels of normal scores up to this far out
_ROUNDS = 4  # each makes the mesh about a hundred times finer around a sharp peak


def label_shape(distribution: Distribution) -> tuple[int, ...]:
    """The shape (B, *shape) of the labels that it forecasts."""
    shape = scalar(distribution).batch_shape
    return tuple(shape[:1] if shape[1:] == (1,) else shape)


def losses(distribution: Distribution, y: Tensor, period: Period | None = None) -> Tensor:
    """The negative log-likelihood of each label, finite where that is NaN."""
    distribution = scalar(distribution)
    like, support = widened(_a_parameter(distribution)), _support(distribution)
    _check_period(distribution, period)
    labels = y.reshape(distribution.batch_shape)
    if wraps := period is not None and not _is_angle(distribution):
        middle = _middle(distribution, like.new_zeros(labels.shape))
        labels = neighbouring_turns(nearest_turn(labels, middle, period), period)
    labels = labels.to(like.dtype).to(like.device)
    if wraps or y.ndim > 1:
        usable = support.check(labels) if wraps else ~labels.isnan()
        inside = _from_line(support, torch.zeros_like(labels))[0].detach()
        labels = torch.where(usable, labels, inside)
    log_density = widened(distribution.log_prob(labels))
    if wraps:
        missing = move(y.isnan(), like.device).reshape(distribution.batch_shape)
        log_density = log_density.masked_fill(~usable & ~missing, -math.inf).logsumexp(0)
    return -log_density.reshape(y.shape)


def quantiles(distribution: Distribution, levels: Tensor, period: float | None = None) -> Tensor:
    """The float64 grid (B, *shape, n) at `levels` (n,)."""
    distribution = scalar(distribution)
    _check_period(distribution, period)
    device = _a_parameter(distribution).device
    dtype = torch.float64 if float64_device(device) == device else torch.float32
    grid = _quantiles(distribution, resident(levels.to(dtype), device), period is not None)
    return for_float64(grid).double().reshape(*label_shape(distribution), len(levels))


def interpolate(points: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Read at `points` (*, n) the line through sorted `knots` and their `values`, both (*, m)."""
    above = torch.searchsorted(knots.contiguous(), points.contiguous())
    above = above.clamp(1, knots.shape[-1] - 1)
    low, high = knots.gather(-1, above - 1), knots.gather(-1, above)
    share = ((points - low) / (high - low).clamp_min(torch.finfo(low.dtype).tiny)).clamp(0, 1)
    return values.gather(-1, above - 1).lerp(values.gather(-1, above), share)


def scalar(distribution: Distribution) -> Distribution:
    """The distribution of each label, with `Independent` looked through."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if distribution.event_shape or not distribution.batch_shape:
        raise ValueError(
            "a distribution from net must have a scalar event and a batch shape of (B, *shape), "
            f"but {type(distribution).__name__} has the event shape "
            f"{tuple(distribution.event_shape)} and the batch shape "
            f"{tuple(distribution.batch_shape)}; return each output's own distribution"
        )
    return distribution


def _von_mises(distribution: Distribution) -> VonMises | None:
    """The distribution, or its components, if they are `VonMises`."""
    parts = getattr(distribution, "component_distribution", distribution)
    return parts if isinstance(parts, VonMises) else None


def _is_angle(distribution: Distribution) -> bool:
    """Whether it is built on `VonMises`, so that its density repeats with each turn."""
    for name in ("base_dist", "component_distribution"):
        if isinstance(inner := getattr(distribution, name, None), Distribution):
            return _is_angle(inner)
    return isinstance(distribution, VonMises)


def _check_period(distribution: Distribution, period: Period | None) -> None:
    if period is not None and _von_mises(distribution) and abs(float(period) - math.tau) > 1e-2:
        raise ValueError(
            f"VonMises is in radians, but period is {period}; give labels in radians and "
            "period=2 * math.pi, or rescale it by a TransformedDistribution"
        )


def _angle_quantiles(distribution: Distribution, wanted: Tensor, on_circle: bool) -> Tensor:
    """The quantiles of `VonMises`, or of a mixture of them, within one turn.

    On a circle that turn is around the heaviest component. On a line it is [-pi, pi], where the
    distribution's own samples lie.
    """
    parts = _von_mises(distribution)
    assert parts is not None
    location, concentration = (
        p.reshape(*wanted.shape[:-1], -1, 1) for p in (parts.loc, parts.concentration)
    )
    centre = torch.zeros_like(location[..., 0, :]) if not on_circle else location[..., 0, :]
    if on_circle and isinstance(distribution, MixtureSameFamily):
        shares = distribution.mixture_distribution.probs.expand_as(location[..., 0])
        centre = location[..., 0].gather(-1, shares.argmax(-1, keepdim=True))
    # A wrapped Cauchy distribution's quantiles: dense at each mode, yet all round the circle.
    half = torch.linspace(-1, 1, _MESH, dtype=wanted.dtype, device=wanted.device) * math.pi / 2
    offsets = 2 * torch.atan2(half.sin() * concentration.rsqrt().clamp_max(1), half.cos())
    points = nearest_turn((location + offsets).flatten(-2), centre, math.tau)
    mesh = torch.cat([centre - math.pi, points, centre + math.pi], -1).sort(-1).values
    cdf, _ = _cdf(distribution, torch.distributions.constraints.real, mesh)
    return interpolate(wanted, cdf, mesh)


def _quantiles(distribution: Distribution, levels: Tensor, on_circle: bool) -> Tensor:
    """Quantiles (*batch, n), by the most exact way that the distribution offers."""
    wanted = levels.expand(*distribution.batch_shape, -1)
    try:
        grid = _at(distribution.icdf, wanted)
        if isinstance(distribution, TransformedDistribution):
            # Its icdf overlooks that a transform may be decreasing.
            grid = grid.where(grid[..., :1] <= grid[..., -1:], _at(distribution.icdf, 1 - wanted))
        return grid
    except NotImplementedError:
        pass
    distribution = _unchecked(distribution, levels.dtype)
    if _von_mises(distribution):
        return _angle_quantiles(distribution, wanted, on_circle)
    if isinstance(distribution, TransformedDistribution) and _is_angle(distribution):
        # Its density has no finite integral over the line. The sort undoes a falling transform.
        grid = _quantiles(distribution.base_dist, levels, on_circle)
        return _at(ComposeTransform(distribution.transforms), grid).sort(-1).values
    support = _support(distribution)
    if isinstance(distribution, MixtureSameFamily) and not support.is_discrete:
        mesh, cdf = _mixture_cdf(distribution, _mesh_levels(levels), on_circle)
        return _invert(mesh, cdf, wanted)
    mesh, cdf = _refined_cdf(distribution, support, _mesh_levels(levels))
    if support.is_discrete:
        # The allowance keeps rounding from passing a whole number that just reaches its level.
        return (interpolate(wanted, cdf, mesh) - 1e-9).ceil()
    return _at(lambda line: _from_line(support, line)[0], _invert(mesh, cdf, wanted))


def _mixture_cdf(
    mixture: MixtureSameFamily, levels: Tensor, on_circle: bool
) -> tuple[Tensor, Tensor]:
    """A mesh of all components' quantiles, which misses no narrow mode, and the CDF on it."""
    parts = _quantiles(mixture.component_distribution, levels, on_circle)
    mesh = parts.flatten(-2).sort(-1).values
    scores, cdf = ndtri(levels).expand_as(parts[..., 0, :]), torch.zeros_like(mesh)
    shares = mixture.mixture_distribution.probs
    for part, share in zip(parts.unbind(-2), shares.unbind(-1), strict=True):
        cdf = cdf + share[..., None] * ndtr(interpolate(mesh, part, scores))
    return mesh, cdf


def _refined_cdf(distribution: Distribution, support: Any, levels: Tensor) -> tuple[Tensor, Tensor]:
    """A mesh on the real line and the CDF on it. Each round puts points where the mass is."""
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    # From a millionth to 1e12, or as far as a logit can go before it rounds to the bound.
    reach = 30.0 if bounded and not support.is_discrete else 1e12
    span = torch.linspace(-1, 1, _MESH, dtype=levels.dtype, device=levels.device)
    coarse = (span * math.asinh(reach * 1e6)).sinh() / 1e6
    finer = coarse.expand(*distribution.batch_shape, -1)
    if support.is_discrete or not bounded:
        finer = finer + _middle(distribution, finer[..., 0])[..., None]
    mesh = finer[..., :0]
    for _ in range(_ROUNDS):
        finer = _whole_numbers(finer, support) if support.is_discrete else finer
        mesh = torch.cat([mesh, finer], -1).sort(-1).values
        cdf, total = _cdf(distribution, support, mesh)
        finer = interpolate(levels.expand(*distribution.batch_shape, -1), cdf, mesh)
    if holds_data(total) and ((total - 1).abs() > 0.1).any():
        warn(
            f"the quantiles of {type(distribution).__name__} are rough: its density did not "
            "integrate to 1 on some rows. Coverage holds, but sets may be too large; give it an "
            "icdf or a cdf, or return samples"
        )
    return mesh, cdf


def _middle(distribution: Distribution, like: Tensor) -> Tensor:
    """Where to start looking: the mode or the mean if it has one, and otherwise 0."""
    for name in ("mode", "mean"):
        with suppress(NotImplementedError):
            return getattr(distribution, name).to(like.dtype).nan_to_num(0.0, 0.0, 0.0)
    return torch.zeros_like(like)


def _cdf(distribution: Distribution, support: Any, mesh: Tensor) -> tuple[Tensor, Tensor]:
    """The CDF on the mesh, and the total mass by which it was divided."""
    line = mesh.movedim(-1, 0)
    points, log_slope = (line, 0.0) if support.is_discrete else _from_line(support, line)
    if not support.is_discrete:
        try:
            cdf = distribution.cdf(points).movedim(0, -1).cummax(-1).values
            return cdf, torch.ones_like(cdf[..., -1])
        except NotImplementedError:
            pass
    try:
        log_density = (distribution.log_prob(points) + log_slope).movedim(0, -1)
    except NotImplementedError:
        raise TypeError(
            f"{type(distribution).__name__} has no icdf, cdf or log_prob; let net return samples"
        ) from None
    peak = log_density.amax(-1, keepdim=True)
    density, gaps = (log_density - peak).exp(), mesh.diff()
    masses = gaps * (density[..., 1:] + density[..., :-1]) / 2
    first = torch.zeros_like(peak)
    if support.is_discrete:
        # A cell holds its upper end and not its lower one.
        masses, first = masses + density.diff() / 2, density[..., :1]
    cdf = torch.cat([first, masses], -1).cumsum(-1)
    return cdf / cdf[..., -1:], (cdf[..., -1:].log() + peak).exp()


def _invert(mesh: Tensor, cdf: Tensor, levels: Tensor) -> Tensor:
    # Against normal scores most distributions are nearly straight, tails included.
    edge = torch.finfo(cdf.dtype).eps
    return interpolate(ndtri(levels), ndtri(cdf.clamp(edge, 1 - edge)), mesh)


def _mesh_levels(like: Tensor) -> Tensor:
    return ndtr(torch.linspace(-_REACH, _REACH, _MESH, dtype=like.dtype, device=like.device))


def _at(function: Any, points: Tensor) -> Tensor:
    """Call a distribution's method on points (*batch, n)."""
    return function(points.movedim(-1, 0)).movedim(0, -1)


def _support(distribution: Distribution) -> Any:
    while isinstance(distribution, MixtureSameFamily):
        distribution = distribution.component_distribution
    try:
        return distribution.support or torch.distributions.constraints.real
    except NotImplementedError:
        return torch.distributions.constraints.real


def _from_line(support: Any, line: Tensor) -> tuple[Tensor, Tensor]:
    """Map the real line onto the support, increasing; also give the log of the map's slope."""
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support.is_discrete:
        return line + (0 if low is None else low), torch.zeros_like(line)
    if low is None:
        return (line, torch.zeros_like(line)) if high is None else (high - (-line).exp(), -line)
    if high is None:
        return low + line.exp(), line
    slope = (high - low) * line.sigmoid() * (-line).sigmoid()
    return low + (high - low) * line.sigmoid(), slope.log()


def _whole_numbers(mesh: Tensor, support: Any) -> Tensor:
    """The whole numbers on both sides of each point, within the support."""
    points = torch.cat([mesh.floor(), mesh.ceil()], -1).movedim(-1, 0)
    boolean = support is torch.distributions.constraints.boolean
    if (low := 0 if boolean else getattr(support, "lower_bound", None)) is not None:
        points = points.clamp_min(low)
    if (high := 1 if boolean else getattr(support, "upper_bound", None)) is not None:
        points = points.clamp_max(high)
    return points.movedim(0, -1)


def _unchecked(value: Any, dtype: torch.dtype) -> Any:
    """A copy of a distribution that computes in `dtype`, and does not check its arguments."""
    if isinstance(value, Tensor):
        return value.to(dtype) if value.is_floating_point() else value
    if isinstance(value, Distribution):
        value = copy.copy(value)
        vars(value).update({name: _unchecked(part, dtype) for name, part in vars(value).items()})
        value._validate_args = False
    return value


def _a_parameter(distribution: Distribution) -> Tensor:
    """A tensor that tells the distribution's device and type."""
    for tensor in _tensors(distribution):
        return tensor
    return torch.zeros((), device="cpu")


def _tensors(distribution: Distribution) -> Iterator[Tensor]:
    for part in vars(distribution).values():
        if isinstance(part, Tensor) and part.is_floating_point():
            yield part
        elif isinstance(part, Distribution):
            yield from _tensors(part)
