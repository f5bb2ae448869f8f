"""Integer vectors for numba kernels.

Each operation has a form in portable LLVM IR, which becomes AVX2, NEON or plain instructions as the machine allows.
Offsets count elements of a C-contiguous array, whatever its shape. They are checked when numba's bounds checks are on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import (
    HIGH_PAIRS,
    HIGH_SINGLES,
    I32,
    INTS,
    LOW_PAIRS,
    LOW_SINGLES,
    WORDS,
    Vector,
    call,
    greater,
    has_avx2,
    lesser,
    pick,
    pointer_to,
    repeat,
)


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line, so that no vector straddles two."""
    space = np.empty(array.nbytes + 64, np.uint8)
    copy = space[-space.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def loader(result: Vector) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), result.elements)
            value = builder.load(pointer_to(context, builder, signature, arguments, stored, result.elements), align=1)
            if array.dtype.bitwidth == result.bits:
                return value
            return (builder.sext if array.dtype.signed else builder.zext)(value, context.get_value_type(result))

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
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pair = builder.load(pointer_to(context, builder, signature, arguments, I32, 2), align=1)
            return builder.bitcast(repeat(builder, pair, result.elements // 2), context.get_value_type(result))

        return (result(array, offset), generate) if array.dtype == types.int16 and array.layout == "C" else None

    return load


load_pair = pair_loader(WORDS)  # two neighbouring int16, repeated eight times


def _quad_pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    stored = ir.VectorType(ir.IntType(signature.args[0].dtype.bitwidth), 4)
    return [pointer_to(context, builder, signature, (arguments[0], offset), stored, 4) for offset in arguments[1:3]]


@intrinsic
def load_quads(typing: Any, array: Any, first: Any, second: Any) -> Any:
    """Four signed elements from each of two offsets, widened to 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, high = (builder.load(start, align=1) for start in _quad_pointers(context, builder, signature, arguments))
        both = pick(builder, low, high, range(8))
        return both if array.dtype == types.int32 else builder.sext(both, context.get_value_type(INTS))

    return (INTS(array, types.int64, types.int64), generate) if array.dtype in (types.int16, types.int32) else None


@intrinsic
def store_quads(typing: Any, array: Any, first: Any, second: Any, vector: Any) -> Any:
    """The inverse of `load_quads`, for int16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        narrow = builder.trunc(arguments[3], ir.VectorType(ir.IntType(16), 8))
        for half, start in enumerate(_quad_pointers(context, builder, signature, arguments)):
            builder.store(pick(builder, narrow, narrow, range(4 * half, 4 * half + 4)), start, align=1)

    usable = array.dtype == types.int16 and array.layout == "C"
    return (types.void(array, types.int64, types.int64, INTS), generate) if usable else None


def splatter(result: Vector) -> Any:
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
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, *arguments)

        return (a(a, b), generate) if a == b else None

    return apply


def multiply_pairs(context: Any, builder: Any, a: Any, b: Any) -> Any:
    if has_avx2(context):  # LLVM often finds this instruction in the portable form, but not always
        return call(builder, "llvm.x86.avx2.pmadd.wd", context.get_value_type(INTS), a, b)
    products = builder.mul(*(builder.sext(vector, ir.VectorType(I32, 16)) for vector in (a, b)))
    return builder.add(*(pick(builder, products, products, range(odd, 16, 2)) for odd in (0, 1)))


@intrinsic
def pair_products(typing: Any, a: Any, b: Any) -> Any:
    """a[2i] b[2i] + a[2i + 1] b[2i + 1]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return multiply_pairs(context, builder, *arguments)

    return (INTS(a, b), generate) if a == b == WORDS else None


def folds(operation: Callable[[Any, Any, Any], Any]) -> list[Any]:
    """Three rounds of these turn eight vectors into one, whose element k combines all the elements of vector k."""

    def fold(*picks: list[int]) -> Any:
        def combine(builder: Any, a: Any, b: Any) -> Any:
            parts = a.type.count // 8
            elements = ([parts * element + part for element in chosen for part in range(parts)] for chosen in picks)
            return operation(builder, *(pick(builder, a, b, each) for each in elements))

        return binary(combine)

    return [
        fold(LOW_SINGLES, HIGH_SINGLES),
        fold(LOW_PAIRS, HIGH_PAIRS),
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
fold_singles, fold_pairs, fold_halves = folds(lambda builder, a, b: builder.add(a, b))
least_singles, least_pairs, least_halves = folds(lesser)


def _reduction(operation: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = arguments[0]
            for half in (4, 2, 1):
                halves = (pick(builder, value, value, range(start, start + half)) for start in (0, half))
                value = operation(builder, *halves)
            return builder.sext(builder.extract_element(value, I32(0)), ir.IntType(64))

        return (types.int64(vector), generate) if vector == INTS else None

    return reduce


least_element = _reduction(lesser)
greatest_element = _reduction(greater)
element_sum = _reduction(lambda builder, a, b: builder.add(a, b))


@intrinsic
def elements_below(typing: Any, a: Any, b: Any) -> Any:
    """A bit for each of the eight elements in which a < b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(builder.icmp_signed("<", *arguments), ir.IntType(8)), ir.IntType(64))

    return (types.int64(a, b), generate) if a == b == INTS else None


def permutation(elements: list[int]) -> Any:
    """An operation that reorders a vector's elements in a fixed way."""

    @intrinsic
    def permute(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return pick(builder, arguments[0], arguments[0], elements)

        return vector(vector), generate

    return permute


@intrinsic
def ints_of(typing: Any, values: Any) -> Any:
    """A vector whose first elements are those of a tuple."""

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
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return (types.int64(bits), generate) if bits == types.int64 else None


@intrinsic
def bit_length(typing: Any, value: Any) -> Any:
    """Of a number that is not negative."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0].type(64), builder.ctlz(arguments[0], ir.IntType(1)(0)))

    return types.int64(types.int64), generate


@intrinsic
def absolute(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return greater(builder, arguments[0], builder.neg(arguments[0]))

    return vector(vector), generate


@intrinsic
def interleaved(typing: Any, a: Any, b: Any) -> Any:
    """The low 16 bits of a[0], b[0], a[1], b[1] and so on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low = builder.and_(arguments[0], repeat(builder, I32(0xFFFF), 8))
        high = builder.shl(arguments[1], repeat(builder, I32(16), 8))
        return builder.bitcast(builder.or_(low, high), context.get_value_type(WORDS))

    return (WORDS(a, b), generate) if a == b == INTS else None


@intrinsic
def running_sums(typing: Any, vector: Any) -> Any:
    """Lane k becomes the sum of elements 0 to k."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        zeros = ir.Constant(arguments[0].type, None)
        for earlier in ([8, 0, 1, 2, 8, 4, 5, 6], [8, 8, 0, 1, 8, 8, 4, 5], [8, 8, 8, 8, 3, 3, 3, 3]):
            sums = builder.add(sums, pick(builder, sums, zeros, earlier))
        return sums

    return (INTS(vector), generate) if vector == INTS else None


@intrinsic
def count_above(typing: Any, a: Any, b: Any) -> Any:
    """The number of elements in which a > b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above = builder.icmp_signed(">", *arguments)
        if a == INTS:
            return builder.zext(builder.ctpop(builder.bitcast(above, ir.IntType(8))), ir.IntType(64))
        # Counting both bytes of each element spares x86 the packing of 16-bit elements.
        halves = builder.bitcast(builder.sext(above, arguments[0].type), ir.VectorType(ir.IntType(8), 32))
        signs = builder.bitcast(builder.icmp_signed("<", halves, ir.Constant(halves.type, None)), I32)
        return builder.zext(builder.lshr(builder.ctpop(signs), I32(1)), ir.IntType(64))

    return (types.int64(a, b), generate) if a == b else None


@intrinsic
def scaled_product(typing: Any, a: Any, b: Any) -> Any:
    """(a * b + 2**14) >> 15, of 16-bit elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if has_avx2(context):
            return call(builder, "llvm.x86.avx2.pmul.hr.sw", arguments[0].type, *arguments)
        product = builder.mul(*(builder.sext(vector, ir.VectorType(I32, 16)) for vector in arguments))
        half = repeat(builder, I32(1 << 14), 16)
        bits = repeat(builder, I32(15), 16)
        return builder.trunc(builder.ashr(builder.add(product, half), bits), arguments[0].type)

    return (WORDS(a, b), generate) if a == b == WORDS else None


def _line_pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    line = ir.VectorType(ir.IntType(16), 8)
    return [pointer_to(context, builder, signature, (arguments[0], offset), line, 8) for offset in arguments[1:3]]


@intrinsic
def load_lines(typing: Any, array: Any, first: Any, second: Any) -> Any:
    """Eight int16 from each of two offsets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, high = (builder.load(start, align=1) for start in _line_pointers(context, builder, signature, arguments))
        return pick(builder, low, high, range(16))

    return (WORDS(array, types.int64, types.int64), generate) if array.dtype == types.int16 else None


@intrinsic
def store_lines(typing: Any, array: Any, first: Any, second: Any, vector: Any) -> Any:
    """The inverse of `load_lines`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for half, start in enumerate(_line_pointers(context, builder, signature, arguments)):
            builder.store(pick(builder, arguments[3], arguments[3], range(8 * half, 8 * half + 8)), start, align=1)

    return (types.void(array, types.int64, types.int64, WORDS), generate) if array.dtype == types.int16 else None
