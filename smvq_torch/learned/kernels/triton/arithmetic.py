"""Small steps that several of `learned`'s kernels take."""

import triton.language as tl

from smvq_torch.runtime.triton.jit import Pointer, Tile, gpu_helper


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
def floor_divided(value: Tile, divisor: Tile) -> Tile:
    """Triton's `//` truncates. The divisor is positive."""
    return tl.where(value < 0, value - divisor + 1, value) // divisor


@gpu_helper
def fetch(pointer: Pointer, mask: Tile = None) -> Tile:
    """As int32, and 0 where it is masked."""
    return (tl.load(pointer) if mask is None else tl.load(pointer, mask=mask, other=0)).to(tl.int32)


@gpu_helper
def placed(tile: Tile, part: Tile, number: Tile) -> Tile:
    """`tile`, with `part` as its `number`th run of columns. Registers cannot be sliced."""
    rows: tl.constexpr = tile.shape[0]
    width: tl.constexpr = tile.shape[1]
    run: tl.constexpr = part.shape[1]
    copies = tl.reshape(tl.broadcast_to(part[:, None, :], (rows, width // run, run)), (rows, width))
    return tl.where(tl.arange(0, width)[None, :] // run == number, copies, tile)
