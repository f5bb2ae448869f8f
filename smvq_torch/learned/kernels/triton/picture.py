"""`learned`: from decoded planes through the filter to pixels, a launch for each layer.

A program owns a tile of one picture's 2×2 cells, as `sheets` draws it, with a column for each channel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned import plan, scales, slots
from smvq_torch.learned.analysis import MIXED
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.layers import DEPTH, finished, product
from smvq_torch.learned.kernels.triton.planes import doubled, move, slot_at
from smvq_torch.learned.kernels.triton.sheets import HEIGHT, OWN, WIDTH, Sheets, address, places
from smvq_torch.learned.kernels.triton.weights import Convolution, Tables
from smvq_torch.learned.layout import block_steps
from smvq_torch.learned.plan import Plan
from smvq_torch.runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel
from smvq_torch.waves.schedule import grid_of

# A picture's columns. After them, each plane has _PLANE_COLUMNS, and so has the residual, which counts as one more.
_FIRST_CELL, _STEPS, _EMPHASIS, _CHROMA_STEP, _COLOURS, _PIXELS, _ROWS, _COLUMNS, _PLANES = (
    tl.constexpr(OWN + number) for number in range(9)
)
_SAMPLES, _STRIDE, _SHRINK, _ENTRIES, _GRID = map(tl.constexpr, range(5))
_PLANE_COLUMNS = tl.constexpr(_GRID + 3)
_FIRST, _MIDDLE, _LAST = map(tl.constexpr, range(3))  # kinds of layer
_DETAIL_INVERSE = tl.constexpr(scales.detail_inverse(1))
_BOX_SIDE = tl.constexpr(3)  # cells
_BYTE_BITS = tl.constexpr(8)


@gpu_helper
def _cell_sample(plane: Pointer, y: Tile, x: Tile, part: Tile, mask: Tile = None) -> Tile:
    row = 2 * y + (part >> 1 & 1)
    return fetch(address(plane + _SAMPLES, tl.int16) + row * tl.load(plane + _STRIDE) + 2 * x + (part & 1), mask)


@gpu_helper
def _step_at(row: Pointer, y: Tile, x: Tile) -> Tile:
    blocks_across = tl.load(row + WIDTH) // slots.BLOCK_CELLS
    return tl.load(address(row + _STEPS, tl.int32) + y // slots.BLOCK_CELLS * blocks_across + x // slots.BLOCK_CELLS)


@gpu_helper
def _box(row: Pointer, plane: Pointer, y: Tile, x: Tile) -> Tile:
    """The sum of the cells around each. The edges repeat."""
    column = tl.arange(0, 4 * slots.CELL_AREA)[None, :]
    across = clamped(x + column // slots.CELL_AREA - 1, 0, tl.load(row + WIDTH) - 1)
    total = tl.zeros(across.shape, tl.int32)
    for line in tl.static_range(_BOX_SIDE):
        down = clamped(y + line - 1, 0, tl.load(row + HEIGHT) - 1)
        total += _cell_sample(plane, down, across, column, column < _BOX_SIDE * slots.CELL_AREA)
    return tl.sum(total, 1)[:, None]


@gpu_kernel
def _filter_inputs(
    table: Pointer,
    rows: Count,
    columns: Count,
    tables: Tables,
    inputs: Pointer,
    PLANES: tl.constexpr,
    SECOND: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    channel, step = tl.arange(0, DEPTH)[None, :], _step_at(row, y, x)
    details = tl.zeros((PLACES, DEPTH), tl.int32)
    for number in tl.static_range(PLANES + SECOND):
        plane = row + _PLANES + _PLANE_COLUMNS * number
        own = channel // slots.CELL_AREA == (number if number < PLANES else slots.RESIDUAL_CHANNEL // slots.CELL_AREA)
        detail = scales.BOX_SAMPLES * _cell_sample(plane, y, x, channel, own)
        if number < PLANES:
            detail -= _box(row, plane, y, x)
        details = tl.where(own, detail, details)
    values = within(rounded(details.to(tl.int64) * (_DETAIL_INVERSE // step), scales.DETAIL_INVERSE_BITS), scales.LIMIT)
    for number in tl.static_range(PLANES):
        plane = row + _PLANES + _PLANE_COLUMNS * number
        shrink = fetch(plane + _SHRINK)
        slot = slot_at(plane + _GRID, y // slots.BLOCK_CELLS >> shrink, x // slots.BLOCK_CELLS >> shrink)
        gain = fetch(address(plane + _ENTRIES, tl.uint8) + 2 * slot)
        values = tl.where(channel == slots.GAIN_CHANNEL + number, scales.GAIN_ACTIVATION * gain, values)
        values = tl.where((channel == slots.CODED_CHANNEL + number) & (gain > 0), scales.ONE, values)
        if number < 2:
            values = tl.where(channel == slots.SHRINK_CHANNEL + number, scales.LEVEL_ACTIVATION * shrink, values)
    log_step = tl.load(tables.log2 + step) - tl.load(tables.log2 + scales.REFERENCE_STEP)
    values = tl.where(channel == slots.STEP_CHANNEL, log_step, values)
    values = tl.where(channel == slots.EMPHASIS_CHANNEL, scales.LEVEL_ACTIVATION * fetch(row + _EMPHASIS), values)
    values = tl.where(channel == slots.CHROMA_STEP_CHANNEL, fetch(row + _CHROMA_STEP), values)
    down, across, last = y % slots.BLOCK_CELLS, x % slots.BLOCK_CELLS, slots.BLOCK_CELLS - 1
    marked = (channel == slots.LEFT_CHANNEL) & (across == 0) | (channel == slots.RIGHT_CHANNEL) & (across == last)
    marked |= (channel == slots.TOP_CHANNEL) & (down == 0) | (channel == slots.BOTTOM_CHANNEL) & (down == last)
    values = tl.where(marked | (channel == slots.INSIDE_CHANNEL), scales.ONE, values)
    tl.store(inputs + DEPTH * (tl.load(row + _FIRST_CELL) + place) + channel, values.to(tl.int16), mask=exists)


@gpu_kernel
def _convolve(
    table: Pointer,
    rows: Count,
    columns: Count,
    layer: Convolution,
    source: Pointer,
    target: Pointer,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    KEPT: tl.constexpr,
    KIND: tl.constexpr,
    WIDE: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    """Channels are padded to multiples of DEPTH. The first KEPT outputs are stored."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    cell, height, width = tl.load(row + _FIRST_CELL) + place, tl.load(row + HEIGHT), tl.load(row + WIDTH)
    runs: tl.constexpr = INPUTS // DEPTH
    for first in range(0, OUTPUTS, DEPTH):
        outputs, total = first + tl.arange(0, DEPTH), tl.zeros((PLACES, DEPTH), tl.int32)
        for number in range(9 * runs):
            part = tl.cast(number, tl.int32)
            down, across = part // runs // 3 - 1, part // runs % 3 - 1
            inside = (y + down >= 0) & (y + down < height) & (x + across >= 0) & (x + across < width)
            channels = DEPTH * (part % runs) + tl.arange(0, DEPTH)[None, :]
            taps = fetch(source + INPUTS * (cell + down * width + across) + channels, inside)
            total += product(taps, layer.matrix, OUTPUTS * part + outputs, WIDE)
        result = finished(total, layer.terms, outputs)
        if KIND == _FIRST:
            result = within(result, scales.ONE)
        if KIND == _MIDDLE:
            before = fetch(source + INPUTS * cell + outputs[None, :])
            result = tl.minimum(before + tl.maximum(result, 0), scales.LIMIT)
        kept = exists & (outputs[None, :] < KEPT)
        tl.store(target + KEPT * cell + outputs[None, :], result.to(target.dtype.element_ty), mask=kept)


@gpu_kernel
def _to_pixels(
    table: Pointer,
    rows: Count,
    columns: Count,
    tables: Tables,
    changes: Pointer,
    PLANES: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    part, height, width = tl.arange(0, slots.CELL_AREA)[None, :], tl.load(row + _ROWS), tl.load(row + _COLUMNS)
    down, across, step = 2 * y + (part >> 1), 2 * x + (part & 1), _step_at(row, y, x).to(tl.int64)
    inside, change = (
        exists & (down < height) & (across < width),
        changes + slots.FILTER_OUTPUTS * (tl.load(row + _FIRST_CELL) + place),
    )
    cell = down // plan.PLAIN_CELL * ((width + plan.PLAIN_CELL - 1) // plan.PLAIN_CELL) + across // plan.PLAIN_CELL
    colour = tl.load(address(row + _COLOURS, tl.int32) + cell, mask=inside, other=0)
    for channel in tl.static_range(PLANES):
        total = tl.zeros(inside.shape, tl.int32)
        for number in tl.static_range(PLANES):
            sample = _cell_sample(row + _PLANES + _PLANE_COLUMNS * number, y, x, part)
            delta = rounded(tl.load(change + slots.CELL_AREA * number + part) * step, scales.CHANGE_BITS)
            total += tl.load(tables.colour + 3 * number + channel) * within(sample + delta, scales.SAMPLE_LIMIT)
        pixel = clamped(scales.GREY + rounded(total, scales.TO_PIXEL_SHIFT), 0, 255)
        pixel = tl.where(colour >= 0, colour >> _BYTE_BITS * channel, pixel).to(tl.uint8)
        tl.store(address(row + _PIXELS, tl.uint8) + (channel * height + down) * width + across, pixel, mask=inside)


def _plain_colours(own: Plan) -> np.ndarray:
    """For each plain cell, its channels as bytes, or MIXED."""
    if own.plain is None:
        return np.full(grid_of(own.size, plan.PLAIN_CELL), MIXED)
    return np.append(MIXED, own.plain.colours @ (1 << 8 * np.arange(own.planes)))[own.plain.cells]


class Home(NamedTuple):
    """Where one plane of a picture was decoded."""

    samples: Tensor
    entries: Tensor
    grid: Tensor
    shrink: int


def _whole_planes(sheets: Sheets, homes: Sequence[Home]) -> list[Tensor]:
    planes = [sheets.queue.empty([slots.BLOCK * count for count in home.grid.shape], torch.int16) for home in homes]
    move(sheets, planes, [(home.samples, home.grid) for home in homes], to_slots=False)
    return doubled(sheets, planes, [home.shrink for home in homes])


def _filtered(sheets: Sheets, table: tuple[int, Tensor], layers: Sequence[Convolution], x: Tensor) -> Tensor:
    for number, layer in enumerate(layers):
        outputs, parts = layer.matrix.shape[2:4]
        kind = _LAST if number == len(layers) - 1 else _MIDDLE if number else _FIRST
        kept, dtype = (slots.FILTER_OUTPUTS, torch.int32) if kind is _LAST else (outputs, torch.int16)
        y = sheets.queue.empty((len(x), kept), dtype)
        sizes = {"INPUTS": x.shape[1], "OUTPUTS": outputs, "KEPT": kept, "KIND": kind.value, "WIDE": parts > 1}
        sheets.launch_on(_convolve, *table, layer, x, y, **sizes)
        x = y
    return x


def pictures(
    sheets: Sheets, layers: Sequence[Convolution], plans: Sequence[Plan], homes: Sequence[Sequence[Home]]
) -> list[Tensor]:
    """In the second generation, each picture's homes end with that of luma's residual."""
    planes, log2 = _whole_planes(sheets, [home for own in homes for home in own]), log2_table()
    maps = sheets.upload_each([array for own in plans for array in (block_steps(own, 0, 0), _plain_colours(own))])
    results, cells = [sheets.queue.empty((own.planes, *own.size), torch.uint8) for own in plans], 0
    rows: list[list[int | Tensor]] = []
    waiting = iter(planes)
    for own, its_homes, steps, colours, pixels in zip(plans, homes, maps[::2], maps[1::2], results, strict=True):
        height, width = (slots.BLOCK_CELLS * count for count in steps.shape)
        chroma_step = int(log2[own.plane_step(1)] - log2[own.step]) * (own.planes > 1)
        rows.append([height, width, cells, steps, own.emphases[0], chroma_step, colours, pixels, *own.size])
        for home, plane in zip(its_homes, waiting, strict=False):
            rows[-1] += [plane, plane.shape[1], home.shrink, home.entries, home.grid, *home.grid.shape]
        cells += height * width
    table, inputs, count = sheets.table(rows), sheets.queue.empty((cells, DEPTH.value), torch.int16), plans[0].planes
    sheets.launch_on(_filter_inputs, *table, sheets.tables, inputs, PLANES=count, SECOND=len(homes[0]) - count)
    sheets.launch_on(_to_pixels, *table, sheets.tables, _filtered(sheets, table, layers, inputs), PLANES=count)
    return results
