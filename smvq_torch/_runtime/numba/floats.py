"""Vectors of sixteen float32 for numba kernels. Their sums have a fixed order, so they round alike on any processor."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import I32, call, pointer_to, repeat, split
from smvq_torch._runtime.numba.long_vectors import LONG_INTS
from smvq_torch._runtime.numba.simd import binary, loader

FLOATS = 16
_FLOATS = ir.VectorType(ir.FloatType(), FLOATS)
_DOUBLES = ir.VectorType(ir.DoubleType(), FLOATS)
_BITS = ir.VectorType(I32, FLOATS)  # how numba holds them, so that `simd.store` stores them

load_floats = loader(LONG_INTS)


def _on_floats(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def on_bits(builder: Any, a: Any, b: Any) -> Any:
        result = operation(builder, builder.bitcast(a, _FLOATS), builder.bitcast(b, _FLOATS))
        return builder.bitcast(result, _BITS)

    return binary(on_bits)


float_add = _on_floats(lambda builder, a, b: builder.fadd(a, b))
float_subtract = _on_floats(lambda builder, a, b: builder.fsub(a, b))
float_times = _on_floats(lambda builder, a, b: builder.fmul(a, b))


@intrinsic
def float_sum(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.bitcast(arguments[0], _FLOATS)
        while value.type.count > 1:
            low, high = split(builder, value)
            value = builder.fadd(low, high)
        return builder.extract_element(value, I32(0))

    return (types.float32(vector), generate) if vector == LONG_INTS else None


@intrinsic
def rounded(typing: Any, vector: Any, scale: Any) -> Any:
    """Return the integers nearest to the floats times `scale`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = builder.bitcast(arguments[0], _FLOATS)
        scaled = builder.fmul(floats, repeat(builder, arguments[1], FLOATS))
        nearest = call(builder, "llvm.rint.v16f32", _FLOATS, scaled)
        return builder.fptosi(nearest, _BITS)

    return (LONG_INTS(vector, types.float32), generate) if vector == LONG_INTS else None


@intrinsic
def add_to_doubles(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = pointer_to(context, builder, signature, arguments, _DOUBLES, FLOATS)
        wide = builder.fpext(builder.bitcast(arguments[2], _FLOATS), _DOUBLES)
        sums = builder.fadd(builder.load(place, align=1), wide)
        builder.store(sums, place, align=1)

    usable = array.dtype == types.float64 and array.layout == "C"
    return (types.void(array, offset, LONG_INTS), generate) if usable else None
