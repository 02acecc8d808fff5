"""The default network's two ends as fused CPU kernels, for inference.

As tensor operations they take longer than the layers between them. Those operations, in
`features`, `mixture` and `warp`, are the definition; the tests hold these kernels to them.
"""

import math
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import helper, kernel, over_rows
from torchcdp.nn import mixture
from torchcdp.nn.warp import REACH, Warp
from torchcdp.tabular.features import Features, Projection

if TYPE_CHECKING:
    from torchcdp.tabular.network import TabularNet

_f32 = np.float32
_LOW, _SPAN = _f32(mixture.MIN_LOG_SCALE), _f32(mixture.MAX_LOG_SCALE - mixture.MIN_LOG_SCALE)
_LOG2_E = _f32(1 / math.log(2))
# The quartic through 2**u at the Chebyshev points of [-1/2, 1/2].
_POINTS = np.cos(np.pi * np.arange(0.5, 5) / 5) / 2
_POWER = tuple(_f32(c) for c in np.polyfit(_POINTS, 2**_POINTS, 4)[::-1])
_LANES = 32  # A loop over a multiple of this many values runs in whole vectors.
# CPU matrix products round a ragged remainder differently. Whole blocks of this many rows have
# none, so a row's grid does not depend on the batch that it is in.
_BLOCK = 4
_CHUNK = 1024  # rows: few enough for a CPU's cache, enough to keep its threads busy


def network_grid(net: "TabularNet", x: Tensor) -> Tensor:
    """`net(x)` for rows (B, d) on the CPU."""
    rows, members, outputs = len(x), net.config["members"], net.config["outputs"]
    padded = np.zeros((rows + -rows % _BLOCK, x.shape[1]))
    padded[:rows] = x.numpy(force=True)
    raw = np.empty((len(padded), members, outputs or 1, 3 * net.config["components"] + 2), _f32)
    for top in range(0, rows, _CHUNK):
        inputs = net.inputs(torch.from_numpy(padded[top : top + _CHUNK]), apply)
        result = net.layers(inputs).float().numpy()
        raw[top : top + _CHUNK] = result.reshape(members, -1, *raw.shape[2:]).swapaxes(0, 1)
    grids = grid(raw[:rows], net.warp, net.config["quantiles"])
    if net.path is not None:
        grids += apply(net.path, torch.from_numpy(padded[:rows])).numpy()[..., None]
    return torch.from_numpy(grids if outputs else grids[:, 0])


def apply(module: Features | Projection, x: Tensor) -> Tensor:
    """`module(x)` for float64 rows (B, d). Each row's result is the same in any batch."""
    features = module if isinstance(module, Features) else module.features
    inputs = np.empty((len(x), features.width), _f32)
    _expand(x.contiguous().numpy(), features.constants.numpy(), features.ramps, inputs)
    if isinstance(module, Features):
        return torch.from_numpy(inputs)
    return torch.from_numpy(_multiply(inputs, module.coefficients.numpy()))


def grid(raw: np.ndarray, warp: Warp, n: int) -> np.ndarray:
    """The warped quantiles (B, H, n) of the mean of the mixtures `raw` (B, members, H, 3 K + 2)."""
    rows, members, outputs, size = raw.shape
    knots = warp.knots.numpy().reshape(outputs, -1)
    result = np.empty((rows, outputs, n))
    over_rows(partial(_grid, *_constants(members, (size - 2) // 3, n), knots), raw, result)
    return result


@cache
def _constants(members: int, components: int, n: int) -> tuple[np.ndarray, ...]:
    like = torch.empty(0, dtype=torch.float32, device="cpu")
    return (
        mixture.spread(components, like).numpy(),
        mixture.probe_offsets(members * components, like).numpy(),
        mixture.level_logits(n, like).numpy(),
    )


@kernel
def _expand(x: np.ndarray, constants: np.ndarray, ramps: int, result: np.ndarray) -> None:
    source = constants[0].astype(np.uintp)
    start, end, slope, mean = constants[1], constants[2], constants[3], constants[4]
    cells = np.empty(len(source))
    for row in range(len(x)):
        for i in range(len(source)):
            cells[i] = x[row, source[i]]
        for i in range(ramps):
            value = cells[i] if cells[i] > start[i] else start[i]
            value = ((value if value < end[i] else end[i]) - start[i]) * slope[i] - mean[i]
            result[row, i] = value if cells[i] == cells[i] else 0
        for i in range(ramps, len(source)):
            flag = math.isnan(cells[i]) if start[i] < 0 else cells[i] == start[i]
            result[row, i] = _f32(flag) - _f32(mean[i])


@kernel
def _multiply(inputs: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    result = np.zeros((len(inputs), coefficients.shape[1]))
    for row in range(len(inputs)):
        for i in range(len(coefficients)):
            for j in range(coefficients.shape[1]):
                result[row, j] += inputs[row, i] * coefficients[i, j]
    return result


@helper
def _least(a: np.float32, b: np.float32) -> np.float32:
    """Unlike `min`, which must pass NaN on, this is one instruction."""
    return a if a < b else b


@helper
def _most(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b


@helper
def _exp2(x: np.float32) -> np.float32:
    """2**x to 4 parts in a million, and flat for |x| > 30. Unlike libm's, it vectorizes."""
    x = _most(_least(x, _f32(30)), _f32(-30))
    # Adding 1.5 * 2**23 rounds to a whole number, and leaves that in the lowest bits.
    shifted = x + _f32(1.5 * 2**23)
    u = x - (shifted - _f32(1.5 * 2**23))
    series = _POWER[0] + u * (_POWER[1] + u * (_POWER[2] + u * (_POWER[3] + u * _POWER[4])))
    doublings = _f32(shifted).view(np.int32) << 23
    return np.int32(_f32(series).view(np.int32) + doublings).view(_f32)


@helper
def _exp(x: np.float32) -> np.float32:
    return _exp2(x * _LOG2_E)


@helper
def _log(x: np.float32) -> np.float32:
    """Within 1e-6: take out powers of two until x is near 1, then sum the series of atanh."""
    bits = _f32(x).view(np.int32)
    doublings = np.int32(bits - _f32(math.sqrt(0.5)).view(np.int32)) >> 23
    near = np.int32(bits - (doublings << 23)).view(_f32)
    u = (near - _f32(1)) / (near + _f32(1))
    series = _f32(2) + u * u * (_f32(2 / 3) + u * u * (_f32(2 / 5) + u * u * _f32(2 / 7)))
    return _f32(np.int32(doublings)) * _f32(math.log(2)) + u * series


@helper
def _padded(size: int) -> int:
    return -(-size // _LANES) * _LANES


@helper
def _unpack(raw: np.ndarray, spread: np.ndarray, parts: np.ndarray) -> None:
    """Fill `parts` with the weights, locations and scales of `raw` (members, 3 K + 2)."""
    members, k = len(raw), len(spread)
    weight, location, scale = parts[0], parts[1], parts[2]
    for m in range(members):
        shift, stretch, top = raw[m, 3 * k], raw[m, 3 * k + 1], raw[m, 0]
        reach = _f32(1) / (_f32(1) + _exp(-stretch - stretch))
        for c in range(k):
            top = _most(top, raw[m, c])
        for c in range(k):
            weight[m * k + c] = raw[m, c] - top
            location[m * k + c] = shift + raw[m, k + c] + spread[c] * reach
            scale[m * k + c] = _f32(0.7) * (raw[m, 2 * k + c] + stretch) + _f32(0.9)
    for i in range(len(weight)):
        weight[i] = _exp(weight[i])
    for i in range(len(scale)):
        scale[i] = _exp(_LOW + _SPAN / (_f32(1) + _exp(-scale[i])))
    for m in range(members):
        total = _f32(0)
        for c in range(k):
            total += weight[m * k + c]
        share = _f32(1) / (total * _f32(members))
        for c in range(k):
            weight[m * k + c] *= share


@helper
def _probe(parts: np.ndarray, offsets: np.ndarray, tail: np.float32, probes: np.ndarray) -> None:
    """Fill `probes` with points around every component, the CDF there, and its logit."""
    each, k = offsets.shape
    weight, location, scale = parts[0], parts[1], parts[2]
    points, cdf, logit = probes[0], probes[1], probes[2]
    lowest, highest = _f32(math.inf), _f32(-math.inf)
    for c in range(k):
        lowest = _least(lowest, location[c] - tail * scale[c])
        highest = _most(highest, location[c] + tail * scale[c])
        for i in range(each):
            points[i * k + c] = location[c] + scale[c] * offsets[i, c]
    points[each * k], points[each * k + 1] = lowest, highest
    cdf[:] = 0
    for c in range(k):
        mass, middle, rate = weight[c], location[c], _LOG2_E / scale[c]
        for j in range(len(points)):
            cdf[j] += mass / (_f32(1) + _exp2((middle - points[j]) * rate))
    for j in range(len(points)):
        mass = _most(_least(cdf[j], _f32(1 - 1e-6)), _f32(1e-6))
        logit[j] = _log(mass / (_f32(1) - mass))


@helper
def _bracket(probes: np.ndarray, count: int, n: int, nearest: np.ndarray) -> None:
    """Find the probes on either side of each level, with no sort, as the levels are evenly spaced.

    `nearest` gets the point and the logit below level i at i, and those above it at i + 1.
    """
    for i in range(n + 1):
        nearest[0, i] = nearest[1, i] = -math.inf
        nearest[2, i] = nearest[3, i] = math.inf
    for j in range(count):
        slot = np.uintp(min(max(int(probes[1, j] * _f32(n) + _f32(0.5)), 0), n))
        point, logit = probes[0, j], probes[2, j]
        nearest[0, slot] = _most(nearest[0, slot], point)
        nearest[1, slot] = _most(nearest[1, slot], logit)
        nearest[2, slot] = _least(nearest[2, slot], point)
        nearest[3, slot] = _least(nearest[3, slot], logit)
    a, b, c, d = nearest[0, 0], nearest[1, 0], nearest[2, n], nearest[3, n]
    for i in range(n):
        back = np.uintp(n - i)
        a, b = _most(a, nearest[0, i]), _most(b, nearest[1, i])
        c, d = _least(c, nearest[2, back]), _least(d, nearest[3, back])
        nearest[0, i], nearest[1, i], nearest[2, back], nearest[3, back] = a, b, c, d


@partial(kernel, fastmath={"contract"})
def _grid(
    spread: np.ndarray,
    offsets: np.ndarray,
    wanted: np.ndarray,
    knots: np.ndarray,
    raw: np.ndarray,
    result: np.ndarray,
) -> None:
    n, count, steps = len(wanted), offsets.size + 2, knots.shape[1] - 1
    tail = _f32(math.log(2 * n) + 0.5)
    parts = np.zeros((3, _padded(offsets.shape[1])), _f32)
    probes = np.zeros((3, _padded(count)), _f32)
    nearest, z = np.empty((4, n + 1), _f32), np.empty(n, _f32)
    for row in range(len(raw)):
        cells, broken = raw[row].reshape(-1), False
        for i in range(len(cells)):
            broken |= not abs(cells[i]) < _f32(1e30)
        if broken:
            result[row] = math.nan
            continue
        for output in range(len(knots)):
            _unpack(raw[row, :, output], spread, parts)
            _probe(parts, offsets, tail, probes)
            _bracket(probes, count, n, nearest)
            for i in range(n):
                rise = _most(nearest[3, i + 1] - nearest[1, i], _f32(1e-12))
                share = _least(_most((wanted[i] - nearest[1, i]) / rise, _f32(0)), _f32(1))
                point = nearest[0, i] + share * (nearest[2, i + 1] - nearest[0, i])
                z[i] = _least((point + _f32(REACH)) * _f32(steps / (2 * REACH)), _f32(steps))
            position = _f32(0)
            for i in range(n):
                position = _most(z[i], position)  # Where the CDF is flat, rounding may disorder.
                cell = np.uintp(min(int(position), steps - 1))
                low, high = knots[output, cell], knots[output, cell + np.uintp(1)]
                result[row, output, i] = low + (high - low) * (position - _f32(cell))
