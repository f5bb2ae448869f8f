"""Vectors of twice the length of `simd`'s. Each is one register of AVX-512, and two or more elsewhere."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba import neon
from smvq_torch._runtime.numba.codegen import INTS, Vector, as_bits, call, has_feature, pick, split
from smvq_torch._runtime.numba.narrow import four_loader, multiply_quads
from smvq_torch._runtime.numba.simd import loader, multiply_pairs, pair_loader, splatter

LONG_BYTES = Vector(bits=8, elements=64)
LONG_WORDS = Vector(bits=16, elements=32)
LONG_INTS = Vector(bits=32, elements=16)
_FEATURE = "avx512bw"
_QUAD_FEATURE = "avx512vnni"

load_long_bytes = loader(LONG_BYTES)
load_long_four = four_loader(LONG_BYTES)
load_long_words = loader(LONG_WORDS, in_pairs=True)
load_long_ints = loader(LONG_INTS)
load_long_pair = pair_loader(LONG_WORDS)
long_splat = splatter(LONG_INTS)  # sixteen 32-bit copies


def _feature_test(feature: str) -> Any:
    """Make a test of whether the processor has a feature. That is a constant, so only one side of a branch is kept."""

    @intrinsic
    def has_it(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return context.get_constant(types.boolean, has_feature(context, feature))

        return types.boolean(), generate

    return has_it


has_long_registers = _feature_test(_FEATURE)  # those of AVX-512
has_long_quad_products = _feature_test(_QUAD_FEATURE)  # whether `add_long_quad_products` is one instruction


@intrinsic
def long_pair_products(typing: Any, a: Any, b: Any) -> Any:
    """Return a[2i] b[2i] + a[2i + 1] b[2i + 1], as `simd.pair_products` does."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if has_feature(context, _FEATURE):
            return call(builder, "llvm.x86.avx512.pmaddw.d.512", context.get_value_type(LONG_INTS), *arguments)
        if neon.is_target(builder):
            return neon.pair_products(builder, *arguments)
        a_low, a_high = split(builder, arguments[0])
        b_low, b_high = split(builder, arguments[1])
        low = multiply_pairs(context, builder, a_low, b_low)
        high = multiply_pairs(context, builder, a_high, b_high)
        return pick(builder, low, high, range(16))

    return (LONG_INTS(a, b), generate) if a == b == LONG_WORDS else None


@intrinsic
def add_long_quad_products(typing: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Add four neighbouring products of bytes to each of the sixteen sums."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ints = context.get_value_type(LONG_INTS)
        if has_feature(context, _QUAD_FEATURE):  # older versions of LLVM want the bytes as ints, and newer accept that
            return call(builder, "llvm.x86.avx512.vpdpbusd.512", ints, *(builder.bitcast(x, ints) for x in arguments))
        return builder.add(arguments[0], multiply_quads(builder, *arguments[1:]))

    is_usable = sums == LONG_INTS and unsigned == signed == LONG_BYTES
    return (LONG_INTS(sums, unsigned, signed), generate) if is_usable else None


@intrinsic
def joined(typing: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return pick(builder, arguments[0], arguments[1], range(16))

    return (LONG_INTS(low, high), generate) if low == high == INTS else None


@intrinsic
def halves_of(typing: Any, vector: Any) -> Any:
    """Return the two vectors that `joined` would make this one of."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = split(builder, arguments[0])
        return context.make_tuple(builder, signature.return_type, halves)

    return (types.UniTuple(INTS, 2)(vector), generate) if vector == LONG_INTS else None


@intrinsic
def long_below(typing: Any, a: Any, b: Any) -> Any:
    """Return a bit for each of the sixteen elements in which a < b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return as_bits(builder, builder.icmp_signed("<", *arguments))

    return (types.int64(a, b), generate) if a == b == LONG_INTS else None
