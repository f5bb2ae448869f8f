"""Vector types for numba, and the pieces of LLVM IR from which their operations are built."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

I32 = ir.IntType(32)
I64 = ir.IntType(64)
# Picks from two vectors of eight elements that are one instruction each: they interleave within each half.
LOW_SINGLES = [0, 8, 1, 9, 4, 12, 5, 13]
HIGH_SINGLES = [2, 10, 3, 11, 6, 14, 7, 15]
LOW_PAIRS = [0, 1, 8, 9, 4, 5, 12, 13]
HIGH_PAIRS = [2, 3, 10, 11, 6, 7, 14, 15]


class Vector(types.Type):
    def __init__(self, bits: int, elements: int) -> None:
        self.bits = bits
        self.elements = elements
        super().__init__(f"Vector({bits}x{elements})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.IntType(vector.bits), vector.elements))


WORDS = Vector(bits=16, elements=16)
INTS = Vector(bits=32, elements=8)


def has_feature(context: Any, name: str) -> bool:
    """Return whether the processor for which numba compiles has a feature, by LLVM's name for it."""
    _triple, _processor, features = context.codegen().magic_tuple()
    return f"+{name}" in features.split(",")


def has_avx2(context: Any) -> bool:
    return has_feature(context, "avx2")


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's intrinsics. `result` is the type that it returns."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def pointer_to(context: Any, builder: Any, signature: Any, arguments: Any, value: Any, elements: int) -> Any:
    """Return a pointer of the type `value` into the array `arguments[0]`, at the offset `arguments[1]`.

    With bounds checks on, `elements` elements from there on must lie in the array.
    """
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for index in (offset, builder.add(offset, offset.type(elements - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [offset]), value.as_pointer())


def pick(builder: Any, a: Any, b: Any, elements: Any) -> Any:
    """Return a vector of the chosen elements. Those of `a` are numbered first, and then those of `b`."""
    elements = list(elements)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(elements)), elements))


def repeat(builder: Any, value: Any, elements: int) -> Any:
    """Return a vector of copies of one value."""
    zeros = ir.Constant(ir.VectorType(value.type, elements), None)
    first = builder.insert_element(zeros, value, I32(0))
    return pick(builder, first, first, [0] * elements)


def split(builder: Any, vector: Any) -> tuple[Any, Any]:
    """Return a vector's first half and its second."""
    count = vector.type.count
    low = pick(builder, vector, vector, range(count // 2))
    high = pick(builder, vector, vector, range(count // 2, count))
    return low, high


def add_neighbours(builder: Any, vector: Any) -> Any:
    """Return vector[2i] + vector[2i + 1], which has half as many elements."""
    count = vector.type.count
    even = pick(builder, vector, vector, range(0, count, 2))
    odd = pick(builder, vector, vector, range(1, count, 2))
    return builder.add(even, odd)


def as_bits(builder: Any, comparison: Any) -> Any:
    """Turn a vector of truth values into an int64 with a bit for each. The first element is the lowest bit."""
    bits = builder.bitcast(comparison, ir.IntType(comparison.type.count))
    return builder.zext(bits, I64)


def lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)
