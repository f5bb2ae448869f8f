"""Vector operations that move 4×4 blocks into and out of a plane. See `simd`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import (
    HIGH_PAIRS,
    HIGH_SINGLES,
    I32,
    I64,
    LOW_PAIRS,
    LOW_SINGLES,
    WORDS,
    greater,
    lesser,
    pick,
    pointer_to,
)


def _row_pointers(
    context: Any, builder: Any, signature: Any, arguments: Any, row: Any = I32, elements: int = 4
) -> list[Any]:
    offset, stride = (context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2))
    starts = (builder.add(offset, builder.mul(stride, stride.type(k))) for k in range(4))
    located = types.void(signature.args[0], types.intp)
    return [pointer_to(context, builder, located, (arguments[0], start), row, elements) for start in starts]


@intrinsic
def load_block(typing: Any, plane: Any, offset: Any, stride: Any) -> Any:
    """A 4×4 block of a uint8 plane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = ir.Constant(ir.VectorType(I32, 4), None)
        for row, pointer in enumerate(_row_pointers(context, builder, signature, arguments)):
            rows = builder.insert_element(rows, builder.load(pointer, align=1), I32(row))
        return builder.zext(builder.bitcast(rows, ir.VectorType(ir.IntType(8), 16)), context.get_value_type(WORDS))

    return (WORDS(plane, offset, stride), generate) if plane.dtype == types.uint8 and plane.layout == "C" else None


@intrinsic
def scatter_blocks(typing: Any, plane: Any, offset: Any, stride: Any, blocks: Any, slots: Any, first: Any) -> Any:
    """Copy eight 4×4 blocks that lie side by side in a uint8 plane to the rows slots[first : first + 8] of `blocks`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def at(array: int, place: Any, value: Any, elements: int) -> Any:
            located = types.void(signature.args[array], types.intp)
            return pointer_to(context, builder, located, (arguments[array], place), value, elements)

        rows = _row_pointers(context, builder, signature, arguments, ir.VectorType(I32, 8), 32)
        a, b, c, d = (builder.load(pointer, align=1) for pointer in rows)
        for elements, columns in ((LOW_SINGLES, (0, 1)), (HIGH_SINGLES, (2, 3))):
            upper, lower = pick(builder, a, b, elements), pick(builder, c, d, elements)
            for column, pairs in zip(columns, (LOW_PAIRS, HIGH_PAIRS), strict=True):
                both = pick(builder, upper, lower, pairs)
                for half in (0, 4):
                    slot = builder.load(at(4, builder.add(arguments[5], I64(column + half)), I32, 1))
                    block = pick(builder, both, both, range(half, half + 4))
                    builder.store(block, at(3, builder.shl(builder.zext(slot, I64), I64(4)), block.type, 16), align=1)

    usable = plane.dtype == blocks.dtype == types.uint8 and slots.dtype == types.int32
    usable = usable and plane.layout == blocks.layout == slots.layout == "C"
    return (types.void(plane, offset, stride, blocks, slots, types.int64), generate) if usable else None


@intrinsic
def store_block(typing: Any, plane: Any, offset: Any, stride: Any, words: Any) -> Any:
    """Write a 4×4 block into a uint8 plane, clipped to 0..255."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wide = arguments[3].type
        clipped = lesser(builder, greater(builder, arguments[3], wide([0] * 16)), wide([255] * 16))
        rows = builder.bitcast(builder.trunc(clipped, ir.VectorType(ir.IntType(8), 16)), ir.VectorType(I32, 4))
        for row, pointer in enumerate(_row_pointers(context, builder, signature, arguments)):
            builder.store(builder.extract_element(rows, I32(row)), pointer, align=1)

    usable = plane.dtype == types.uint8 and plane.layout == "C"
    return (types.void(plane, offset, stride, words), generate) if usable else None
