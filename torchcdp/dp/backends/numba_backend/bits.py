"""Floats as integers. The bits of floats that are not negative order as the floats do.

Read as unsigned, those of a negative float or of NaN are above infinity's, so one maximum checks
a whole row. The compiler also vectorizes a maximum of integers, and not one of floats.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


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
