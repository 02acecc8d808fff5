"""The default network's two ends as fused CPU kernels, for inference.

As tensor operations they take longer than the layers between them. Those operations, in
`features`, `mixture` and `warp`, are the definition; the tests hold these kernels to them.
"""

import math
from functools import cache, partial

import numba
import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import kernel, over_rows
from torchcdp.nn import mixture
from torchcdp.nn.features import Features
from torchcdp.nn.warp import REACH, Warp

_f32 = np.float32
_LOW, _SPAN = _f32(mixture.MIN_LOG_SCALE), _f32(mixture.MAX_LOG_SCALE - mixture.MIN_LOG_SCALE)


def expand(features: Features, x: Tensor) -> Tensor:
    """`features(x)` for rows (B, d)."""
    result = x.new_empty(x.shape[0], features.width, dtype=torch.float32)
    constants = features.constant_bits.numpy().view(np.float64)
    rows = x.detach().double().contiguous().numpy()
    _expand(rows, features.source.numpy(), constants, features.ramps, result.numpy())
    return result


def grid(raw: Tensor, warp: Warp, n: int) -> Tensor:
    """The warped quantiles (B, n) of the mean of the mixtures `raw` (B, members, 3 K + 2)."""
    constants = _constants(raw.shape[1], (raw.shape[2] - 2) // 3, n)
    table = warp.table_bits.numpy().view(np.float64)
    result = raw.new_empty(raw.shape[0], n, dtype=torch.float64)
    over_rows(partial(_grid, *constants, table), raw.float(), result)
    return result


@cache
def _constants(members: int, components: int, n: int) -> tuple[np.ndarray, ...]:
    like = torch.empty(0, dtype=torch.float32, device="cpu")
    return (
        mixture.spread(components, like).numpy(),
        mixture.knot_offsets(members * components, like).numpy(),
        mixture.level_logits(n, like).numpy(),
    )


@kernel
def _expand(
    x: np.ndarray, source: np.ndarray, constants: np.ndarray, ramps: int, result: np.ndarray
) -> None:
    start, end, slope, mean = constants[0], constants[1], constants[2], constants[3]
    cells = np.empty(len(source))
    for row in range(len(x)):
        for i in range(len(source)):
            cells[i] = x[row, np.uintp(source[i])]
        for i in range(ramps):
            value = cells[i] if cells[i] > start[i] else start[i]
            value = ((value if value < end[i] else end[i]) - start[i]) * slope[i] - mean[i]
            result[row, i] = value if cells[i] == cells[i] else 0
        for i in range(ramps, len(source)):
            flag = math.isnan(cells[i]) if start[i] < 0 else cells[i] == start[i]
            result[row, i] = _f32(flag) - _f32(mean[i])


@numba.njit(inline="always")
def _sigmoid(x: np.float32) -> np.float32:
    """Within 1e-6, in plain arithmetic that vectorizes: a series for exp(-x / 32), squared."""
    u = x * _f32(-1 / 32)
    u = u if u < _f32(0.625) else _f32(0.625)
    u = u if u > _f32(-0.625) else _f32(-0.625)
    power = _f32(1 / 24) + u * (_f32(1 / 120) + u * _f32(1 / 720))
    power = _f32(1) + u * (_f32(1) + u * (_f32(1 / 2) + u * (_f32(1 / 6) + u * power)))
    for _ in range(5):
        power *= power
    return _f32(1) / (_f32(1) + power)


@numba.njit(inline="always")
def _unpack(raw: np.ndarray, spread: np.ndarray, parts: np.ndarray) -> None:
    """Fill `parts` with the weight, location and scale of each component of one row."""
    members, k = len(raw), len(spread)
    for m in range(members):
        shift, stretch = raw[m, 3 * k], raw[m, 3 * k + 1]
        reach, top, total = _f32(1) / (_f32(1) + math.exp(-stretch - stretch)), raw[m, 0], _f32(0)
        for c in range(k):
            top = max(top, raw[m, c])
        for c in range(k):
            parts[0, m * k + c] = math.exp(max(raw[m, c] - top, _f32(-40)))
            total += parts[0, m * k + c]
        for c in range(k):
            width = _f32(0.7) * (raw[m, 2 * k + c] + stretch) + _f32(0.9)
            parts[0, m * k + c] /= total * _f32(members)
            parts[1, m * k + c] = shift + raw[m, k + c] + spread[c] * reach
            parts[2, m * k + c] = math.exp(_LOW + _SPAN / (_f32(1) + math.exp(-width)))


@partial(kernel, fastmath={"contract"})
def _grid(
    spread: np.ndarray,
    offsets: np.ndarray,
    wanted: np.ndarray,
    table: np.ndarray,
    raw: np.ndarray,
    result: np.ndarray,
) -> None:
    (each, k), count = offsets.shape, offsets.size + 2
    tail, steps = _f32(math.log(2 * len(wanted)) + 0.5), len(table) - 1
    parts = np.empty((3, k), _f32)
    # Padded to whole vectors.
    size = -(-count // 32) * 32
    loose, knots, cdf = np.zeros(size, _f32), np.zeros(size, _f32), np.zeros(size, _f32)
    ranks = np.zeros(size, np.int32)
    for row in range(len(raw)):
        if not math.isfinite(raw[row].sum()):
            result[row] = math.nan
            continue
        _unpack(raw[row], spread, parts)
        loose[0], loose[1] = math.inf, -math.inf
        for c in range(k):
            loose[0] = min(loose[0], parts[1, c] - tail * parts[2, c])
            loose[1] = max(loose[1], parts[1, c] + tail * parts[2, c])
            for i in range(each):
                loose[2 + i * k + c] = parts[1, c] + parts[2, c] * offsets[i, c]

        # Sorting by counting needs no branch. Equal knots leave holes, which repeat them.
        ranks[:], knots[:], cdf[:] = 0, -math.inf, 0
        for i in range(count):
            knot = loose[i]
            for j in range(size):
                ranks[j] += np.int32(knot < loose[j])
        for i in range(count):
            knots[ranks[i]] = loose[i]
        for i in range(1, size):
            knots[i] = max(knots[i], knots[i - 1])

        for c in range(k):
            weight, location, rate = parts[0, c], parts[1, c], _f32(1) / parts[2, c]
            for j in range(size):
                cdf[j] += weight * _sigmoid((knots[j] - location) * rate)
        for j in range(count):
            mass = min(max(cdf[j], _f32(1e-6)), _f32(1 - 1e-6))
            cdf[j] = math.log(mass / (_f32(1) - mass))

        above = 1
        for i in range(len(wanted)):
            while above < count - 1 and cdf[above] < wanted[i]:
                above += 1
            share = (wanted[i] - cdf[above - 1]) / max(cdf[above] - cdf[above - 1], 1e-12)
            z = knots[above - 1] + min(max(share, 0), 1) * (knots[above] - knots[above - 1])
            position = min(max((z + REACH) * (steps / (2 * REACH)), 0), steps)
            cell = min(int(position), steps - 1)
            result[row, i] = table[cell] + (table[cell + 1] - table[cell]) * (position - cell)
