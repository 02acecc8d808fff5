"""Mixtures of logistic distributions: likelihood and quantiles."""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp.nn.circle import neighbouring_turns

MIN_LOG_SCALE, MAX_LOG_SCALE = -6.0, 1.0
_PROBES = 96  # Points at which the CDF is evaluated, at most, unless that is under two a component.


def unpack(raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Turn outputs (*, 3 K + 2) into log weights, locations and scales, each (*, K).

    The last two outputs move and stretch all components together, so a network
    can learn location and spread without relearning the shape. Zeros give
    roughly a standard normal distribution.
    """
    raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
    k = (raw.shape[-1] - 2) // 3
    logits, offsets, widths, shift, stretch = raw.split([k, k, k, 1, 1], -1)
    stretch = stretch.expand_as(offsets)
    location = shift + offsets + spread(k, raw) * torch.sigmoid(stretch + stretch)
    span = MAX_LOG_SCALE - MIN_LOG_SCALE
    unit = torch.sigmoid(0.7 * (widths + stretch) + 0.9)
    return logits.log_softmax(-1), location, (MIN_LOG_SCALE + span * unit).exp()


def log_mass(
    log_weight: Tensor, location: Tensor, scale: Tensor, start: Tensor, width: Tensor
) -> Tensor:
    """Log probability (*) of the intervals [start, start + width], both (*)."""
    a = (start[..., None] - location) / scale
    gap = width[..., None] / scale
    # sigmoid(b) - sigmoid(a) as a product, which neither cancels nor underflows.
    each = F.logsigmoid(a + gap) + F.logsigmoid(-a) + (-torch.expm1(-gap)).log()
    # The floor keeps far components from filling the gradient with slow subnormals.
    terms = log_weight + each
    return terms.maximum(terms.detach().amax(-1, keepdim=True) - 25).logsumexp(-1)


def losses(
    parts: tuple[Tensor, Tensor, Tensor], start: Tensor, width: Tensor, turn: Tensor | None = None
) -> Tensor:
    """The negative log-likelihood (*) of each label's interval, per unit of its width.

    On a circle, the mass one `turn` below and above the interval counts too.
    """
    if turn is None:
        return width.log() - log_mass(*parts, start, width)
    starts = neighbouring_turns(start.expand(parts[0].shape[:-1]), turn, reach=1)
    return width.log() - log_mass(*parts, starts, width).logsumexp(0)


def quantiles(weight: Tensor, location: Tensor, scale: Tensor, n: int) -> Tensor:
    """Quantiles (*, n) at levels (i + 1/2) / n of mixtures given as (*, K).

    The CDF is evaluated once, at probes placed around every component, and its
    logit is interpolated: exact for one component, and close in every tail.
    """
    offsets = probe_offsets(weight.shape[-1], weight)
    reach = (math.log(2 * n) + 0.5) * scale
    probes = torch.cat(
        [
            (location - reach).amin(-1, keepdim=True),
            torch.addcmul(location[..., None, :], scale[..., None, :], offsets).flatten(-2),
            (location + reach).amax(-1, keepdim=True),
        ],
        -1,
    ).sort(-1)[0]

    # On a CPU, a few components at a time stay in the cache. On a GPU, each pass is a launch.
    together = 8 if probes.is_cpu else weight.shape[-1]
    groups = (part[..., None].split(together, -2) for part in (weight, location, scale))
    cdf = reduce(torch.add, [_cdf(probes, *group) for group in zip(*groups, strict=True)])
    logit, wanted = cdf.logit(1e-6), level_logits(n, weight)
    every = wanted.expand(*logit.shape[:-1], -1).contiguous()
    above = torch.searchsorted(logit.detach(), every).clamp_(1, probes.shape[-1] - 1)
    below = above - 1
    low, high = logit.gather(-1, below), logit.gather(-1, above)
    share = ((wanted - low) / (high - low).clamp_min(1e-12)).clamp(0, 1)
    return torch.lerp(probes.gather(-1, below), probes.gather(-1, above), share)


def _cdf(points: Tensor, weight: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """The mass below points (*, P) of components given as (*, K, 1)."""
    cdfs = (points[..., None, :] - location).mul_(scale.reciprocal()).clamp_(-20, 20).sigmoid_()
    # Not a matrix product, which autocast would round to half precision.
    return (cdfs.clone() if cdfs.requires_grad else cdfs).mul_(weight).sum(-2)


def spread(k: int, like: Tensor) -> Tensor:
    """Where the k components start out."""
    outermost = 3 * (k - 1) / (k + 1)
    return torch.linspace(-outermost, outermost, k, dtype=like.dtype, device=like.device)


def probe_offsets(k: int, like: Tensor) -> Tensor:
    """Each component's probes (m, k), in its scale. They differ, so coinciding ones share work."""
    each = max(2, _PROBES // k)
    even = torch.linspace(-2, 2, each * k, dtype=like.dtype, device=like.device)
    return 1.5 * even.sinh().view(each, k)


def level_logits(n: int, like: Tensor) -> Tensor:
    return torch.linspace(0.5 / n, 1 - 0.5 / n, n, dtype=like.dtype, device=like.device).logit()
