"""Operations on the order of vectors' elements."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import as_bits, greater, lesser, pick, repeat


def _exchanged(builder: Any, vector: Any, flipped_bits: int) -> Any:
    """Pair the elements whose places differ in these bits, and put the lesser of each pair first."""
    places = range(vector.type.count)
    partners = pick(builder, vector, vector, (place ^ flipped_bits for place in places))
    picks = (place if place < place ^ flipped_bits else len(places) + place for place in places)
    return pick(builder, lesser(builder, vector, partners), greater(builder, vector, partners), picks)


@intrinsic
def in_order(typing: Any, vector: Any) -> Any:
    """Return a vector's elements in rising order, by Batcher's bitonic network."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        for level in range(1, vector.elements.bit_length()):  # each merges sorted runs in pairs
            value = _exchanged(builder, value, (1 << level) - 1)
            for step in reversed(range(level - 1)):
                value = _exchanged(builder, value, 1 << step)
        return value

    return vector(vector), generate


@intrinsic
def inserted(typing: Any, ordered: Any, value: Any) -> Any:
    """Return a vector in rising order with one more value, which is not negative. The greatest drops out."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        element = context.cast(builder, arguments[1], value, types.Integer.from_bitwidth(ordered.bits))
        zeros = ir.Constant(vector.type, None)
        earlier = pick(builder, vector, zeros, [ordered.elements, *range(ordered.elements - 1)])
        return lesser(builder, vector, greater(builder, earlier, repeat(builder, element, ordered.elements)))

    return ordered(ordered, value), generate


@intrinsic
def between(typing: Any, low: Any, vector: Any, high: Any) -> Any:
    """Return a bit for each element in which low < vector < high."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above = builder.icmp_signed("<", arguments[0], arguments[1])
        below = builder.icmp_signed("<", arguments[1], arguments[2])
        return as_bits(builder, builder.and_(above, below))

    return (types.int64(low, vector, high), generate) if low == vector == high else None
