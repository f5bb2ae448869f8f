"""Vector operations that take a run of 32 pixels to 16-bit elements, weight those, and make bytes of them again.

A run's even pixels and its odd ones each have a vector of their own, so that no element moves far. See `simd`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import (
    I32,
    INTS,
    WORDS,
    call,
    greater,
    has_avx2,
    lesser,
    pick,
    pointer_to,
    repeat,
)
from smvq_torch._runtime.numba.simd import binary, multiply_pairs

RUN = 32  # pixels
_I16 = ir.IntType(16)
_WORDS = ir.VectorType(_I16, 16)
_WIDE = ir.VectorType(I32, 16)
# Two sets of eight elements. In this order, a processor can pair them and pack them within each half of a register.
_LOW, _HIGH = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]


def _is_bytes(array: Any) -> bool:
    return array.dtype == types.uint8 and array.layout == "C"


@intrinsic
def load_run(typing: Any, array: Any, offset: Any) -> Any:
    """Load 32 bytes, and return the even ones and the odd ones as words."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = builder.load(pointer_to(context, builder, signature, arguments, _WORDS, RUN), align=1)
        even = builder.and_(pairs, repeat(builder, _I16(0xFF), 16))
        odd = builder.lshr(pairs, repeat(builder, _I16(8), 16))
        return context.make_tuple(builder, signature.return_type, (even, odd))

    return (types.UniTuple(WORDS, 2)(array, offset), generate) if _is_bytes(array) else None


@intrinsic
def store_run(typing: Any, array: Any, offset: Any, even: Any, odd: Any) -> Any:
    """Store words as 32 bytes, clipped to 0..255. This is the inverse of `load_run`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        black = repeat(builder, _I16(0), 16)
        white = repeat(builder, _I16(255), 16)
        low, high = (lesser(builder, greater(builder, words, black), white) for words in arguments[2:])
        pairs = builder.or_(low, builder.shl(high, repeat(builder, _I16(8), 16)))
        builder.store(pairs, pointer_to(context, builder, signature, arguments, _WORDS, RUN), align=1)

    return (types.void(array, offset, WORDS, WORDS), generate) if _is_bytes(array) else None


def _upper_halves(builder: Any, ints: Any) -> Any:
    return builder.trunc(builder.ashr(ints, repeat(builder, I32(16), 16)), _WORDS)


def _high_product(builder: Any, a: Any, b: Any) -> Any:
    return _upper_halves(builder, builder.mul(builder.sext(a, _WIDE), builder.sext(b, _WIDE)))


high_product = binary(_high_product)  # (a * b) >> 16


@intrinsic
def high_sum(typing: Any, a: Any, b: Any, factors: Any, bias: Any) -> Any:
    """Return (a * factors[2i] + b * factors[2i + 1] + bias) >> 16. `factors` repeats one pair, and `bias` one int."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, weights, addend = arguments
        sums = []
        for elements in (_LOW, _HIGH):
            pairs = pick(builder, first, second, [k + side for k in elements for side in (0, 16)])
            sums.append(builder.add(multiply_pairs(context, builder, pairs, weights), addend))
        if has_avx2(context):  # LLVM does not see that the portable form needs no shuffle
            halves = [builder.ashr(ints, repeat(builder, I32(16), 8)) for ints in sums]
            return call(builder, "llvm.x86.avx2.packssdw", _WORDS, *halves)
        in_order = pick(builder, sums[0], sums[1], map((_LOW + _HIGH).index, range(16)))
        return _upper_halves(builder, in_order)

    return WORDS(WORDS, WORDS, WORDS, INTS), generate
