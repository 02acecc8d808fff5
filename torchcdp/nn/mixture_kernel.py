"""`mixture_grid` as one Triton kernel. `mixture` and `warp` are the definition."""

import math
from functools import cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcdp.dp.backends.triton_backend.launching import lanes, launch
from torchcdp.inputs.devices import constant
from torchcdp.nn import mixture, warp

_INF = tl.constexpr(float("inf"))
_LOW = tl.constexpr(mixture.MIN_LOG_SCALE)
_SPAN = tl.constexpr(mixture.MAX_LOG_SCALE - mixture.MIN_LOG_SCALE)
_REACH = tl.constexpr(warp.REACH)


def grid(raw: Tensor, knots: Tensor, n: int, output: Tensor | None) -> Tensor:
    """Quantiles `(*, n)` for `raw` `(members, *, 3 K + 2)`, and knots `([H,] steps + 1)`.

    The grids take the H outputs in turn, unless `output` `(*,)` says which.
    """
    members, *shape, size = raw.shape
    rows = math.prod(shape)
    k, steps = size // 3, knots.shape[-1] - 1
    numbers, probes = _numbers(members, k, n)
    result = raw.new_empty((*shape, n), dtype=torch.float64)
    tensors = raw.contiguous(), constant(numbers, raw.device, "float32"), knots, output, result
    sizes = rows, knots.numel() // (steps + 1), members, k, probes, n, steps
    width = triton.next_power_of_2(probes + 2)
    # Triton 3.5 cannot compile a gather that gives more than its source holds.
    levels = min(triton.next_power_of_2(n), width)
    tile = {"ROWS": lanes(2 * width), "PROBES": width, "LEVELS": levels}
    launch(_grid, (*tensors, *sizes, math.log(2 * n) + 0.5), rows, **tile)
    return result


@cache
def _numbers(members: int, k: int, n: int) -> tuple[list[float], int]:
    """The components' starting places, the levels' logits and the probes; and how many probes."""
    like = torch.empty(0, dtype=torch.float32, device="cpu")
    offsets = mixture.probe_offsets(members * k, like).flatten()
    parts = mixture.spread(k, like), mixture.level_logits(n, like), offsets
    return torch.cat(parts).tolist(), len(offsets)


@triton.jit(do_not_specialize=["rows", "warps", "members", "k", "probes", "n", "steps"])
def _grid(
    raw: tl.tensor,
    numbers: tl.tensor,
    knots: tl.tensor,
    output: tl.tensor | None,
    result: tl.tensor,
    rows: int,
    warps: int,
    members: int,
    k: int,
    probes: int,
    n: int,
    steps: int,
    reach: float,
    ROWS: tl.constexpr,
    PROBES: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    probe = tl.arange(0, PROBES)[None, :]
    raw += tl.minimum(row, rows - 1) * (3 * k + 2)
    next_member = tl.cast(rows, tl.int64) * (3 * k + 2)

    # Probes lie around each component in turn. The spare ones go beyond all components.
    owner = probe % (members * k)
    location, scale = _component(raw + owner // k * next_member, numbers, owner % k, k)
    points = location + scale * tl.load(numbers + k + n + probe, probe < probes, 0.0)
    points = tl.where(probe == probes, tl.min(location - reach * scale, 1, keep_dims=True), points)
    points = tl.where(
        probe == probes + 1, tl.max(location + reach * scale, 1, keep_dims=True), points
    )
    faults = tl.sum(location * 0 + scale * 0, 1, keep_dims=True)
    points = tl.sort(tl.where(probe < probes + 2, points, _INF), 1)

    cdf = tl.zeros((ROWS, PROBES), tl.float32)
    for member in range(members):
        own = raw + member * next_member
        logits = tl.load(own + probe, probe < k, -_INF).to(tl.float32)
        largest = tl.max(logits, 1, keep_dims=True)
        total = tl.sum(tl.exp(logits - largest), 1, keep_dims=True) * members
        faults += total * 0
        for component in range(k):
            centre, width = _component(own, numbers, component, k)
            z = tl.minimum(tl.maximum((points - centre) * (1 / width), -20.0), 20.0)
            weight = tl.exp(tl.load(own + component).to(tl.float32) - largest) / total
            cdf += weight / (1 + tl.exp(-z))
    cdf = tl.minimum(tl.maximum(cdf, 1e-6), 1 - 1e-6)
    logit = tl.log(cdf / (1 - cdf))

    which = row % warps if output is None else tl.load(output + row, row < rows, 0)
    knots += which * (steps + 1)
    for first in range(0, n, LEVELS):
        level = first + tl.arange(0, LEVELS)[None, :]
        # Bisect for the last probe below each level, and interpolate the logit from there.
        wanted = tl.load(numbers + k + level, level < n, 0.0)
        below, stride = tl.zeros((ROWS, LEVELS), tl.int32), PROBES // 2
        while stride > 0:
            further = tl.minimum(below + stride, probes)
            below = tl.where(tl.gather(logit, further, 1) < wanted, further, below)
            stride //= 2
        low, high = tl.gather(logit, below, 1), tl.gather(logit, below + 1, 1)
        share = tl.minimum(tl.maximum((wanted - low) / tl.maximum(high - low, 1e-12), 0.0), 1.0)
        start, stop = tl.gather(points, below, 1), tl.gather(points, below + 1, 1)
        standard = tl.minimum(start + (stop - start) * share, stop)

        position = (standard + _REACH) * (steps / (2 * _REACH))
        position = tl.where(position > 0, tl.minimum(position, steps), 0.0)
        cell = tl.minimum(position.to(tl.int32), steps - 1)
        value = tl.load(knots + cell)
        value += (tl.load(knots + cell + 1) - value) * (position - cell).to(tl.float64)
        # A minimum drops NaN. `faults` is NaN where a mixture is not finite, and zero elsewhere.
        tl.store(result + row * n + level, value + faults, (row < rows) & (level < n))


@triton.jit
def _component(
    raw: tl.tensor, spread: tl.tensor, component: tl.tensor, k: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """A component's location and scale, as `mixture.unpack` gives them."""
    offset = tl.load(raw + k + component).to(tl.float32)
    width = tl.load(raw + 2 * k + component).to(tl.float32)
    shift, stretch = tl.load(raw + 3 * k).to(tl.float32), tl.load(raw + 3 * k + 1).to(tl.float32)
    location = shift + offset + tl.load(spread + component) / (1 + tl.exp(-2 * stretch))
    unit = 1 / (1 + tl.exp(-0.7 * (width + stretch) - 0.9))
    return location, tl.exp(unit * _SPAN + _LOW)
