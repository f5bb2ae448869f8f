"""More operations for `simd`'s vectors, which work on elements of 8 and 16 bits. Each has a portable form."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba import neon
from smvq_torch._runtime.numba.codegen import (
    I32,
    I64,
    INTS,
    WORDS,
    Vector,
    add_neighbours,
    as_bits,
    call,
    greater,
    has_avx2,
    lesser,
    pick,
    pointer_to,
    repeat,
)
from smvq_torch._runtime.numba.simd import binary

BYTES = Vector(bits=8, elements=32)
_I16 = ir.IntType(16)
_WORDS = ir.VectorType(_I16, 16)
_BYTES = ir.VectorType(ir.IntType(8), 32)
_LEAST_WORD, _GREATEST_WORD = -(1 << 15), (1 << 15) - 1


@intrinsic
def load_bytes(typing: Any, array: Any, offset: Any) -> Any:
    """Load 32 elements of 8 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(pointer_to(context, builder, signature, arguments, _BYTES, 32), align=1)

    return (BYTES(array, offset), generate) if array.dtype.bitwidth == 8 and array.layout == "C" else None


def four_loader(result: Vector) -> Any:
    """Make an operation that loads four neighbouring bytes, and fills such a vector with copies of them."""

    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            four = builder.load(pointer_to(context, builder, signature, arguments, I32, 4), align=1)
            return builder.bitcast(repeat(builder, four, result.elements // 4), context.get_value_type(result))

        return (result(array, offset), generate) if array.dtype.bitwidth == 8 and array.layout == "C" else None

    return load


load_four = four_loader(BYTES)


@intrinsic
def byte_products(typing: Any, unsigned: Any, signed: Any) -> Any:
    """Return 16 sums of two products each. The signed elements must lie within ±64, or x86 would saturate."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if has_avx2(context):
            return call(builder, "llvm.x86.avx2.pmadd.ub.sw", _WORDS, *arguments)
        wide = ir.VectorType(_I16, 32)
        products = builder.mul(builder.zext(arguments[0], wide), builder.sext(arguments[1], wide))
        return add_neighbours(builder, products)

    return (WORDS(unsigned, signed), generate) if unsigned == signed == BYTES else None


@intrinsic
def has_quad_products(typing: Any) -> Any:
    """Return whether `quad_products` is an instruction or two. That is a constant, as `has_long_registers` is."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.boolean, neon.is_target(builder) and neon.has_dot_products(context))

    return types.boolean(), generate


def multiply_quads(builder: Any, unsigned: Any, signed: Any) -> Any:
    """Return the sums of four neighbouring products of bytes, in portable IR."""
    wide = ir.VectorType(I32, unsigned.type.count)
    products = builder.mul(builder.zext(unsigned, wide), builder.sext(signed, wide))
    return add_neighbours(builder, add_neighbours(builder, products))


@intrinsic
def quad_products(typing: Any, unsigned: Any, signed: Any) -> Any:
    """Return eight sums of four products each."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if neon.is_target(builder) and neon.has_dot_products(context):
            return neon.quad_products(context, builder, *arguments)
        return multiply_quads(builder, *arguments)

    return (INTS(unsigned, signed), generate) if unsigned == signed == BYTES else None


def _saturating(order: list[int]) -> Any:
    """Make an operation that limits two vectors' elements to 16 bits, and gives those 16 elements in this order."""
    places = [0, 1, 2, 3, 8, 9, 10, 11, 4, 5, 6, 7, 12, 13, 14, 15]  # where x86 puts each

    @intrinsic
    def narrow(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if has_avx2(context):
                words = call(builder, "llvm.x86.avx2.packssdw", _WORDS, *arguments)
                return pick(builder, words, words, (places[k] for k in order))
            low = repeat(builder, I32(_LEAST_WORD), 16)
            high = repeat(builder, I32(_GREATEST_WORD), 16)
            both = pick(builder, arguments[0], arguments[1], order)
            limited = lesser(builder, greater(builder, both, low), high)
            return builder.trunc(limited, _WORDS)

        return (WORDS(a, b), generate) if a == b == INTS else None

    return narrow


saturated = _saturating(list(range(16)))  # a's elements, and then b's
saturated_pairs = _saturating([k // 2 + 8 * (k % 2) for k in range(16)])  # a[0], b[0], a[1], b[1] and so on
add_saturated = binary(lambda builder, a, b: call(builder, "llvm.sadd.sat.v16i16", _WORDS, a, b))
subtract_saturated = binary(lambda builder, a, b: call(builder, "llvm.ssub.sat.v16i16", _WORDS, a, b))


def _summing(distance: int, count: int = 32) -> Any:
    """Make an operation that halves the `count` elements of two vectors, by adding those that lie this far apart."""
    firsts = [k for k in range(count) if not k & distance]
    seconds = [k + distance for k in firsts]
    return binary(lambda builder, a, b: builder.add(pick(builder, a, b, firsts), pick(builder, a, b, seconds)))


sum_neighbours = _summing(distance=1)
sum_neighbouring_pairs = _summing(distance=2)
sum_neighbouring_ints = _summing(distance=1, count=16)


@intrinsic
def load_strided_pairs(typing: Any, array: Any, offset: Any, stride: Any) -> Any:
    """Load two neighbouring int16 from each of eight offsets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = ir.Constant(context.get_value_type(INTS), None)
        for k in range(8):
            at = builder.add(arguments[1], builder.mul(arguments[2], I64(k)))
            pair = builder.load(pointer_to(context, builder, signature, (arguments[0], at), I32, 2), align=1)
            pairs = builder.insert_element(pairs, pair, I32(k))
        return builder.bitcast(pairs, _WORDS)

    return (WORDS(array, types.int64, types.int64), generate) if array.dtype == types.int16 else None


@intrinsic
def first_words(typing: Any, count: Any, a: Any, b: Any) -> Any:
    """Return the first `count` elements of a, and the others of b. The count may be negative, or over 16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = repeat(builder, builder.trunc(arguments[0], _I16), 16)
        places = ir.Constant(_WORDS, list(range(16)))
        is_among_first = builder.icmp_signed("<", places, counts)
        return builder.select(is_among_first, arguments[1], arguments[2])

    return WORDS(types.int64, WORDS, WORDS), generate


@intrinsic
def words_above(typing: Any, a: Any, b: Any) -> Any:
    """Return a bit for each of the 16 elements in which a > b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return as_bits(builder, builder.icmp_signed(">", *arguments))

    return types.int64(WORDS, WORDS), generate


@intrinsic
def wide_sum(typing: Any, vector: Any) -> Any:
    """Return the sum of eight elements, which may pass 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call(builder, "llvm.vector.reduce.add.v8i64", I64, builder.sext(arguments[0], ir.VectorType(I64, 8)))

    return types.int64(INTS), generate


@intrinsic
def load_big_endian(typing: Any, array: Any, offset: Any) -> Any:
    """Load the number in four bytes, of which the first counts most."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        four = builder.load(pointer_to(context, builder, signature, arguments, I32, 4), align=1)
        return builder.zext(builder.bswap(four), I64)

    return (types.int64(array, offset), generate) if array.dtype == types.uint8 else None
