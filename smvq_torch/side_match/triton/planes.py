"""From pictures to blocks, and back. Each kernel covers a whole batch, through a table with a row for each plane.

line 0  | . . . . | . . . . | . . . . |     A program owns a tile: a run of one plane's blocks in raster order,
line 3  | . . . . | . . . . | . . . . |     held as four lines of pixels.

Colour conversion, padding and cutting into blocks are one kernel, `_split`. It reads the caller's tensors in place,
through their addresses and strides in the table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Slice, Tile, gpu_helper, gpu_kernel, owner, tiles
from smvq_torch.side_match import colour, dct
from smvq_torch.side_match.schedule import Schedule, Size
from smvq_torch.side_match.states import FAST_AREA
from smvq_torch.side_match.triton.tiling import WARPS, Tiling

# The columns of a table of planes. `split` alone has those from _STRIDES on: three strides, then three weights.
_FIRST_TILE, _FIRST_BLOCK, _ROWS, _COLUMNS, _ADDRESS, _HEIGHT, _WIDTH, _STRIDES = map(tl.constexpr, range(8))
_WEIGHTS = tl.constexpr(_STRIDES + 3)
# The weights of a source's three channels in each kind of plane.
_GREY = (1 << colour.COLOUR_BITS, 0, 0)
_LUMA, _BLUE, _RED = map(tuple, colour.FROM_RGB.tolist())

_COLOUR_BITS = tl.constexpr(colour.COLOUR_BITS)
_LUMA_BIAS = tl.constexpr(colour.LUMA_BIAS)
_CHROMA_SHIFT = tl.constexpr(colour.CHROMA_SHIFT)
_CHROMA_BIAS = tl.constexpr(colour.CHROMA_BIAS)
_FRACTION_BITS = tl.constexpr(dct.FRACTION_BITS)
_DCT_BITS = tl.constexpr(dct.DCT_BITS)
_DCT_BIAS = tl.constexpr(1 << dct.DCT_BITS - 1)


class PlaneView(NamedTuple):
    """A plane that `split` will compute as it reads."""

    pixels: Tensor  # uint8 (1 or 3, H, W), with any strides
    shape: Size
    columns: tuple[int, ...]  # its row of the table, from _ADDRESS on
    halved: bool = False


def _source_columns(pixels: Tensor) -> tuple[int, ...]:
    """Returns the columns of the table from _ADDRESS up to the weights."""
    channels, height, width = pixels.shape
    channel_stride, row_stride, column_stride = pixels.stride()
    if channels == 1:
        channel_stride = 0  # the kernel reads three channels, whatever their weights
    return pixels.data_ptr(), height, width, channel_stride, row_stride, column_stride


def grey_view(pixels: Tensor) -> PlaneView:
    _, height, width = pixels.shape
    return PlaneView(pixels, (height, width), _source_columns(pixels) + _GREY)


def ycbcr_views(pixels: Tensor) -> tuple[PlaneView, ...]:
    _, height, width = pixels.shape
    half = colour.chroma_size((height, width))
    source = _source_columns(pixels)
    return (
        PlaneView(pixels, (height, width), source + _LUMA),
        PlaneView(pixels, half, source + _BLUE, halved=True),
        PlaneView(pixels, half, source + _RED, halved=True),
    )


@cached
def raster_slots(schedule: Schedule, queue: DeviceQueue) -> Tensor:
    return queue.upload(schedule.raster_slots())


@gpu_helper
def to_byte(value: Tile) -> Tile:
    return tl.minimum(tl.maximum(value, 0), 255).to(tl.uint8)


@gpu_helper
def _tile(plane: Pointer, number: Tile, slots: Pointer, BLOCKS: tl.constexpr) -> tuple[Tile, Tile, Tile, Tile, Tile]:
    """Returns each pixel's row and column, its block's slot, its place in the block, and whether the block exists."""
    line = tl.arange(0, 4)[:, None]
    across = tl.arange(0, 4 * BLOCKS)[None, :]
    columns = tl.load(plane + _COLUMNS).to(tl.int32)
    block = number.to(tl.int32) * BLOCKS + (across >> 2)
    exists = block < tl.load(plane + _ROWS) * columns
    slot = tl.load(slots + tl.load(plane + _FIRST_BLOCK) + block, mask=exists, other=0).to(tl.int64)
    y = 4 * (block // columns) + line
    x = 4 * (block % columns) + (across & 3)
    place = 4 * line + (across & 3)
    return y, x, slot, place, exists


@gpu_helper
def _mixed(plane: Pointer, y: Tile, x: Tile) -> Tile:
    """Returns the weighted sum of a pixel's channels. The edges repeat."""
    pixel = tl.load(plane + _ADDRESS).to(tl.pointer_type(tl.uint8))
    pixel += tl.minimum(y, tl.load(plane + _HEIGHT) - 1) * tl.load(plane + _STRIDES + 1)
    pixel += tl.minimum(x, tl.load(plane + _WIDTH) - 1) * tl.load(plane + _STRIDES + 2)
    total = tl.zeros(pixel.shape, tl.int32)
    for channel in tl.static_range(3):
        weight = tl.load(plane + _WEIGHTS + channel).to(tl.int32)
        total += weight * tl.load(pixel + channel * tl.load(plane + _STRIDES)).to(tl.int32)
    return total


@gpu_kernel
def _split(
    table: Pointer,
    rows: Count,
    width: Count,
    slots: Pointer,
    blocks: Pointer,
    HALVED: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    plane, number = owner(table, rows, width)
    y, x, slot, place, exists = _tile(plane, number, slots, BLOCKS)
    if HALVED:  # a sample of chroma comes from 2×2 pixels
        top = tl.minimum(2 * y, (tl.load(plane + _HEIGHT).to(tl.int32) - 1) & ~1)
        left = tl.minimum(2 * x, (tl.load(plane + _WIDTH).to(tl.int32) - 1) & ~1)
        total = _mixed(plane, top, left) + _mixed(plane, top, left + 1)
        total += _mixed(plane, top + 1, left) + _mixed(plane, top + 1, left + 1)
        value = (total + _CHROMA_BIAS) >> _CHROMA_SHIFT
    else:
        value = (_mixed(plane, y, x) + _LUMA_BIAS) >> _COLOUR_BITS
    tl.store(blocks + 16 * slot + place, to_byte(value), mask=exists)


@gpu_kernel
def _paint(
    table: Pointer,
    rows: Count,
    width: Count,
    slots: Pointer,
    words: Pointer,
    index: Slice,
    offsets: Pointer,
    BLOCKS: tl.constexpr,
) -> None:
    plane, number = owner(table, rows, width)
    y, x, slot, place, exists = _tile(plane, number, slots, BLOCKS)
    word = tl.load(index + slot).to(tl.int32)
    value = tl.load(words + 16 * word + place).to(tl.int32)
    if offsets is not None:
        value = (value + tl.load(offsets + slot).to(tl.int32)) >> _FRACTION_BITS
    pixels = tl.load(plane + _ADDRESS).to(tl.pointer_type(tl.uint8))
    stride = tl.load(plane + _WIDTH)
    inside = exists & (y < tl.load(plane + _HEIGHT)) & (x < stride)
    tl.store(pixels + y * stride + x, to_byte(value), mask=inside)


@gpu_kernel
def _transform(
    blocks: Pointer, count: Count, matrix: Pointer, coefficients: Pointer, sums: Pointer, BLOCKS: tl.constexpr
) -> None:
    block = tl.program_id(0).to(tl.int64) * BLOCKS + tl.arange(0, BLOCKS)
    exists = block < count
    frequency = tl.arange(0, 16)[None, :]
    total = tl.full((BLOCKS, 16), _DCT_BIAS, tl.int64)
    brightness = tl.zeros((BLOCKS,), tl.int32)
    for place in range(16):
        pixel = tl.load(blocks + 16 * block + place, mask=exists, other=0).to(tl.int32)
        total += pixel[:, None].to(tl.int64) * tl.load(matrix + 16 * frequency + place)
        brightness += pixel
    ac = tl.where(frequency > 0, total >> _DCT_BITS, 0)
    tl.store(coefficients + 16 * block[:, None] + frequency, ac.to(tl.int16), mask=exists[:, None])
    tl.store(sums + block, brightness.to(tl.int16), mask=exists)


def _plane_table(schedule: Schedule, tiling: Tiling, fields: Sequence[Sequence[int]]) -> tuple[np.ndarray, int]:
    """Returns the table of planes, and the number of tiles. `fields` holds each plane's columns from _ADDRESS on."""
    block_counts = np.array(schedule.plane_sizes)
    tile_counts = -(-block_counts // tiling.blocks)
    first_tiles = tile_counts.cumsum() - tile_counts
    first_blocks = block_counts.cumsum() - block_counts
    table = np.column_stack([first_tiles, first_blocks, schedule.grids, np.array(fields, np.int64)])
    return table, int(tile_counts.sum())


def split(queue: DeviceQueue, tiling: Tiling, planes: Sequence[PlaneView], schedule: Schedule) -> Tensor:
    """Returns the planes' blocks by slot. The planes are all halved, or none is."""
    table, programs = _plane_table(schedule, tiling, [plane.columns for plane in planes])
    blocks = queue.empty((schedule.size, FAST_AREA), torch.uint8)
    arguments = queue.upload(table), *table.shape, raster_slots(schedule, queue), blocks
    queue.launch(_split, programs, *arguments, HALVED=planes[0].halved, BLOCKS=tiling.blocks, num_warps=WARPS)
    return blocks


def paint(
    queue: DeviceQueue,
    tiling: Tiling,
    words: Tensor,
    index: Tensor,
    schedule: Schedule,
    sizes: Sequence[Size],
    offsets: Tensor | None,
) -> list[Tensor]:
    planes = [queue.empty(size, torch.uint8) for size in sizes]
    fields = [(plane.data_ptr(), *size) for plane, size in zip(planes, sizes, strict=True)]
    table, programs = _plane_table(schedule, tiling, fields)
    arguments = queue.upload(table), *table.shape, raster_slots(schedule, queue), words, index, offsets
    queue.launch(_paint, programs, *arguments, BLOCKS=tiling.blocks, num_warps=WARPS)
    return planes


@cached
def _dct_matrix(queue: DeviceQueue) -> Tensor:
    return queue.upload(dct.DCT.astype(np.int32))


def transform(queue: DeviceQueue, tiling: Tiling, blocks: Tensor) -> tuple[Tensor, Tensor]:
    coefficients = queue.empty(blocks.shape, torch.int16)
    sums = queue.empty([len(blocks)], torch.int16)
    arguments = blocks, len(blocks), _dct_matrix(queue), coefficients, sums
    queue.launch(_transform, tiles(len(blocks), tiling.blocks), *arguments, BLOCKS=tiling.blocks, num_warps=WARPS)
    return coefficients, sums
