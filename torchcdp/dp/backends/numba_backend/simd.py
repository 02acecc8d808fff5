"""The recurrence's innermost loop for a tile of rows, as explicit vector instructions.

Written as plain loops, it reads and writes too many arrays for the compiler to rule out overlaps,
and runs several times slower. LLVM maps these vectors onto whatever the CPU has.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def sweep(_: Any, tile: Any, arrays: Any, offsets: Any, skipped: Any, reach: Any) -> Any:
    """Fill the states of one budget and one number of skipped items, for `len(tile)` lanes.

    `arrays` is `(start, extend, fewer, best, earlier, traceback)`, each read from its flat offset
    in `offsets`. On entry, `best` and `earlier` hold the costs and entries with one skip less.

        running = inf
        for a in range(reach):
            opened, extended = fewer[a] + start[a], running + extend[a]
            running, before = (opened, 0) if opened < extended else (extended, before + 1)
            if running < best[a]:
                best[a], traceback[a] = running, before
            else:
                traceback[a] = earlier[a] if earlier[a] > a else a + skipped

    The tile is a tuple because its length is then part of its type, and so known when compiling.
    """
    lanes = len(tile)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def vectors(member: int) -> Any:
            kind = arrays[member]
            array, offset = (builder.extract_value(value, member) for value in arguments[1:3])
            data = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
            vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
            return builder.bitcast(data, vector.as_pointer())

        def load(address: Any) -> Any:
            return builder.load(address, align=1)

        def spread(integer: Any) -> Any:
            narrow = builder.trunc(integer, zero.type.element)
            first = builder.insert_element(zero, narrow, cgutils.int32_t(0))
            return builder.shuffle_vector(first, zero, ir.VectorType(cgutils.int32_t, lanes)(None))

        pointers = [vectors(member) for member in range(len(arrays))]
        zero, one = (pointers[-1].type.pointee([value] * lanes) for value in (0, 1))
        infinite = pointers[0].type.pointee([math.inf] * lanes)
        running, before, covered = (
            cgutils.alloca_once_value(builder, value) for value in (infinite, zero, zero)
        )
        skips = spread(arguments[3])

        with cgutils.for_range(builder, arguments[4]) as loop:
            start, extend, fewer, best, earlier, traceback = (
                builder.gep(pointer, [loop.index]) for pointer in pointers
            )
            opened = builder.fadd(load(fewer), load(start))
            extended = builder.fadd(load(running), load(extend))
            opens, cost = _lesser(builder, opened, extended)
            grown = builder.select(opens, zero, builder.add(load(before), one))

            takes, least = _lesser(builder, cost, load(best))
            entry, a = load(earlier), load(covered)
            jumps = builder.icmp_unsigned(">", entry, a)
            stop = builder.select(jumps, entry, builder.add(a, skips))

            builder.store(least, best, align=1)
            builder.store(builder.select(takes, grown, stop), traceback, align=1)
            builder.store(cost, running)
            builder.store(grown, before)
            builder.store(builder.add(a, one), covered)

    return types.void(tile, arrays, offsets, types.int64, types.int64), generate


def _lesser(builder: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """Where `left < right`, and their minimum, for vectors of floats that are not negative.

    Their bits order as integers do. A choice between floats would compile to a masked store,
    which makes the whole loop several times slower on AMD processors.
    """
    floats = left.type
    bits = ir.VectorType(ir.IntType(64 if floats.element == ir.DoubleType() else 32), floats.count)
    left, right = builder.bitcast(left, bits), builder.bitcast(right, bits)
    below = builder.icmp_signed("<", left, right)
    return below, builder.bitcast(builder.select(below, left, right), floats)
