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

# A block, as its pixels and as its four lines.
_PIXELS = ir.VectorType(ir.IntType(8), 16)
_LINES = ir.VectorType(I32, 4)


def _is_contiguous(array: Any, dtype: Any) -> bool:
    return array.dtype == dtype and array.layout == "C"


def _row_pointers(
    context: Any, builder: Any, signature: Any, arguments: Any, row: Any = I32, elements: int = 4
) -> list[Any]:
    """Returns pointers to four lines of a plane. The intrinsic's first arguments are (plane, offset, stride)."""
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    stride = context.cast(builder, arguments[2], signature.args[2], types.intp)
    starts = (builder.add(offset, builder.mul(stride, stride.type(k))) for k in range(4))
    located = types.void(signature.args[0], types.intp)
    return [pointer_to(context, builder, located, (arguments[0], start), row, elements) for start in starts]


@intrinsic
def load_block(typing: Any, plane: Any, offset: Any, stride: Any) -> Any:
    """Load a 4×4 block of a uint8 plane, as sixteen words."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = ir.Constant(_LINES, None)
        for row, pointer in enumerate(_row_pointers(context, builder, signature, arguments)):
            rows = builder.insert_element(rows, builder.load(pointer, align=1), I32(row))
        return builder.zext(builder.bitcast(rows, _PIXELS), context.get_value_type(WORDS))

    return (WORDS(plane, offset, stride), generate) if _is_contiguous(plane, types.uint8) else None


@intrinsic
def scatter_blocks(typing: Any, plane: Any, offset: Any, stride: Any, blocks: Any, slots: Any, first: Any) -> Any:
    """Copy eight 4×4 blocks that lie side by side in a uint8 plane to the rows slots[first : first + 8] of `blocks`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        blocks_argument, slots_argument, first_argument = 3, 4, 5

        def at(array: int, place: Any, value: Any, elements: int) -> Any:
            located = types.void(signature.args[array], types.intp)
            return pointer_to(context, builder, located, (arguments[array], place), value, elements)

        rows = _row_pointers(context, builder, signature, arguments, row=ir.VectorType(I32, 8), elements=32)
        a, b, c, d = [builder.load(pointer, align=1) for pointer in rows]
        # Two rounds of interleaving leave all four lines of a block in each half of a vector.
        for elements, columns in ((LOW_SINGLES, (0, 1)), (HIGH_SINGLES, (2, 3))):
            upper, lower = pick(builder, a, b, elements), pick(builder, c, d, elements)
            for column, pairs in zip(columns, (LOW_PAIRS, HIGH_PAIRS), strict=True):
                both = pick(builder, upper, lower, pairs)
                for half in (0, 4):
                    place = builder.add(arguments[first_argument], I64(column + half))
                    slot = builder.load(at(slots_argument, place, I32, elements=1))
                    block = pick(builder, both, both, range(half, half + 4))
                    start = builder.shl(builder.zext(slot, I64), I64(4))  # 16 pixels a slot
                    builder.store(block, at(blocks_argument, start, block.type, elements=16), align=1)

    usable = (
        _is_contiguous(plane, types.uint8)
        and _is_contiguous(blocks, types.uint8)
        and _is_contiguous(slots, types.int32)
    )
    return (types.void(plane, offset, stride, blocks, slots, types.int64), generate) if usable else None


@intrinsic
def store_block(typing: Any, plane: Any, offset: Any, stride: Any, words: Any) -> Any:
    """Write a 4×4 block into a uint8 plane, clipped to 0..255."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wide = arguments[3].type
        clipped = lesser(builder, greater(builder, arguments[3], wide([0] * 16)), wide([255] * 16))
        rows = builder.bitcast(builder.trunc(clipped, _PIXELS), _LINES)
        for row, pointer in enumerate(_row_pointers(context, builder, signature, arguments)):
            builder.store(builder.extract_element(rows, I32(row)), pointer, align=1)

    return (types.void(plane, offset, stride, words), generate) if _is_contiguous(plane, types.uint8) else None
