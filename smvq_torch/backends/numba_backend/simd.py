"""Integer vectors for numba kernels.

Each operation is portable LLVM IR, which becomes AVX2, NEON or plain instructions as the machine allows. Offsets count
elements of a C-contiguous array, whatever its shape. They are checked when numba's own bounds checks are on.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, bits: int, lanes: int) -> None:
        self.bits, self.lanes = bits, lanes
        super().__init__(f"Vector({bits}x{lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.IntType(vector.bits), vector.lanes))


WORDS, INTS = Vector(16, 16), Vector(32, 8)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, value: Any, elements: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for index in (offset, builder.add(offset, offset.type(elements - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [offset]), value.as_pointer())


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), None), value, _I32(0))
    return _pick(builder, first, first, [0] * lanes)


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _greatest(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)


def _loader(result: Vector) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), result.lanes)
            value = builder.load(_pointer(context, builder, signature, arguments, stored, result.lanes), align=1)
            if array.dtype.bitwidth == result.bits:
                return value
            return (builder.sext if array.dtype.signed else builder.zext)(value, context.get_value_type(result))

        return (result(array, offset), generate) if array.layout == "C" else None

    return load


load_words = _loader(WORDS)  # 16 elements, widened to 16 bits
load_ints = _loader(INTS)  # 8 elements, widened to 32 bits


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Store every lane, truncated to the array's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), vector.lanes)
        value = arguments[2] if vector.bits == array.dtype.bitwidth else builder.trunc(arguments[2], stored)
        builder.store(value, _pointer(context, builder, signature, arguments, stored, vector.lanes), align=1)

    return (types.void(array, offset, vector), generate) if array.layout == "C" else None


@intrinsic
def load_pair(typing: Any, array: Any, offset: Any) -> Any:
    """Two neighbouring int16, repeated eight times."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = builder.load(_pointer(context, builder, signature, arguments, _I32, 2), align=1)
        return builder.bitcast(_repeat(builder, pair, 8), context.get_value_type(WORDS))

    return (WORDS(array, offset), generate) if array.dtype == types.int16 and array.layout == "C" else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Eight 32-bit copies."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, context.cast(builder, arguments[0], value, types.int32), 8)

    return INTS(value), generate


def _binary(operation: Callable[[Any, Any, Any], Any], result: Vector | None = None) -> Any:
    @intrinsic
    def binary(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, *arguments)

        return ((result or a)(a, b), generate) if a == b else None

    return binary


def _pair_products(builder: Any, a: Any, b: Any) -> Any:
    wide = ir.VectorType(_I32, 16)
    products = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
    return builder.add(*(_pick(builder, products, products, range(odd, 16, 2)) for odd in (0, 1)))


def _adder(first: list[int], second: list[int]) -> Any:
    return _binary(lambda builder, a, b: builder.add(_pick(builder, a, b, first), _pick(builder, a, b, second)))


add = _binary(lambda builder, a, b: builder.add(a, b))
subtract = _binary(lambda builder, a, b: builder.sub(a, b))
shift_left = _binary(lambda builder, a, b: builder.shl(a, b))
shift_right = _binary(lambda builder, a, b: builder.ashr(a, b))
minimum = _binary(_least)
maximum = _binary(_greatest)
pair_products = _binary(_pair_products, INTS)  # a[2i] b[2i] + a[2i + 1] b[2i + 1]: one pmaddwd

# Three rounds of these turn eight vectors into one that holds their eight sums, in order.
fold_singles = _adder([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
fold_pairs = _adder([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
fold_halves = _adder([0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11])


def _reduction(operation: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = arguments[0]
            for half in (4, 2, 1):
                halves = (_pick(builder, value, value, range(start, start + half)) for start in (0, half))
                value = operation(builder, *halves)
            return builder.sext(builder.extract_element(value, _I32(0)), ir.IntType(64))

        return (types.int64(vector), generate) if vector == INTS else None

    return reduce


least_lane = _reduction(_least)
greatest_lane = _reduction(_greatest)
lane_sum = _reduction(lambda builder, a, b: builder.add(a, b))


@intrinsic
def lanes_below(typing: Any, a: Any, b: Any) -> Any:
    """A bit for each of the eight lanes in which a < b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(builder.icmp_signed("<", *arguments), ir.IntType(8)), ir.IntType(64))

    return (types.int64(a, b), generate) if a == b == INTS else None


def permutation(lanes: list[int]) -> Any:
    """An operation that reorders a vector's lanes in a fixed way."""

    @intrinsic
    def permute(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _pick(builder, arguments[0], arguments[0], lanes)

        return vector(vector), generate

    return permute


@intrinsic
def four_ints(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A vector whose first four lanes are the arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(context.get_value_type(INTS), None)
        for lane, (value, kind) in enumerate(zip(arguments, signature.args, strict=True)):
            vector = builder.insert_element(vector, context.cast(builder, value, kind, types.int32), _I32(lane))
        return vector

    return INTS(a, b, c, d), generate


@intrinsic
def fence(typing: Any) -> Any:
    """Order memory accesses between threads. It is no instruction on x86."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.fence("acq_rel")

    return types.void(), generate


def _row_pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    offset, stride = (context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2))
    starts = (builder.add(offset, builder.mul(stride, stride.type(row))) for row in range(4))
    located = types.void(signature.args[0], types.intp)
    return [_pointer(context, builder, located, (arguments[0], start), _I32, 4) for start in starts]


@intrinsic
def load_block(typing: Any, plane: Any, offset: Any, stride: Any) -> Any:
    """A 4×4 block of a uint8 plane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = ir.Constant(ir.VectorType(_I32, 4), None)
        for row, pointer in enumerate(_row_pointers(context, builder, signature, arguments)):
            rows = builder.insert_element(rows, builder.load(pointer, align=1), _I32(row))
        return builder.zext(builder.bitcast(rows, ir.VectorType(ir.IntType(8), 16)), context.get_value_type(WORDS))

    return (WORDS(plane, offset, stride), generate) if plane.dtype == types.uint8 and plane.layout == "C" else None


@intrinsic
def store_block(typing: Any, plane: Any, offset: Any, stride: Any, words: Any) -> Any:
    """Write a 4×4 block into a uint8 plane, clipped to 0..255."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wide = arguments[3].type
        clipped = _least(builder, _greatest(builder, arguments[3], wide([0] * 16)), wide([255] * 16))
        rows = builder.bitcast(builder.trunc(clipped, ir.VectorType(ir.IntType(8), 16)), ir.VectorType(_I32, 4))
        for row, pointer in enumerate(_row_pointers(context, builder, signature, arguments)):
            builder.store(builder.extract_element(rows, _I32(row)), pointer, align=1)

    usable = plane.dtype == types.uint8 and plane.layout == "C"
    return (types.void(plane, offset, stride, words), generate) if usable else None


@intrinsic
def splat_words(typing: Any, value: Any) -> Any:
    """Sixteen 16-bit copies."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, context.cast(builder, arguments[0], value, types.int16), 16)

    return WORDS(value), generate


@intrinsic
def first_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return (types.int64(bits), generate) if bits == types.int64 else None
