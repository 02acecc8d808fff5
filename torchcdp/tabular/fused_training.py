"""The two ends of a training step as fused CPU kernels, each with its gradient.

They halve a step's time. `TabularNet.layers` and `mixture` are the definition; the tests hold
these kernels to them.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from torchcdp._kernels import helper, kernel, over_rows
from torchcdp.nn import mixture
from torchcdp.tabular.fused import _LOW, _SPAN, _exp, _f32, _least, _log, _most

LANES = 32  # `SparseInputs.linear` needs a multiple of this many units.
_ROUNDING = 1e-6  # Neighbouring inputs that differ by less are equal.
_TILE = 64  # labels at once: a few vectors, whose terms all stay in the fastest cache
_THREAD_WORK = 2**23  # multiplications that pay for starting a thread


class SparseInputs(NamedTuple):
    """The first layer's inputs, as the differences between neighbours, in CSR format.

    Before they are centred, a column's ramps are full up to the row's value and zero beyond it, so
    few differences are not zero. Summing by parts, `inputs @ weight` is
    `differences @ weight.cumsum(0)`, less a constant for the centring.
    """

    starts: np.ndarray  # (rows + 1,)
    places: np.ndarray
    values: np.ndarray
    means: np.ndarray  # (width,), which centre the inputs

    @classmethod
    def of(cls, chunks: Iterable[Tensor], means: Tensor) -> Self:
        """From centred inputs, in chunks (rows, width)."""
        counts, places, values = [np.zeros(1, np.int64)], [], []
        for inputs in chunks:
            differences = -F.pad(inputs + means, (0, 1)).diff().numpy()
            kept = abs(differences) > _ROUNDING
            counts.append(kept.sum(1))
            places.append(kept.nonzero()[1].astype(np.uint32))
            values.append(differences[kept])
        starts = np.concatenate(counts).cumsum()
        return cls(starts, np.concatenate(places), np.concatenate(values), means.numpy())

    @property
    def density(self) -> float:
        return len(self.values) / (len(self.starts) - 1) / len(self.means)

    def linear(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """`baddbmm(bias, inputs[rows], weight)` for each member's rows (members, B)."""
        assert weight.shape[2] % LANES == 0
        return _SparseLinear.apply(self, rows, weight, bias)

    def run(self, task: Any, rows: Tensor, *tensors: Tensor) -> None:
        """Call a kernel, on several threads if the members have enough work for them."""
        work = rows.shape[1] * tensors[0].shape[-1] * len(self.means) * self.density
        over_rows(partial(task, *self), rows, *tensors, least=1 + int(_THREAD_WORK / (1 + work)))


class _SparseLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: SparseInputs, rows: Tensor, weight: Tensor, bias: Tensor) -> Any:
        ctx.inputs, ctx.rows, ctx.shapes = inputs, rows, (weight.shape, bias.shape)
        result = weight.new_empty(*rows.shape, weight.shape[2])
        inputs.run(_linear, rows, weight.detach(), bias.detach(), result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        of_weight, of_bias = gradient.new_empty(ctx.shapes[0]), gradient.new_zeros(ctx.shapes[1])
        ctx.inputs.run(_linear_gradients, ctx.rows, gradient, of_weight, of_bias)
        return None, None, of_weight, of_bias


@intrinsic
def _add_lanes(
    _: Any, total: Any, table: Any, places: Any, values: Any, first: Any
) -> tuple[Any, Any]:
    """`total += values @ table[places]`, for the `LANES` columns from `first` on.

    A plain loop would store its sum after every row, and take twice as long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        total, table, places, values = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], arguments, strict=False)
        )
        vector, lanes = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(cgutils.int32_t, LANES)

        def lanes_at(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

        result = lanes_at(total, arguments[4])
        running = cgutils.alloca_once_value(builder, builder.load(result, align=4))
        with cgutils.for_range(builder, places.nitems) as loop:
            place, value = (
                builder.load(builder.gep(a.data, [loop.index])) for a in (places, values)
            )
            start = builder.mul(builder.zext(place, total.nitems.type), total.nitems)
            row = builder.load(lanes_at(table, builder.add(start, arguments[4])), align=4)
            value = builder.insert_element(vector(None), value, cgutils.int32_t(0))
            term = builder.fmul(builder.shuffle_vector(value, value, lanes(None)), row)
            builder.store(builder.fadd(builder.load(running), term), running)
        builder.store(builder.load(running), result, align=4)

    return types.void(total, table, places, values, types.intp), generate


@helper
def _add_rows(total: np.ndarray, table: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for first in range(0, len(total), LANES):
        _add_lanes(total, table, places, values, first)


@partial(kernel, fastmath={"contract"})
def _linear(
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    rows: np.ndarray,
    weight: np.ndarray,
    bias: np.ndarray,
    result: np.ndarray,
) -> None:
    members, width, units = weight.shape
    sums = np.empty((width, units), _f32)
    total, constant = np.empty(units, _f32), np.empty(units, _f32)
    for m in range(members):
        for u in range(units):
            total[u], constant[u] = 0, bias[m, 0, u]
        for i in range(width):
            mean = means[i]
            for u in range(units):
                total[u] += weight[m, i, u]
                sums[i, u] = total[u]
                constant[u] -= mean * weight[m, i, u]
        for b in range(rows.shape[1]):
            for u in range(units):
                result[m, b, u] = constant[u]
            own = slice(starts[rows[m, b]], starts[rows[m, b] + 1])
            _add_rows(result[m, b], sums, places[own], values[own])


@partial(kernel, fastmath={"contract"})
def _linear_gradients(
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    rows: np.ndarray,
    gradient: np.ndarray,
    of_weight: np.ndarray,
    of_bias: np.ndarray,
) -> None:
    members, width, units = of_weight.shape
    # For each input, the batch's rows in which its difference is not zero, and those differences.
    users = np.empty((width, rows.shape[1] + 1), np.uint32)
    used = np.empty((width, rows.shape[1] + 1), _f32)
    for m in range(members):
        counts, total = np.zeros(width, np.int64), np.zeros(units, _f32)
        for b in range(rows.shape[1]):
            for u in range(units):
                of_bias[m, 0, u] += gradient[m, b, u]
            for j in range(starts[rows[m, b]], starts[rows[m, b] + 1]):
                i = places[j]
                users[i, counts[i]], used[i, counts[i]] = b, values[j]
                counts[i] += 1
        for i in range(width - 1, -1, -1):
            _add_rows(total, gradient[m], users[i, : counts[i]], used[i, : counts[i]])
            mean, result = means[i], of_weight[m, i]
            for u in range(units):
                result[u] = total[u] - mean * of_bias[m, 0, u]


def mixture_losses(raw: Tensor, start: Tensor, width: Tensor) -> Tensor:
    """`mixture.losses(mixture.unpack(raw), start, width)`, all in float32."""
    return _MixtureLosses.apply(raw, start, width)


class _MixtureLosses(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, start: Tensor, width: Tensor) -> Tensor:
        flat = raw.detach().reshape(-1, raw.shape[-1])
        losses, slopes = flat.new_empty(len(flat)), torch.empty_like(flat)
        task = partial(_losses, mixture.spread((raw.shape[-1] - 2) // 3, flat).numpy())
        over_rows(task, flat, start.flatten(), width.flatten(), losses, slopes, least=4096)
        ctx.slopes = slopes.view_as(raw)
        return losses.view_as(start)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return ctx.slopes * gradient[..., None], None, None


@partial(kernel, fastmath={"contract"})
def _losses(
    spread: np.ndarray,
    raw: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    losses: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill `losses` (n,), and `slopes` with their derivatives by `raw` (n, 3 K + 2)."""
    k, one, zero = len(spread), _f32(1), _f32(0)
    # Labels go on the last axis, so that each loop over them runs in vectors.
    tile = np.zeros((3 * k + 2, _TILE), _f32)
    exponent, factor = np.empty((k, _TILE), _f32), np.empty((k, _TILE), _f32)
    start, width, reach = np.zeros(_TILE, _f32), np.ones(_TILE, _f32), np.empty(_TILE, _f32)
    top, total = np.empty((2, _TILE), _f32), np.empty((2, _TILE), _f32)
    by_location, by_width = np.empty((k, _TILE), _f32), np.empty((k, _TILE), _f32)
    for first in range(0, len(raw), _TILE):
        count = min(_TILE, len(raw) - first)
        for i in range(count):
            start[i], width[i] = starts[first + i] - raw[first + i, 3 * k], widths[first + i]
            for c in range(3 * k + 2):
                tile[c, i] = raw[first + i, c]
        for i in range(_TILE):
            reach[i] = one / (one + _exp(_f32(-2) * tile[3 * k + 1, i]))
        top[:], total[:] = -np.inf, 0
        for c in range(k):
            for i in range(_TILE):
                stretched = tile[2 * k + c, i] + tile[3 * k + 1, i]
                unit = one / (one + _exp(_f32(-0.7) * stretched - _f32(0.9)))
                rate = _exp(-_LOW - _SPAN * unit)
                a = (start[i] - tile[k + c, i] - spread[c] * reach[i]) * rate
                gap = width[i] * rate
                b = a + gap
                # The mass sigmoid(b) - sigmoid(a) is exp(exponent) * factor, which is near 1.
                tail_a, tail_b, fall = _exp(-abs(a)), _exp(-abs(b)), _exp(-gap)
                near_a, near_b = one / (one + tail_a), one / (one + tail_b)
                series = gap * (one - gap * (_f32(1 / 2) - gap * (_f32(1 / 6) - gap / _f32(24))))
                rise = series if gap < _f32(0.15) else one - fall
                factor[c, i] = rise * near_a * near_b
                exponent[c, i] = tile[c, i] + _least(b, zero) - _most(a, zero)
                below = near_a * (one if a > zero else tail_a)
                above = near_b * (tail_b if b > zero else one)
                by_location[c, i] = (above - below) * rate
                by_log_scale = a * (above - below) + gap * (above + fall / rise)
                by_width[c, i] = by_log_scale * _f32(0.7) * _SPAN * unit * (one - unit)
            for i in range(_TILE):
                top[0, i] = _most(top[0, i], tile[c, i])
                top[1, i] = _most(top[1, i], exponent[c, i])
        for c in range(k):
            for i in range(_TILE):
                tile[c, i] = _exp(tile[c, i] - top[0, i])
                total[0, i] += tile[c, i]
            for i in range(_TILE):
                factor[c, i] *= _exp(exponent[c, i] - top[1, i])
                total[1, i] += factor[c, i]
        tile[3 * k :] = 0
        for c in range(k):
            for i in range(_TILE):
                factor[c, i] /= total[1, i]  # now the component's share of the label's mass
                by_location[c, i] *= factor[c, i]
                by_width[c, i] *= factor[c, i]
            for i in range(_TILE):
                tile[c, i] = tile[c, i] / total[0, i] - factor[c, i]
            for i in range(_TILE):
                tile[3 * k, i] += by_location[c, i]
            for i in range(_TILE):
                moved = _f32(2) * spread[c] * reach[i] * (one - reach[i])
                tile[3 * k + 1, i] += by_width[c, i] + by_location[c, i] * moved
        for i in range(count):
            loss = _log(width[i] * total[0, i] / total[1, i]) + top[0, i] - top[1, i]
            losses[first + i] = loss + zero * start[i]  # The clamps above would hide a NaN.
            row = slopes[first + i]
            for c in range(k):
                row[c], row[k + c], row[2 * k + c] = tile[c, i], by_location[c, i], by_width[c, i]
            row[3 * k], row[3 * k + 1] = tile[3 * k, i], tile[3 * k + 1, i]
