"""ONNX forms of the torch operators that the exporter lacks, or gives other results for.

Each takes the arguments of its operator's schema. The axis that it works along has a fixed length.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from onnxscript import ir
from onnxscript import opset18 as op

aten = torch.ops.aten

OPSET = 18
_NORMAL_DEGREE = 30  # gives normal quantiles to about 1e-11
_INT32, _INT64, _BOOL = ir.DataType.INT32, ir.DataType.INT64, ir.DataType.BOOL


def _constant(value: Any, dtype: ir.DataType = _INT64) -> Any:
    return op.Constant(value=ir.tensor(np.array(value, dtype.numpy())))


def _double(value: float) -> Any:
    return _constant(value, ir.DataType.DOUBLE)


def _count_below(size: int, entry: Callable[[Any], Any], values: Any, right: bool) -> Any:
    """Binary search: how many of `size` sorted entries are below (or at most) each value."""
    count, last = op.Expand(_constant(0), op.Shape(values)), _constant(size)
    for power in reversed(range(size.bit_length())):
        tried = op.Min(op.Add(count, _constant(2**power)), last)
        # Negated, so that NaN comes after every entry, as in torch.
        beyond = op.Greater if right else op.GreaterOrEqual
        count = op.Where(beyond(entry(op.Sub(tried, _constant(1))), values), count, tried)
    return count


def searchsorted(
    sorted_sequence: Any, values: Any, out_int32: bool = False, right: bool = False, side: str = ""
) -> Any:
    edges, size, is_shared = (
        sorted_sequence,
        sorted_sequence.shape[-1],
        len(sorted_sequence.shape) == 1,
    )
    common = ir.DataType.from_numpy(np.promote_types(edges.dtype.numpy(), values.dtype.numpy()))
    edges, values = op.Cast(edges, to=common), op.Cast(values, to=common)

    def entry(index: Any) -> Any:
        return op.Gather(edges, index) if is_shared else op.GatherElements(edges, index, axis=-1)

    count = _count_below(size, entry, values, right or side == "right")
    return op.Cast(count, to=_INT32) if out_int32 else count


def bucketize(values: Any, boundaries: Any, out_int32: bool = False, right: bool = False) -> Any:
    return searchsorted(boundaries, values, out_int32, right)


def _running_extreme(x: Any, dim: int, beats: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    """By doubling: after each round, an entry has the extreme of twice as many up to it."""
    size, trailing = x.shape[dim], len(x.shape) - 1 - dim % len(x.shape)
    places = op.Expand(_constant(np.arange(size).reshape(-1, *[1] * trailing)), op.Shape(x))
    for power in range((size - 1).bit_length()):
        earlier = _constant((np.arange(size) - 2**power).clip(0))
        rival = op.Gather(x, earlier, axis=dim)
        wins = beats(rival, x)
        x, places = (
            op.Where(wins, rival, x),
            op.Where(wins, op.Gather(places, earlier, axis=dim), places),
        )
    return x, places


def cummax(x: Any, dim: int) -> tuple[Any, Any]:
    return _running_extreme(x, dim, op.Greater)


def cummin(x: Any, dim: int) -> tuple[Any, Any]:
    return _running_extreme(x, dim, op.Less)


def cumsum(x: Any, dim: int, dtype: int = -1) -> Any:
    """CumSum takes no whole numbers of under 32 bits."""
    wanted = (
        ir.DataType(dtype) if dtype != -1 else x.dtype if x.dtype.is_floating_point() else _INT64
    )
    working = _INT32 if wanted.is_integer() and wanted.bitwidth < 32 else wanted
    return op.Cast(op.CumSum(op.Cast(x, to=working), _constant(dim)), to=wanted)


def sort(x: Any, dim: int = -1, descending: bool = False) -> tuple[Any, Any]:
    """Stable, with NaN as the largest. TopK is stable too, but has no rule for NaN."""
    size = _constant([x.shape[dim]])

    def order(keys: Any) -> Any:
        return op.TopK(keys, size, axis=dim, largest=descending, sorted=True)[1]

    if not x.dtype.is_floating_point():
        places = order(op.Cast(x, to=_INT64))
    else:
        missing = op.IsNaN(x)
        first = order(op.Cast(missing, to=_INT32))
        keys = op.Where(missing, _constant(np.inf, x.dtype), x)
        places = op.GatherElements(first, order(op.GatherElements(keys, first, axis=dim)), axis=dim)
    return op.GatherElements(x, places, axis=dim), places


def stable_sort(
    x: Any, stable: bool = True, dim: int = -1, descending: bool = False
) -> tuple[Any, Any]:
    return sort(x, dim, descending)


def view_dtype(x: Any, dtype: int) -> Any:
    """The bits of a float as a whole number, or the reverse, by exact arithmetic."""
    source, target = x.dtype, ir.DataType(dtype)
    if source == _INT32 and target.bitwidth == 64:  # as `nn.constants` keeps its floats
        words, last = op.Cast(x, to=_INT64), _constant([-1])
        low, high = (
            op.Slice(words, _constant([i]), _constant([x.shape[-1]]), last, _constant([2]))
            for i in (0, 1)
        )
        x, source = op.Add(op.Mod(low, _constant(2**32)), op.Mul(high, _constant(2**32))), _INT64
    if source == target:
        return op.Identity(x)
    real, whole = (source, target) if source.is_floating_point() else (target, source)
    if not whole.is_integer() or real.bitwidth != whole.bitwidth:
        raise NotImplementedError(f"ONNX cannot view {source} as {target}")
    info = np.finfo(real.numpy())
    # The value of a mantissa's leading bit, for each exponent field but the last (infinity's).
    powers = 2.0 ** np.arange(info.minexp, info.maxexp)
    unit, lowest = _constant(2**info.nmant), _constant(np.iinfo(whole.numpy()).min)
    scale, table = _constant(2.0**info.nmant, real), _constant(powers, real)
    zero, one = _constant(0), _constant(1)
    if source == real:
        size = op.Min(op.Abs(x), _constant(info.max, real))
        passed = _count_below(len(powers), lambda index: op.Gather(table, index), size, True)
        exponent = op.Sub(op.Where(op.Equal(passed, zero), one, passed), one)
        mantissa = op.Cast(op.Mul(op.Div(size, op.Gather(table, exponent)), scale), to=_INT64)
        bits = op.Add(op.Mul(exponent, unit), mantissa)
        bits = op.Add(bits, op.Cast(op.Greater(op.Abs(x), size), to=_INT64))  # Infinity is next.
        negative = op.Less(x, _constant(0, real))
        return op.Cast(op.Where(negative, op.Add(bits, lowest), bits), to=whole)
    bits = op.Cast(x, to=_INT64)
    negative = op.Less(bits, zero)
    bits = op.Where(negative, op.Sub(bits, lowest), bits)
    field = op.Div(bits, unit)
    exponent = op.Sub(op.Where(op.Equal(field, zero), one, field), one)
    mantissa = op.Div(op.Cast(op.Sub(bits, op.Mul(exponent, unit)), to=real), scale)
    size = op.Mul(mantissa, op.Gather(_constant([*powers, np.inf], real), exponent))
    is_nan = op.Greater(bits, _constant((len(powers) + 1) * 2**info.nmant))
    return op.Where(is_nan, _constant(np.nan, real), op.Where(negative, op.Neg(size), size))


def _normal_tail(tail: Any) -> Any:
    """The z above which a standard normal has the float64 mass `tail`, at most 1/2.

    It is a polynomial in log(-log(tail)), which is fitted here to torch's own function.
    """
    least = np.finfo(np.float64).tiny
    curve = np.polynomial.Chebyshev.interpolate(
        lambda u: -torch.special.ndtri(torch.from_numpy(np.exp(-np.exp(u)))).numpy(),
        _NORMAL_DEGREE,
        np.log(-np.log([0.5, least])),
    )
    offset, scale = map(_double, curve.mapparms())
    u = op.Add(offset, op.Mul(scale, op.Log(op.Neg(op.Log(tail)))))
    z = _double(0)
    for coefficient in np.polynomial.chebyshev.cheb2poly(curve.coef)[::-1]:
        z = op.Add(op.Mul(z, u), _double(coefficient))
    return op.Where(op.Equal(tail, _double(0)), _double(np.inf), z)


def ndtri(p: Any) -> Any:
    wide = op.Cast(p, to=ir.DataType.DOUBLE)
    z = _normal_tail(op.Min(wide, op.Sub(_double(1), wide)))
    return op.Cast(op.Mul(z, op.Sign(op.Sub(wide, _double(0.5)))), to=p.dtype)


def erfinv(x: Any) -> Any:
    wide = op.Cast(x, to=ir.DataType.DOUBLE)
    z = _normal_tail(op.Mul(op.Sub(_double(1), op.Abs(wide)), _double(0.5)))
    return op.Cast(op.Mul(op.Mul(z, op.Sign(wide)), _double(0.5**0.5)), to=x.dtype)


def where(condition: Any, x: Any, y: Any) -> Any:
    """onnxruntime has no Where for truth values."""
    if getattr(x, "dtype", None) == _BOOL:
        return op.Or(op.And(condition, x), op.And(op.Not(condition), y))
    return op.Where(condition, x, y)


# The exporter rounds Python numbers to float32, which would move a bound such as 0.1.
def scalar_tensor(value: Any, dtype: int = -1, **placement: Any) -> Any:
    if dtype == -1:
        dtype = (
            _BOOL if type(value) is bool else _INT64 if type(value) is int else ir.DataType.FLOAT
        )
    if isinstance(value, ir.Value):
        return op.Cast(value, to=dtype)
    with np.errstate(over="ignore"):
        return _constant(value, ir.DataType(dtype))


def full(size: Any, fill_value: Any, dtype: int = -1, **placement: Any) -> Any:
    if not isinstance(size, ir.Value):
        lengths = [op.Reshape(scalar_tensor(own, _INT64), _constant([1])) for own in size]
        size = op.Concat(*lengths, axis=0) if lengths else _constant([])
    return op.Expand(scalar_tensor(fill_value, dtype), size)


def new_full(x: Any, size: Any, fill_value: Any, dtype: int = -1, **placement: Any) -> Any:
    return full(size, fill_value, x.dtype if dtype == -1 else dtype)


def full_like(x: Any, fill_value: Any, dtype: int = -1, **placement: Any) -> Any:
    return new_full(x, op.Shape(x), fill_value, dtype)


def masked_fill(x: Any, mask: Any, value: Any) -> Any:
    return where(op.Not(mask), x, scalar_tensor(value, x.dtype))


def clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    """Unlike Clip, this keeps NaN, and an infinity on a side that is open."""
    dtype = x.dtype
    for limit, passes in (min, op.Less), (max, op.Greater):
        if limit is not None:
            limit = scalar_tensor(limit, dtype)
            x = op.Where(passes(x, limit), limit, x)
    return x


def clamp_max(x: Any, max: Any) -> Any:
    return clamp(x, None, max)


TRANSLATIONS: dict[Any, Any] = {
    aten.bucketize.Tensor: bucketize,
    aten.clamp.default: clamp,
    aten.clamp.Tensor: clamp,
    aten.clamp_max.default: clamp_max,
    aten.clamp_max.Tensor: clamp_max,
    aten.clamp_min.default: clamp,
    aten.clamp_min.Tensor: clamp,
    aten.cummax.default: cummax,
    aten.cummin.default: cummin,
    aten.cumsum.default: cumsum,
    aten.erfinv.default: erfinv,
    aten.full.default: full,
    aten.full_like.default: full_like,
    aten.masked_fill.Scalar: masked_fill,
    aten.new_full.default: new_full,
    aten.scalar_tensor.default: scalar_tensor,
    aten.searchsorted.Tensor: searchsorted,
    aten.sort.default: sort,
    aten.sort.stable: stable_sort,
    aten.special_ndtri.default: ndtri,
    aten.view.dtype: view_dtype,
    aten.where.self: where,
    torch.ops.prims.ndtri.default: ndtri,
}
