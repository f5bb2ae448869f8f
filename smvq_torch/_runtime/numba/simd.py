"""Integer vectors for numba kernels.

Each operation has a form in portable LLVM IR, which becomes AVX2, NEON or plain instructions as the machine allows.
Where LLVM takes a detour, it also has a form for AVX2, or one for NEON in `neon`.
Offsets count elements of a C-contiguous array, whatever its shape. They are checked when numba's bounds checks are on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba import neon
from smvq_torch._runtime.numba.codegen import (
    HIGH_PAIRS,
    HIGH_SINGLES,
    I32,
    I64,
    INTS,
    LOW_PAIRS,
    LOW_SINGLES,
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
    split,
)

_CACHE_LINE = 64  # bytes
_DEFINED_FOR_ZERO = ir.IntType(1)(0)  # the flag of LLVM's counts of leading and trailing zeros


def aligned(array: np.ndarray) -> np.ndarray:
    """Return a copy that starts on a cache line, so that no vector straddles two."""
    space = np.empty(array.nbytes + _CACHE_LINE, np.uint8)
    start = -space.ctypes.data % _CACHE_LINE
    copy = space[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def loader(result: Vector, in_pairs: bool = False) -> Any:
    """Make an operation that loads such a vector from an array at an offset, and widens narrower elements.

    `in_pairs` says that the words go into products of pairs. That changes no result.
    """

    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), result.elements)
            value = builder.load(pointer_to(context, builder, signature, arguments, stored, result.elements), align=1)
            if array.dtype.bitwidth == result.bits:
                return value
            if in_pairs and array.dtype == types.int8 and neon.is_target(builder):
                return neon.widen_pairs(builder, value)
            widen = builder.sext if array.dtype.signed else builder.zext
            return widen(value, context.get_value_type(result))

        return (result(array, offset), generate) if array.layout == "C" else None

    return load


load_words = loader(WORDS)  # 16 elements, widened to 16 bits
load_ints = loader(INTS)  # 8 elements, widened to 32 bits


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Store every element, truncated to the array's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), vector.elements)
        value = arguments[2] if vector.bits == array.dtype.bitwidth else builder.trunc(arguments[2], stored)
        builder.store(value, pointer_to(context, builder, signature, arguments, stored, vector.elements), align=1)

    return (types.void(array, offset, vector), generate) if array.layout == "C" else None


def pair_loader(result: Vector) -> Any:
    """Make an operation that loads two neighbouring int16, and fills such a vector with copies of the pair."""

    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = pointer_to(context, builder, signature, arguments, I32, 2)
            if neon.is_target(builder):
                return neon.load_pair(builder, pointer, result.elements)
            pair = builder.load(pointer, align=1)
            return builder.bitcast(repeat(builder, pair, result.elements // 2), context.get_value_type(result))

        return (result(array, offset), generate) if array.dtype == types.int16 and array.layout == "C" else None

    return load


load_pair = pair_loader(WORDS)  # two neighbouring int16, repeated eight times


def _quad_pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    stored = ir.VectorType(ir.IntType(signature.args[0].dtype.bitwidth), 4)
    return [pointer_to(context, builder, signature, (arguments[0], offset), stored, 4) for offset in arguments[1:3]]


@intrinsic
def load_quads(typing: Any, array: Any, first: Any, second: Any) -> Any:
    """Load four signed elements from each of two offsets, widened to 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _quad_pointers(context, builder, signature, arguments)
        low = builder.load(pointers[0], align=1)
        high = builder.load(pointers[1], align=1)
        both = pick(builder, low, high, range(8))
        return both if array.dtype == types.int32 else builder.sext(both, context.get_value_type(INTS))

    return (INTS(array, types.int64, types.int64), generate) if array.dtype in (types.int16, types.int32) else None


@intrinsic
def store_quads(typing: Any, array: Any, first: Any, second: Any, vector: Any) -> Any:
    """Store four elements as int16 at each of two offsets. This is the inverse of `load_quads`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        narrow = builder.trunc(arguments[3], ir.VectorType(ir.IntType(16), 8))
        for half, start in enumerate(_quad_pointers(context, builder, signature, arguments)):
            builder.store(pick(builder, narrow, narrow, range(4 * half, 4 * half + 4)), start, align=1)

    usable = array.dtype == types.int16 and array.layout == "C"
    return (types.void(array, types.int64, types.int64, INTS), generate) if usable else None


def splatter(result: Vector) -> Any:
    """Make an operation that fills such a vector with copies of one number."""
    element = types.Integer.from_bitwidth(result.bits)

    @intrinsic
    def splat(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return repeat(builder, context.cast(builder, arguments[0], value, element), result.elements)

        return result(value), generate

    return splat


splat = splatter(INTS)  # eight 32-bit copies
splat_words = splatter(WORDS)  # sixteen 16-bit copies


def binary(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """Make an operation on two vectors of one type. `operation(builder, a, b)` emits its IR."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, *arguments)

        return (a(a, b), generate) if a == b else None

    return apply


def _wide_products(builder: Any, a: Any, b: Any) -> Any:
    """Multiply two vectors of sixteen int16, in 32 bits."""
    wide = ir.VectorType(I32, 16)
    return builder.mul(builder.sext(a, wide), builder.sext(b, wide))


def multiply_pairs(context: Any, builder: Any, a: Any, b: Any) -> Any:
    if has_avx2(context):  # LLVM often finds this instruction in the portable form, but not always
        return call(builder, "llvm.x86.avx2.pmadd.wd", context.get_value_type(INTS), a, b)
    if neon.is_target(builder):
        return neon.pair_products(builder, a, b)
    return add_neighbours(builder, _wide_products(builder, a, b))


@intrinsic
def pair_products(typing: Any, a: Any, b: Any) -> Any:
    """Return a[2i] b[2i] + a[2i + 1] b[2i + 1]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return multiply_pairs(context, builder, *arguments)

    return (INTS(a, b), generate) if a == b == WORDS else None


def folds(operation: Callable[[Any, Any, Any], Any], pairwise: str | None = None) -> list[Any]:
    """Make three operations, each of which folds two vectors into one.

    A round of each turns eight vectors into one, whose element k combines all the elements of vector k. `pairwise`
    names NEON's instruction that does the operation on neighbouring elements, if there is one. It leaves the first
    round's elements in another order, so only the second round may read those.
    """

    def pick_eighths(builder: Any, a: Any, b: Any, eighths: list[int]) -> Any:
        length = a.type.count // 8  # in a vector of 16 elements, each pick takes two
        elements = [length * eighth + within for eighth in eighths for within in range(length)]
        return pick(builder, a, b, elements)

    def fold(low_picks: list[int], high_picks: list[int], instruction: str | None = None) -> Any:
        def combine(builder: Any, a: Any, b: Any) -> Any:
            if instruction and neon.is_target(builder):
                return neon.apply(builder, instruction, a, b)
            low = pick_eighths(builder, a, b, low_picks)
            high = pick_eighths(builder, a, b, high_picks)
            return operation(builder, low, high)

        return binary(combine)

    return [
        fold(LOW_SINGLES, HIGH_SINGLES, pairwise),
        fold(LOW_PAIRS, HIGH_PAIRS, pairwise),
        fold([0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11]),
    ]


add = binary(lambda builder, a, b: builder.add(a, b))
subtract = binary(lambda builder, a, b: builder.sub(a, b))
times = binary(lambda builder, a, b: builder.mul(a, b))
bits_and = binary(lambda builder, a, b: builder.and_(a, b))
shift_left = binary(lambda builder, a, b: builder.shl(a, b))
shift_right = binary(lambda builder, a, b: builder.ashr(a, b))
minimum = binary(lesser)
maximum = binary(greater)
clipped = binary(lambda builder, a, limit: lesser(builder, greater(builder, a, builder.neg(limit)), limit))  # to ±limit
minimum_unsigned = binary(lambda builder, a, b: builder.select(builder.icmp_unsigned("<", a, b), a, b))
fold_singles, fold_pairs, fold_halves = folds(lambda builder, a, b: builder.add(a, b), pairwise="addp")
least_singles, least_pairs, least_halves = folds(lesser, pairwise="sminp")


def _reduction(operation: Callable[[Any, Any, Any], Any], name: str) -> Any:
    """Make an operation that combines a vector's eight elements into one int64. `name` is LLVM's for that."""

    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = arguments[0]
            if neon.is_target(builder):
                return builder.sext(neon.reduce(builder, name, value), I64)
            while value.type.count > 1:
                low, high = split(builder, value)
                value = operation(builder, low, high)
            return builder.sext(builder.extract_element(value, I32(0)), I64)

        return (types.int64(vector), generate) if vector == INTS else None

    return reduce


least_element = _reduction(lesser, "smin")
greatest_element = _reduction(greater, "smax")
element_sum = _reduction(lambda builder, a, b: builder.add(a, b), "add")


@intrinsic
def elements_below(typing: Any, a: Any, b: Any) -> Any:
    """Return a bit for each of the eight elements in which a < b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return as_bits(builder, builder.icmp_signed("<", *arguments))

    return (types.int64(a, b), generate) if a == b == INTS else None


def permutation(elements: list[int]) -> Any:
    """Make an operation that reorders a vector's elements in a fixed way."""

    @intrinsic
    def permute(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return pick(builder, arguments[0], arguments[0], elements)

        return vector(vector), generate

    return permute


@intrinsic
def ints_of(typing: Any, values: Any) -> Any:
    """Return a vector whose first elements are those of a tuple."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(context.get_value_type(INTS), None)
        for element, kind in enumerate(values):
            value = context.cast(builder, builder.extract_value(arguments[0], element), kind, types.int32)
            vector = builder.insert_element(vector, value, I32(element))
        return vector

    return INTS(values), generate


@intrinsic
def fence(typing: Any) -> Any:
    """Order memory accesses between threads. It is no instruction on x86."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.fence("acq_rel")

    return types.void(), generate


@intrinsic
def never_inline(typing: Any) -> Any:
    """Keep the function that calls this apart, so that its loop has the registers to itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("noinline")

    return types.void(), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = pointer_to(context, builder, signature, arguments, ir.IntType(8), 1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(3), I32(1))  # read, keep, data

    return (types.void(array, offset), generate) if array.layout == "C" else None


@intrinsic
def first_bit(typing: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], _DEFINED_FOR_ZERO)

    return (types.int64(bits), generate) if bits == types.int64 else None


@intrinsic
def bit_length(typing: Any, value: Any) -> Any:
    """Return how many bits a number takes. It must not be negative."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        leading_zeros = builder.ctlz(arguments[0], _DEFINED_FOR_ZERO)
        return builder.sub(I64(64), leading_zeros)

    return types.int64(types.int64), generate


@intrinsic
def absolute(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return greater(builder, arguments[0], builder.neg(arguments[0]))

    return vector(vector), generate


@intrinsic
def interleaved(typing: Any, a: Any, b: Any) -> Any:
    """Return the low 16 bits of a[0], b[0], a[1], b[1] and so on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low = builder.and_(arguments[0], repeat(builder, I32(0xFFFF), 8))
        high = builder.shl(arguments[1], repeat(builder, I32(16), 8))
        return builder.bitcast(builder.or_(low, high), context.get_value_type(WORDS))

    return (WORDS(a, b), generate) if a == b == INTS else None


@intrinsic
def running_sums(typing: Any, vector: Any) -> Any:
    """Return a vector whose element k is the sum of elements 0 to k."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        zeros = ir.Constant(arguments[0].type, None)
        # Each round adds to every element an earlier one. Pick 8 is a zero.
        for earlier in ([8, 0, 1, 2, 8, 4, 5, 6], [8, 8, 0, 1, 8, 8, 4, 5], [8, 8, 8, 8, 3, 3, 3, 3]):
            sums = builder.add(sums, pick(builder, sums, zeros, earlier))
        return sums

    return (INTS(vector), generate) if vector == INTS else None


@intrinsic
def count_above(typing: Any, a: Any, b: Any) -> Any:
    """Return the number of elements in which a > b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above = builder.icmp_signed(">", *arguments)
        if neon.is_target(builder):
            return neon.count_true(builder, above, arguments[0].type)
        if a == INTS:
            return builder.zext(builder.ctpop(builder.bitcast(above, ir.IntType(8))), I64)
        # Counting both bytes of each element spares x86 the packing of 16-bit elements.
        halves = builder.bitcast(builder.sext(above, arguments[0].type), ir.VectorType(ir.IntType(8), 32))
        signs = builder.bitcast(builder.icmp_signed("<", halves, ir.Constant(halves.type, None)), I32)
        count = builder.lshr(builder.ctpop(signs), I32(1))
        return builder.zext(count, I64)

    return (types.int64(a, b), generate) if a == b else None


@intrinsic
def scaled_product(typing: Any, a: Any, b: Any) -> Any:
    """Return (a * b + 2**14) >> 15, of 16-bit elements. They must not both be -2**15, or Arm would saturate."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if has_avx2(context):
            return call(builder, "llvm.x86.avx2.pmul.hr.sw", arguments[0].type, *arguments)
        if neon.is_target(builder):
            return neon.apply(builder, "sqrdmulh", *arguments)
        product = _wide_products(builder, *arguments)
        half = repeat(builder, I32(1 << 14), 16)
        bits = repeat(builder, I32(15), 16)
        scaled = builder.ashr(builder.add(product, half), bits)
        return builder.trunc(scaled, arguments[0].type)

    return (WORDS(a, b), generate) if a == b == WORDS else None


def _line_pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    line = ir.VectorType(ir.IntType(16), 8)
    return [pointer_to(context, builder, signature, (arguments[0], offset), line, 8) for offset in arguments[1:3]]


@intrinsic
def load_lines(typing: Any, array: Any, first: Any, second: Any) -> Any:
    """Load eight int16 from each of two offsets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _line_pointers(context, builder, signature, arguments)
        low = builder.load(pointers[0], align=1)
        high = builder.load(pointers[1], align=1)
        return pick(builder, low, high, range(16))

    return (WORDS(array, types.int64, types.int64), generate) if array.dtype == types.int16 else None


@intrinsic
def store_lines(typing: Any, array: Any, first: Any, second: Any, vector: Any) -> Any:
    """Store eight int16 at each of two offsets. This is the inverse of `load_lines`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for half, start in enumerate(_line_pointers(context, builder, signature, arguments)):
            builder.store(pick(builder, arguments[3], arguments[3], range(8 * half, 8 * half + 8)), start, align=1)

    return (types.void(array, types.int64, types.int64, WORDS), generate) if array.dtype == types.int16 else None
