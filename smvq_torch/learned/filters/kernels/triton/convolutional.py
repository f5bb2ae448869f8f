"""The convolutional filter in Triton, with a launch for each layer. It takes decoded planes, and gives pixels.

A program owns a tile of one picture's 2×2 quads, as `rectangles` draws it, with a column for each channel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned import scales
from smvq_torch.learned.filters import channels
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.layers import DEPTH, as_bytes, finished, padded, product, terms_of
from smvq_torch.learned.kernels.triton.rectangles import (
    HEIGHT,
    OWN,
    WIDTH,
    Rectangles,
    SampleTables,
    address,
    places,
    rectangles_on,
)
from smvq_torch.learned.kernels.triton.samples import doubled
from smvq_torch.learned.layers import Layer
from smvq_torch.learned.planning import plan
from smvq_torch.learned.planning.by_block import block_steps
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.learned.planning.survey import MIXED
from smvq_torch.learned.stages import Decoded
from smvq_torch.runtime.devices.transfer import as_tensor
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.triton.device_queue import DeviceQueue
from smvq_torch.runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel, tiles
from smvq_torch.waves.schedule import grid_of

# A picture's columns. After them, each plane has _PLANE_COLUMNS, and so has the residual, which counts as one more.
_FIRST_QUAD, _STEPS, _EMPHASIS, _CHROMA_STEP, _COLOURS, _PIXELS, _ROWS, _COLUMNS, _PLANES = (
    tl.constexpr(OWN + number) for number in range(9)
)
_SAMPLES, _STRIDE, _SHRINK, _GAINS, _GAINS_STRIDE, _PLANE_COLUMNS = map(tl.constexpr, range(6))
_FIRST, _MIDDLE, _LAST = map(tl.constexpr, range(3))  # kinds of layer
_DETAIL_INVERSE = tl.constexpr(channels.detail_inverse(1))
_BOX_SIDE = tl.constexpr(3)  # quads
_BYTE_BITS = tl.constexpr(8)


class Convolution(NamedTuple):
    matrix: Tensor  # (taps, runs of DEPTH inputs, outputs, 1 or 2, DEPTH)
    terms: Tensor


@gpu_helper
def _quad_sample(plane: Pointer, y: Tile, x: Tile, part: Tile, mask: Tile = None) -> Tile:
    row = 2 * y + (part >> 1 & 1)
    return fetch(address(plane + _SAMPLES, tl.int16) + row * tl.load(plane + _STRIDE) + 2 * x + (part & 1), mask)


@gpu_helper
def _step_at(row: Pointer, y: Tile, x: Tile) -> Tile:
    blocks_across = tl.load(row + WIDTH) // channels.BLOCK_QUADS
    return tl.load(
        address(row + _STEPS, tl.int32) + y // channels.BLOCK_QUADS * blocks_across + x // channels.BLOCK_QUADS
    )


@gpu_helper
def _box(row: Pointer, plane: Pointer, y: Tile, x: Tile) -> Tile:
    """The sum of the quads around each. The edges repeat."""
    column = tl.arange(0, 4 * channels.QUAD_AREA)[None, :]
    across = clamped(x + column // channels.QUAD_AREA - 1, 0, tl.load(row + WIDTH) - 1)
    total = tl.zeros(across.shape, tl.int32)
    for line in tl.static_range(_BOX_SIDE):
        down = clamped(y + line - 1, 0, tl.load(row + HEIGHT) - 1)
        total += _quad_sample(plane, down, across, column, column < _BOX_SIDE * channels.QUAD_AREA)
    return tl.sum(total, 1)[:, None]


@gpu_kernel
def _filter_inputs(
    table: Pointer,
    rows: Count,
    columns: Count,
    tables: SampleTables,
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
        own = channel // channels.QUAD_AREA == (
            number if number < PLANES else channels.RESIDUAL_CHANNEL // channels.QUAD_AREA
        )
        detail = channels.BOX_SAMPLES * _quad_sample(plane, y, x, channel, own)
        if number < PLANES:
            detail -= _box(row, plane, y, x)
        details = tl.where(own, detail, details)
    values = within(
        rounded(details.to(tl.int64) * (_DETAIL_INVERSE // step), channels.DETAIL_INVERSE_BITS), scales.LIMIT
    )
    for number in tl.static_range(PLANES):
        plane = row + _PLANES + _PLANE_COLUMNS * number
        shrink = fetch(plane + _SHRINK)
        block = (y // channels.BLOCK_QUADS >> shrink) * tl.load(plane + _GAINS_STRIDE)
        gain = fetch(address(plane + _GAINS, tl.uint8) + block + (x // channels.BLOCK_QUADS >> shrink))
        values = tl.where(channel == channels.GAIN_CHANNEL + number, channels.GAIN_ACTIVATION * gain, values)
        values = tl.where((channel == channels.CODED_CHANNEL + number) & (gain > 0), scales.ONE, values)
        if number < 2:
            values = tl.where(channel == channels.SHRINK_CHANNEL + number, scales.LEVEL_ACTIVATION * shrink, values)
    log_step = tl.load(tables.log2 + step) - tl.load(tables.log2 + scales.REFERENCE_STEP)
    values = tl.where(channel == channels.STEP_CHANNEL, log_step, values)
    values = tl.where(channel == channels.EMPHASIS_CHANNEL, scales.LEVEL_ACTIVATION * fetch(row + _EMPHASIS), values)
    values = tl.where(channel == channels.CHROMA_STEP_CHANNEL, fetch(row + _CHROMA_STEP), values)
    down, across, last = y % channels.BLOCK_QUADS, x % channels.BLOCK_QUADS, channels.BLOCK_QUADS - 1
    marked = (channel == channels.LEFT_CHANNEL) & (across == 0) | (channel == channels.RIGHT_CHANNEL) & (across == last)
    marked |= (channel == channels.TOP_CHANNEL) & (down == 0) | (channel == channels.BOTTOM_CHANNEL) & (down == last)
    values = tl.where(marked | (channel == channels.INSIDE_CHANNEL), scales.ONE, values)
    tl.store(inputs + DEPTH * (tl.load(row + _FIRST_QUAD) + place) + channel, values.to(tl.int16), mask=exists)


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
    quad, height, width = tl.load(row + _FIRST_QUAD) + place, tl.load(row + HEIGHT), tl.load(row + WIDTH)
    runs: tl.constexpr = INPUTS // DEPTH
    for first in range(0, OUTPUTS, DEPTH):
        outputs, total = first + tl.arange(0, DEPTH), tl.zeros((PLACES, DEPTH), tl.int32)
        for number in range(9 * runs):
            part = tl.cast(number, tl.int32)
            down, across = part // runs // 3 - 1, part // runs % 3 - 1
            inside = (y + down >= 0) & (y + down < height) & (x + across >= 0) & (x + across < width)
            channel = DEPTH * (part % runs) + tl.arange(0, DEPTH)[None, :]
            taps = fetch(source + INPUTS * (quad + down * width + across) + channel, inside)
            total += product(taps, layer.matrix, OUTPUTS * part + outputs, WIDE)
        result = finished(total, layer.terms, outputs)
        if KIND == _FIRST:
            result = within(result, scales.ONE)
        if KIND == _MIDDLE:
            before = fetch(source + INPUTS * quad + outputs[None, :])
            result = tl.minimum(before + tl.maximum(result, 0), scales.LIMIT)
        kept = exists & (outputs[None, :] < KEPT)
        tl.store(target + KEPT * quad + outputs[None, :], result.to(target.dtype.element_ty), mask=kept)


@gpu_kernel
def _to_pixels(
    table: Pointer,
    rows: Count,
    columns: Count,
    tables: SampleTables,
    changes: Pointer,
    PLANES: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    part, height, width = tl.arange(0, channels.QUAD_AREA)[None, :], tl.load(row + _ROWS), tl.load(row + _COLUMNS)
    down, across, step = 2 * y + (part >> 1), 2 * x + (part & 1), _step_at(row, y, x).to(tl.int64)
    inside, change = (
        exists & (down < height) & (across < width),
        changes + channels.FILTER_OUTPUTS * (tl.load(row + _FIRST_QUAD) + place),
    )
    quad = down // plan.FLAT_CELL * ((width + plan.FLAT_CELL - 1) // plan.FLAT_CELL) + across // plan.FLAT_CELL
    colour = tl.load(address(row + _COLOURS, tl.int32) + quad, mask=inside, other=0)
    for channel in tl.static_range(PLANES):
        total = tl.zeros(inside.shape, tl.int32)
        for number in tl.static_range(PLANES):
            sample = _quad_sample(row + _PLANES + _PLANE_COLUMNS * number, y, x, part)
            delta = rounded(tl.load(change + channels.QUAD_AREA * number + part) * step, channels.CHANGE_BITS)
            total += tl.load(tables.colour + 3 * number + channel) * within(sample + delta, scales.SAMPLE_LIMIT)
        pixel = clamped(scales.GREY + rounded(total, scales.TO_PIXEL_SHIFT), 0, 255)
        pixel = tl.where(colour >= 0, colour >> _BYTE_BITS * channel, pixel).to(tl.uint8)
        tl.store(address(row + _PIXELS, tl.uint8) + (channel * height + down) * width + across, pixel, mask=inside)


def _flat_colours(own: Plan) -> np.ndarray:
    """For each flat cell, its channels as bytes, or MIXED."""
    if own.flat is None:
        return np.full(grid_of(own.size, plan.FLAT_CELL), MIXED)
    return np.append(MIXED, own.flat.colours @ (1 << 8 * np.arange(own.planes)))[own.flat.cells]


def _convolution(layer: Layer, queue: DeviceQueue) -> Convolution:
    weight, run = layer.weight.reshape(len(layer.weight), 9, -1), DEPTH.value
    outputs, inputs = (run * tiles(count, run) for count in weight.shape[::2])
    runs = padded(weight, outputs, 9, inputs).reshape(outputs, 9, -1, run).transpose(1, 2, 0, 3)
    return Convolution(queue.upload(as_bytes(runs)), queue.upload(terms_of(layer, outputs)))


@kept
def _on_device(network: Convolutional, queue: DeviceQueue) -> list[Convolution]:
    return [_convolution(layer, queue) for layer in network.layers]


def _plane_columns(
    rectangles: Rectangles, plans: Sequence[Plan], pictures: Sequence[Decoded]
) -> list[list[int | Tensor]]:
    """For each picture, the columns of its planes at full size, and then of its residual if it has one."""
    sources = [
        (number, as_tensor(samples), own.shrinks[0 < plane < own.planes], as_tensor(picture.gains[plane % own.planes]))
        for number, (own, picture) in enumerate(zip(plans, pictures, strict=True))
        for plane, samples in enumerate([*picture.planes, *([] if picture.residual is None else [picture.residual])])
    ]
    planes = doubled(rectangles, [source[1] for source in sources], [source[2] for source in sources])
    columns: list[list[int | Tensor]] = [[] for _ in plans]
    for (number, _, shrink, gains), samples in zip(sources, planes, strict=True):
        columns[number] += [samples, samples.shape[1], shrink, gains, gains.shape[1]]
    return columns


def _filtered(rectangles: Rectangles, table: tuple[int, Tensor], layers: Sequence[Convolution], x: Tensor) -> Tensor:
    for number, layer in enumerate(layers):
        outputs, parts = layer.matrix.shape[2:4]
        kind = _LAST if number == len(layers) - 1 else _MIDDLE if number else _FIRST
        kept, dtype = (channels.FILTER_OUTPUTS, torch.int32) if kind is _LAST else (outputs, torch.int16)
        y = rectangles.queue.empty((len(x), kept), dtype)
        sizes = {"INPUTS": x.shape[1], "OUTPUTS": outputs, "KEPT": kept, "KIND": kind.value, "WIDE": parts > 1}
        rectangles.launch_on(_convolve, *table, layer, x, y, **sizes)
        x = y
    return x


def filter_on_triton(
    network: Convolutional, device: torch.device, plans: Sequence[Plan], pictures: Sequence[Decoded]
) -> list[Tensor]:
    """See `stages.Filter`. Blocks must have one size."""
    rectangles, log2 = rectangles_on(DeviceQueue.current(device)), log2_table()
    maps = rectangles.upload_each([array for own in plans for array in (block_steps(own, 0, 0), _flat_colours(own))])
    results, quads = [rectangles.queue.empty((own.planes, *own.size), torch.uint8) for own in plans], 0
    rows: list[list[int | Tensor]] = []
    by_picture = zip(plans, _plane_columns(rectangles, plans, pictures), maps[::2], maps[1::2], results, strict=True)
    for own, planes, steps, colours, pixels in by_picture:
        height, width = (channels.BLOCK_QUADS * count for count in steps.shape)
        chroma_step = int(log2[own.plane_step(1)] - log2[own.step]) * (own.planes > 1)
        rows.append([height, width, quads, steps, own.emphases[0], chroma_step, colours, pixels, *own.size, *planes])
        quads += height * width
    table, inputs, count = (
        rectangles.table(rows),
        rectangles.queue.empty((quads, DEPTH.value), torch.int16),
        plans[0].planes,
    )
    has_residual = int(pictures[0].residual is not None)
    rectangles.launch_on(_filter_inputs, *table, rectangles.tables, inputs, PLANES=count, SECOND=has_residual)
    changes = _filtered(rectangles, table, _on_device(network, rectangles.queue), inputs)
    rectangles.launch_on(_to_pixels, *table, rectangles.tables, changes, PLANES=count)
    return results
