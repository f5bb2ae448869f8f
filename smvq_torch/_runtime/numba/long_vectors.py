"""Vectors of twice the length of `simd`'s. Each is one register of AVX-512, and two or more elsewhere."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import I64, INTS, Vector, call, has_feature, pick
from smvq_torch._runtime.numba.simd import loader, multiply_pairs, pair_loader, splatter

LONG_WORDS, LONG_INTS = Vector(16, 32), Vector(32, 16)
_FEATURE = "avx512bw"

load_long_words = loader(LONG_WORDS)
load_long_ints = loader(LONG_INTS)
load_long_pair = pair_loader(LONG_WORDS)
long_splat = splatter(LONG_INTS)  # sixteen 32-bit copies


@intrinsic
def has_long_registers(typing: Any) -> Any:
    """A constant, so only one side of a branch on it is kept."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.boolean, has_feature(context, _FEATURE))

    return types.boolean(), generate


@intrinsic
def long_pair_products(typing: Any, a: Any, b: Any) -> Any:
    """See `simd.pair_products`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if has_feature(context, _FEATURE):
            return call(builder, "llvm.x86.avx512.pmaddw.d.512", context.get_value_type(LONG_INTS), *arguments)
        halves = (
            [pick(builder, argument, argument, range(first, first + 16)) for argument in arguments] for first in (0, 16)
        )
        low, high = (multiply_pairs(context, builder, *half) for half in halves)
        return pick(builder, low, high, range(16))

    return (LONG_INTS(a, b), generate) if a == b == LONG_WORDS else None


@intrinsic
def joined(typing: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return pick(builder, arguments[0], arguments[1], range(16))

    return (LONG_INTS(low, high), generate) if low == high == INTS else None


@intrinsic
def halves_of(typing: Any, vector: Any) -> Any:
    """The inverse of `joined`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = [pick(builder, arguments[0], arguments[0], range(first, first + 8)) for first in (0, 8)]
        return context.make_tuple(builder, signature.return_type, halves)

    return (types.UniTuple(INTS, 2)(vector), generate) if vector == LONG_INTS else None


@intrinsic
def long_below(typing: Any, a: Any, b: Any) -> Any:
    """A bit for each of the sixteen elements in which a < b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(builder.icmp_signed("<", *arguments), ir.IntType(16)), I64)

    return (types.int64(a, b), generate) if a == b == LONG_INTS else None
