"""Vector types for numba, and the pieces of LLVM IR from which their operations are built."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

I32, I64 = ir.IntType(32), ir.IntType(64)
# Picks from two vectors of eight elements that are one instruction each: they interleave within each half.
LOW_SINGLES, HIGH_SINGLES = [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]
LOW_PAIRS, HIGH_PAIRS = [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]


class Vector(types.Type):
    def __init__(self, bits: int, elements: int) -> None:
        self.bits = bits
        self.elements = elements
        super().__init__(f"Vector({bits}x{elements})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.IntType(vector.bits), vector.elements))


WORDS, INTS = Vector(16, 16), Vector(32, 8)


def has_feature(context: Any, name: str) -> bool:
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")


def has_avx2(context: Any) -> bool:
    return has_feature(context, "avx2")


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def pointer_to(context: Any, builder: Any, signature: Any, arguments: Any, value: Any, elements: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for index in (offset, builder.add(offset, offset.type(elements - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [offset]), value.as_pointer())


def pick(builder: Any, a: Any, b: Any, elements: Any) -> Any:
    elements = list(elements)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(elements)), elements))


def repeat(builder: Any, value: Any, elements: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, elements), None), value, I32(0))
    return pick(builder, first, first, [0] * elements)


def lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)
