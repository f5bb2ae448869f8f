"""A quick search of a state codebook in saturating bytes, which is exact for all but the farthest blocks.

Differences saturate at 127 and sums at FAR. So each estimate is at most the true squared distance, and one below FAR is
equal to it. If the winner's estimate is below FAR, it is also the true winner. Of Kodak's blocks 95% end so.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba import neon
from smvq_torch._runtime.numba.codegen import (
    I32,
    INTS,
    WORDS,
    Vector,
    add_neighbours,
    call,
    has_avx2,
    pick,
    pointer_to,
    split,
)
from smvq_torch._runtime.numba.jit import helper, i64, inline, u64
from smvq_torch._runtime.numba.narrow import has_quad_products
from smvq_torch._runtime.numba.simd import (
    add,
    aligned,
    fence,
    fold_pairs,
    fold_singles,
    folds,
    least_halves,
    least_pairs,
    least_singles,
    load_ints,
    minimum,
    minimum_unsigned,
    never_inline,
    pair_products,
    shift_left,
    splat,
    splat_words,
    store,
)
from smvq_torch.side_match.numba.ranking import ENTRY_STRIDE
from smvq_torch.side_match.states import RANK_BITS

FAR = 127**2
_UNKNOWN = FAR << RANK_BITS  # the key of a block whose row is not filled yet
_BYTES = Vector(8, 32)
_HALF = ir.VectorType(ir.IntType(8), 16)


def signed_bytes(codebook: np.ndarray) -> np.ndarray:
    """Returns the codebook after an unused row, as int8 with 128 taken from each pixel."""
    padded = np.pad(codebook, ((1, 0), (0, 0)))
    return aligned((padded - 128).astype(np.int8))


@intrinsic
def _load_pixels(typing: Any, blocks: Any, offset: Any) -> Any:
    """Load a block's pixels less 128 into both halves of a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = ir.VectorType(ir.IntType(blocks.dtype.bitwidth), 16)
        value = builder.load(pointer_to(context, builder, signature, arguments, stored, 16), align=1)
        if blocks.dtype.bitwidth != 8:
            value = builder.trunc(value, _HALF)
        twice = pick(builder, value, value, range(32))
        return builder.xor(twice, twice.type([-128] * 32))

    return (_BYTES(blocks, offset), generate) if blocks.layout == "C" else None


@intrinsic
def _differences(typing: Any, pixels: Any, words: Any, first: Any, second: Any) -> Any:
    """Returns the saturated differences from two codewords, one in each half of a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        located = types.void(words, types.int64)
        halves = [
            builder.load(pointer_to(context, builder, located, (arguments[1], offset), _HALF, 16), align=1)
            for offset in arguments[2:]
        ]
        x = arguments[0]
        both = pick(builder, halves[0], halves[1], range(32))
        return call(builder, "llvm.ssub.sat.v32i8", x.type, x, both)

    return (_BYTES(pixels, words, types.int64, types.int64), generate) if words.dtype == types.int8 else None


@intrinsic
def _pair_squares(typing: Any, differences: Any) -> Any:
    """Returns the squares, summed in pairs, as unsigned 16-bit elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = context.get_value_type(WORDS)
        size = call(builder, "llvm.abs.v32i8", arguments[0].type, arguments[0], ir.IntType(1)(0))
        if has_avx2(context):
            # This takes its second 128 for -128. Such a pair's sum is negative, which as unsigned is above FAR too.
            return call(builder, "llvm.x86.avx2.pmadd.ub.sw", wide, size, size)
        even = builder.zext(pick(builder, size, size, range(0, 32, 2)), wide)
        odd = builder.zext(pick(builder, size, size, range(1, 32, 2)), wide)
        return builder.add(builder.mul(even, even), builder.mul(odd, odd))

    return WORDS(_BYTES), generate


@intrinsic
def _quad_squares(typing: Any, differences: Any) -> Any:
    """Returns the squares, summed in fours, as 32-bit elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if neon.is_target(builder) and neon.has_dot_products(context):
            zeros = ir.Constant(ir.VectorType(I32, 4), None)
            low, high = (
                call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", zeros.type, zeros, half, half)
                for half in split(builder, arguments[0])
            )
            return pick(builder, low, high, range(8))
        wide = builder.sext(arguments[0], ir.VectorType(I32, 32))
        return add_neighbours(builder, add_neighbours(builder, builder.mul(wide, wide)))

    return INTS(_BYTES), generate


_sum_singles, _sum_pairs, _ = folds(lambda builder, a, b: call(builder, "llvm.uadd.sat.v16i16", a.type, a, b))


@inline
def _two(pixels: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    """Returns `_differences` for the codewords table[at] and table[at + 4]."""
    return _differences(pixels, words, ENTRY_STRIDE * i64(table[u64(at)]), ENTRY_STRIDE * i64(table[u64(at + 4)]))


@inline
def _two_in_words(pixels: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    return _pair_squares(_two(pixels, words, table, at))


@inline
def _two_in_ints(pixels: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    return _quad_squares(_two(pixels, words, table, at))


@inline
def _eight(pixels: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    """Returns the estimates for the codewords table[at : at + 8], shifted left by RANK_BITS."""
    if has_quad_products():  # these sums have 32 bits, and need not saturate
        first = fold_singles(_two_in_ints(pixels, words, table, at), _two_in_ints(pixels, words, table, at + 1))
        second = fold_singles(_two_in_ints(pixels, words, table, at + 2), _two_in_ints(pixels, words, table, at + 3))
        return shift_left(fold_pairs(first, second), splat(RANK_BITS))
    low = _sum_singles(_two_in_words(pixels, words, table, at), _two_in_words(pixels, words, table, at + 1))
    high = _sum_singles(_two_in_words(pixels, words, table, at + 2), _two_in_words(pixels, words, table, at + 3))
    sums = minimum_unsigned(_sum_pairs(low, high), splat_words(FAR))
    return pair_products(sums, splat_words(1 << RANK_BITS))


@helper
def _estimate(
    words: np.ndarray,
    keys: np.ndarray,
    width: int,
    table: np.ndarray,
    rows: np.ndarray,
    blocks: np.ndarray,
    start: int,
    count: int,
    found: np.ndarray,
) -> None:
    """Write eight keys for each block to `found`. The least of the eight is the least over the block's row."""
    never_inline()
    for k in range(count):
        at = rows[u64(k)] * width
        best = splat(_UNKNOWN)
        if table[u64(at)]:
            fence()
            pixels = _load_pixels(blocks, 16 * (start + k))
            for first in range(0, width, 8):
                estimates = _eight(pixels, words, table, at + first)
                best = minimum(best, add(estimates, load_ints(keys, first)))
        store(found, 8 * k, best)


@inline
def _four(found: np.ndarray, at: int) -> object:
    """Fold the keys of four blocks into one vector, in the first two of three rounds of minima."""
    low = least_singles(load_ints(found, at), load_ints(found, at + 8))
    high = least_singles(load_ints(found, at + 16), load_ints(found, at + 24))
    return least_pairs(low, high)


@inline
def estimate_keys(
    words: np.ndarray,
    keys: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    blocks: np.ndarray,
    start: int,
    count: int,
    found: np.ndarray,
) -> None:
    """Set found[k] to the least (estimate << RANK_BITS) + keys of block start + k, over the table's row rows[k].

    `found` has room for 8 (count + 8). Short loops, each with one job, let the processor overlap more blocks.
    """
    if len(keys) == 16:  # the same call, unrolled
        _estimate(words, keys, 16, table, rows, blocks, start, count, found)
    else:
        _estimate(words, keys, len(keys), table, rows, blocks, start, count, found)
    for k in range(0, count, 8):
        store(found, k, least_halves(_four(found, 8 * k), _four(found, 8 * k + 32)))
