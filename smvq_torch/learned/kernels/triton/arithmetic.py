"""Small steps that several of `learned`'s kernels take."""

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper


@gpu_helper
def rounded(value: Tile, SHIFT: tl.constexpr) -> Tile:
    return (value + (1 << (SHIFT - 1))) >> SHIFT


@gpu_helper
def clamped(value: Tile, least: Tile, most: Tile) -> Tile:
    return tl.minimum(tl.maximum(value, least), most)


@gpu_helper
def within(value: Tile, LIMIT: tl.constexpr) -> Tile:
    """Clamp a value to ±LIMIT, and return it as int32."""
    return clamped(value, -LIMIT, LIMIT).to(tl.int32)


@gpu_helper
def fetch(pointer: Pointer, mask: Tile = None) -> Tile:
    """Load a value as int32. It is 0 where the mask is false."""
    if mask is None:
        return tl.load(pointer).to(tl.int32)
    else:
        pointer, mask = tl.broadcast(pointer, mask)  # Triton 3.4 does not widen a pointer to its mask
        return tl.load(pointer, mask=mask, other=0).to(tl.int32)
