"""YCbCr 4:2:0 to RGB, as `side_match.colour.to_rgb` has it. A program owns a run of pixels in one row."""

from collections.abc import Sequence

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel, owner, tiles
from smvq_torch.side_match import colour
from smvq_torch.side_match.triton.planes import to_byte
from smvq_torch.side_match.triton.tiling import WARPS, Tiling

_FIRST_TILE, _HEIGHT, _WIDTH, _LUMA, _BLUE, _RED, _RGB = map(tl.constexpr, range(7))  # a picture's row in the table
_CHROMA_ZERO = tl.constexpr(colour.CHROMA_ZERO)
_RGB_SHIFT = tl.constexpr(colour.RGB_SHIFT)
_RGB_BIAS = tl.constexpr(colour.RGB_BIAS)
_FROM_BLUE = tl.constexpr(tuple(colour.TO_RGB[:, 0].tolist()))
_FROM_RED = tl.constexpr(tuple(colour.TO_RGB[:, 1].tolist()))


@gpu_helper
def _bytes_at(cell: Pointer) -> Pointer:
    return tl.load(cell).to(tl.pointer_type(tl.uint8))


@gpu_helper
def _other_sample(place: Tile, size: Tile) -> Tile:
    """Returns the chroma sample that gives a quarter of a pixel's value, along one direction."""
    other = (place >> 1) + 2 * (place & 1) - 1
    return tl.minimum(tl.maximum(other, 0), (size - 1) >> 1)


@gpu_helper
def _enlarged(plane: Pointer, y: Tile, x: Tile, height: Tile, width: Tile) -> Tile:
    """Returns a chroma plane's value at each pixel, less its zero, in 1/16."""
    stride = (width + 1) >> 1
    other_x = _other_sample(x, width)
    near = plane + (y >> 1) * stride
    far = plane + _other_sample(y, height) * stride
    along_near = 3 * tl.load(near + (x >> 1)).to(tl.int32) + tl.load(near + other_x).to(tl.int32)
    along_far = 3 * tl.load(far + (x >> 1)).to(tl.int32) + tl.load(far + other_x).to(tl.int32)
    return 3 * along_near + along_far - 16 * _CHROMA_ZERO


@gpu_kernel
def _to_rgb(table: Pointer, rows: Count, columns: Count, PIXELS: tl.constexpr) -> None:
    picture, number = owner(table, rows, columns)
    height, width = tl.load(picture + _HEIGHT), tl.load(picture + _WIDTH)
    runs = tl.cdiv(width, PIXELS)
    wanted = (number % runs).to(tl.int32) * PIXELS + tl.arange(0, PIXELS)
    y = number // runs
    x = tl.minimum(wanted, width.to(tl.int32) - 1)
    place = y * width + x
    luma = tl.load(_bytes_at(picture + _LUMA) + place).to(tl.int32)
    blue = _enlarged(_bytes_at(picture + _BLUE), y, x, height, width)
    red = _enlarged(_bytes_at(picture + _RED), y, x, height, width)
    for channel in tl.static_range(3):
        value = luma + ((_FROM_BLUE[channel] * blue + _FROM_RED[channel] * red + _RGB_BIAS) >> _RGB_SHIFT)
        tl.store(_bytes_at(picture + _RGB) + channel * height * width + place, to_byte(value), mask=wanted == x)


def to_rgb(queue: DeviceQueue, tiling: Tiling, pictures: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Convert pictures, each given as three contiguous planes, to RGB in one launch."""
    results = [queue.empty((3, *planes[0].shape), torch.uint8) for planes in pictures]
    rows = []
    programs = 0
    pixels = 2 * tiling.blocks
    for planes, rgb in zip(pictures, results, strict=True):
        _, height, width = rgb.shape
        addresses = [tensor.data_ptr() for tensor in (*planes, rgb)]
        rows.append((programs, height, width, *addresses))
        programs += height * tiles(width, pixels)
    if rows:
        table = np.array(rows, np.int64)
        queue.launch(_to_rgb, programs, queue.upload(table), *table.shape, PIXELS=pixels, num_warps=WARPS)
    return results
