"""Floats as integers. The bits of floats that are not negative order as the floats do.

Read as unsigned, those of a negative float or of NaN are above infinity's, so one maximum checks
a whole row. The compiler also vectorizes a maximum of integers, and not one of floats.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchcdp._kernels import helper


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def to_bits(_: Any, value: Any) -> Any:
    """The unsigned integer that is as wide as the float."""
    return types.Integer.from_bitwidth(value.bitwidth, signed=False)(value), _reinterpret


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    """The float that is as wide as the integer."""
    return (types.float32 if bits.bitwidth == 32 else types.float64)(bits), _reinterpret


@intrinsic
def mask_below(_: Any, values: Any, first: Any, cut: Any) -> Any:
    """64 bits, of which bit i says whether the unsigned `values[first + i]` is below `cut`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, builder, arguments[0]).data
        vector, index = ir.VectorType(arguments[2].type, 64), ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        cuts = builder.insert_element(vector(None), arguments[2], index(0))
        cuts = builder.shuffle_vector(cuts, cuts, ir.VectorType(index, 64)(None))
        below = builder.icmp_unsigned("<", builder.load(address, align=1), cuts)
        return builder.bitcast(below, ir.IntType(64))

    return types.uint64(values, types.int64, values.dtype), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64 if bits.signed else types.uint64), generate


@intrinsic
def leading_zeros(_: Any, bits: Any) -> Any:
    """How many of the highest of 64 bits are clear."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@intrinsic
def prefetch(_: Any, values: Any, place: Any) -> Any:
    """Start loading the cache line of `values[place]`. A place out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(values)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # For reading, into every level of the cache, as data.
        builder.call(fetch, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(values, types.int64), generate


@helper
def fetch_ahead(edges: np.ndarray) -> None:
    """Have the row two after `edges` arrive from memory while this one is worked on."""
    for place in range(2 * len(edges), 3 * len(edges), 64 // edges.itemsize):
        prefetch(edges, place)


@helper
def count_below(values: np.ndarray, value: float) -> int:
    count = np.int32(0)  # A narrow sum takes fewer vectors.
    for place in range(len(values)):
        count = np.int32(count + np.int32(values[place] < value))
    return np.int64(count)  # type: ignore[return-value]
