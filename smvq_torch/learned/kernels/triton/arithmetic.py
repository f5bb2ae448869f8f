"""Small steps that several of `learned`'s kernels take."""

import triton.language as tl

from smvq_torch.runtime.triton.jit import Pointer, Tile, gpu_helper, is_nvidia


@gpu_helper
def rounded(value: Tile, SHIFT: tl.constexpr) -> Tile:
    return (value + (1 << SHIFT - 1)) >> SHIFT


@gpu_helper
def clamped(value: Tile, least: Tile, most: Tile) -> Tile:
    return tl.minimum(tl.maximum(value, least), most)


@gpu_helper
def within(value: Tile, LIMIT: tl.constexpr) -> Tile:
    """int32."""
    return clamped(value, -LIMIT, LIMIT).to(tl.int32)


@gpu_helper
def fetch(pointer: Pointer, mask: Tile = None) -> Tile:
    """As int32, and 0 where it is masked."""
    if mask is None:
        return tl.load(pointer).to(tl.int32)
    else:
        pointer, mask = tl.broadcast(pointer, mask)  # Triton 3.4 does not widen a pointer to its mask
        return tl.load(pointer, mask=mask, other=0).to(tl.int32)


@gpu_helper
def _signed(words: Tile, FIRST: tl.constexpr, BITS: tl.constexpr) -> Tile:
    return words << 32 - FIRST - BITS >> 32 - BITS


@gpu_helper
def pair_products(first: Tile, second: Tile, weights: Tile, total: Tile) -> Tile:
    """`total`, plus the two int16 in `first` and the two in `second`, times the four int8 in `weights`."""
    if is_nvidia():
        code: tl.constexpr = "dp2a.lo.s32.s32 $0, $1, $2, $3;"
        total = tl.inline_asm_elementwise(code, "=r,r,r,r", [first, weights, total], tl.int32, True, 1)
        other: tl.constexpr = "dp2a.hi.s32.s32 $0, $1, $2, $3;"
        total = tl.inline_asm_elementwise(other, "=r,r,r,r", [second, weights, total], tl.int32, True, 1)
    else:
        for half in tl.static_range(2):
            total += _signed(first, 16 * half, 16) * _signed(weights, 8 * half, 8)
            total += _signed(second, 16 * half, 16) * _signed(weights, 16 + 8 * half, 8)
    return total
