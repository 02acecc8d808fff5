"""One step of the recurrence for a tile of rows, as explicit vector instructions.

Written as a loop, the step reads and writes too many arrays for the compiler to rule out
overlaps, and runs several times slower. LLVM maps these vectors onto whatever the CPU has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

__all__ = ["relax"]


@intrinsic
def relax(_: Any, tile: Any, costs: Any, state: Any, lengths: Any, at: Any) -> Any:
    """For each of the `len(tile)` lanes that begin at the flat offsets `at`:

        opened, extended = best[fewer] + start, running + extend
        running, length = (opened, 1) if opened < extended else (extended, length + 1)
        best, table = (running, length) if running < best[skip] else (best[skip], 0)

    `costs` is `(start, extend)`, `state` is `(best, running)`, `lengths` is `(length, table)`,
    and `at` is `(item, here, fewer, skip, entry)`. The tile is a tuple because its length is
    then part of its type, and so known when compiling.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        item, here, fewer, skip, entry = (builder.extract_value(arguments[4], i) for i in range(5))

        def pointer(argument: int, member: int, offset: Any) -> Any:
            kind = signature.args[argument][member]
            value = builder.extract_value(arguments[argument], member)
            data = context.make_array(kind)(context, builder, value).data
            vector = ir.VectorType(context.get_data_type(kind.dtype), len(tile))
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        def load(address: Any) -> Any:
            return builder.load(address, align=1)

        running, length = pointer(2, 1, here), pointer(3, 0, here)
        opened = builder.fadd(load(pointer(2, 0, fewer)), load(pointer(1, 0, item)))
        extended = builder.fadd(load(running), load(pointer(1, 1, item)))
        skipped, before = load(pointer(2, 0, skip)), load(length)
        zero, one = (ir.Constant(before.type, [value] * len(tile)) for value in (0, 1))

        opens = builder.fcmp_ordered("<", opened, extended)
        cost = builder.select(opens, opened, extended)
        grown = builder.add(builder.select(opens, zero, before), one)
        takes = builder.fcmp_ordered("<", cost, skipped)

        builder.store(cost, running, align=1)
        builder.store(grown, length, align=1)
        builder.store(builder.select(takes, cost, skipped), pointer(2, 0, here), align=1)
        builder.store(builder.select(takes, grown, zero), pointer(3, 1, entry), align=1)

    return types.void(tile, costs, state, lengths, at), generate
