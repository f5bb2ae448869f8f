"""Vectors of sixteen float32 for numba kernels. Their sums have a fixed order, so they round alike on any processor."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import call, pick, pointer_to, repeat
from smvq_torch._runtime.numba.long_vectors import LONG_INTS
from smvq_torch._runtime.numba.simd import binary, loader

FLOATS = 16
_FLOATS = ir.VectorType(ir.FloatType(), FLOATS)
_DOUBLES = ir.VectorType(ir.DoubleType(), FLOATS)
_BITS = ir.VectorType(ir.IntType(32), FLOATS)  # how numba holds them, so that `simd.store` stores them

load_floats = loader(LONG_INTS)


def _on_floats(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def on_bits(builder: Any, a: Any, b: Any) -> Any:
        return builder.bitcast(operation(builder, builder.bitcast(a, _FLOATS), builder.bitcast(b, _FLOATS)), _BITS)

    return binary(on_bits)


float_add = _on_floats(lambda builder, a, b: builder.fadd(a, b))
float_subtract = _on_floats(lambda builder, a, b: builder.fsub(a, b))
float_times = _on_floats(lambda builder, a, b: builder.fmul(a, b))


@intrinsic
def float_sum(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.bitcast(arguments[0], _FLOATS)
        for half in (8, 4, 2, 1):
            value = builder.fadd(*(pick(builder, value, value, range(start, start + half)) for start in (0, half)))
        return builder.extract_element(value, ir.IntType(32)(0))

    return (types.float32(vector), generate) if vector == LONG_INTS else None


@intrinsic
def rounded(typing: Any, vector: Any, scale: Any) -> Any:
    """The integers nearest to the floats times `scale`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scaled = builder.fmul(builder.bitcast(arguments[0], _FLOATS), repeat(builder, arguments[1], FLOATS))
        return builder.fptosi(call(builder, "llvm.rint.v16f32", _FLOATS, scaled), _BITS)

    return (LONG_INTS(vector, types.float32), generate) if vector == LONG_INTS else None


@intrinsic
def add_to_doubles(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = pointer_to(context, builder, signature, arguments, _DOUBLES, FLOATS)
        wide = builder.fpext(builder.bitcast(arguments[2], _FLOATS), _DOUBLES)
        builder.store(builder.fadd(builder.load(place, align=1), wide), place, align=1)

    usable = array.dtype == types.float64 and array.layout == "C"
    return (types.void(array, offset, LONG_INTS), generate) if usable else None
