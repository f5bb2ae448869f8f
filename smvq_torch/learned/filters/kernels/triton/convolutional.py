"""The convolutional filter in Triton, with a launch for each layer. Its products are int8, on the tensor cores.

A program owns a run of a strip's quads, with a column for each channel. An activation has 15 bits, and is kept as two
bytes, 128 high + low. A quad has a run of DEPTH high bytes, then their low bytes, and so on for any further channels.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel
from smvq_torch.learned import scales
from smvq_torch.learned.filters import channels
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.filters.kernels.triton import strips as s
from smvq_torch.learned.kernels.triton import batch
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.rectangles import HEIGHT, WIDTH, Rectangles, SampleTables, address, places
from smvq_torch.learned.layers import Layer

_DEPTH = tl.constexpr(32)  # the fewest inputs of an int8 product
_LOW_BITS = tl.constexpr(7)  # of an activation
_TAPS = tl.constexpr(9)
_FIRST, _MIDDLE, _LAST = map(tl.constexpr, range(3))  # kinds of layer
_DETAIL_INVERSE = tl.constexpr(channels.detail_inverse(1))
_QUAD_AREA = tl.constexpr(channels.QUAD_AREA)
_BOX_SIDE = tl.constexpr(3)  # quads


class Convolution(NamedTuple):
    matrix: Tensor  # int8 (taps, runs of DEPTH inputs, outputs, DEPTH)
    terms: Tensor  # int32 (2, outputs): biases and shifts


@gpu_helper
def _store_activations(target: Pointer, values: Tile, mask: Tile) -> None:
    tl.store(target, (values >> _LOW_BITS).to(tl.int8), mask=mask)
    tl.store(target + _DEPTH, (values & ((1 << _LOW_BITS) - 1)).to(tl.int8), mask=mask)


@gpu_helper
def _box(row: Pointer, plane: Pointer, y: Tile, x: Tile) -> Tile:
    """Return the sum of the 3×3 quads around each quad. The picture's edges repeat."""
    last_row = (fetch(row + s.ROWS) - 1) // scales.BLOCK * channels.BLOCK_QUADS + channels.BLOCK_QUADS - 1
    total = tl.zeros_like(y)
    for tap in tl.static_range(_BOX_SIDE * _BOX_SIDE):
        down = clamped(y + tap // _BOX_SIDE - 1, 0, last_row)
        across = clamped(x + tap % _BOX_SIDE - 1, 0, fetch(row + WIDTH) - 1)
        for part in tl.static_range(_QUAD_AREA):
            total += s.quad_sample(plane, down, across, part)
    return total


@gpu_helper
def _unit_feature(plane: Pointer, FEATURE: tl.constexpr, y: Tile, x: Tile) -> Tile:
    """Load the gain or the size of the plane's unit that holds each quad."""
    downscale = fetch(plane + s.DOWNSCALE)
    row_start = ((y // channels.BLOCK_QUADS) >> downscale) * tl.load(plane + s.UNITS_STRIDE)
    unit = row_start + ((x // channels.BLOCK_QUADS) >> downscale)
    return fetch(address(plane + FEATURE, tl.int16) + batch.UNIT_WORDS * unit)


@gpu_helper
def _features(row: Pointer, tables: SampleTables, y: Tile, x: Tile, step: Tile, values: Tile) -> Tile:
    """Return `values`, with the channels of `convolutional.block_features` filled in."""
    channel = tl.arange(0, _DEPTH)[None, :]
    luma = row + s.PLANES
    chroma = row + s.PLANES + s.PLANE_COLUMNS
    count = fetch(row + s.COUNT)
    for number in tl.static_range(3):
        gain = tl.where(number < count, _unit_feature(luma + s.PLANE_COLUMNS * number, s.GAINS, y, x), 0)
        values = tl.where(channel == channels.GAIN_CHANNEL + number, channels.GAIN_ACTIVATION * gain, values)
        values = tl.where((channel == channels.CODED_CHANNEL + number) & (gain > 0), scales.ONE, values)
    log_step = tl.load(tables.log2 + step) - tl.load(tables.log2 + scales.REFERENCE_STEP)
    chroma_step = tl.load(tables.log2 + tl.load(chroma + s.STEP)) - tl.load(tables.log2 + tl.load(luma + s.STEP))
    level = tl.where(channel == channels.DOWNSCALE_CHANNEL, fetch(luma + s.DOWNSCALE), fetch(luma + s.WEIGHTING))
    level = tl.where(channel == channels.DOWNSCALE_CHANNEL + 1, fetch(chroma + s.DOWNSCALE) * (count > 1), level)
    values = tl.where(channel >= channels.DOWNSCALE_CHANNEL, scales.LEVEL_ACTIVATION * level, values)
    values = tl.where(channel == channels.CHROMA_STEP_CHANNEL, chroma_step, values)
    values = tl.where(channel == channels.STEP_CHANNEL, log_step, values)
    size = _unit_feature(luma, s.SIZES, y, x) + fetch(luma + s.DOWNSCALE)
    last = (channels.BLOCK_QUADS << size) - 1  # the number of the last quad along a block's side, which is also a mask
    at_left = (channel == channels.LEFT_CHANNEL) & ((x & last) == 0)
    at_right = (channel == channels.RIGHT_CHANNEL) & ((x & last) == last)
    marked = at_left | at_right
    at_top = (channel == channels.TOP_CHANNEL) & ((y & last) == 0)
    at_bottom = (channel == channels.BOTTOM_CHANNEL) & ((y & last) == last)
    marked |= at_top | at_bottom
    return tl.where(marked | (channel == channels.INSIDE_CHANNEL), scales.ONE, values)


@gpu_kernel
def _filter_inputs(
    table: Pointer, rows: Count, columns: Count, tables: SampleTables, inputs: Pointer, PLACES: tl.constexpr
) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    y = y + fetch(row + s.TOP)
    channel = tl.arange(0, _DEPTH)[None, :]
    step = s.step_at(row, y, x)
    details = tl.zeros((PLACES, _DEPTH), tl.int32)
    for number in tl.static_range(4):  # the residual is the last
        plane = row + s.PLANES + s.PLANE_COLUMNS * number
        is_selected = channel // _QUAD_AREA == (number if number < 3 else channels.RESIDUAL_CHANNEL // _QUAD_AREA)
        is_selected &= number % 3 < fetch(row + s.COUNT)
        detail = channels.BOX_SAMPLES * s.quad_sample(plane, y, x, channel, is_selected)
        if number < 3:
            detail -= _box(row, plane, y, x)
        details = tl.where(is_selected, detail, details)
    scaled = details.to(tl.int64) * (_DETAIL_INVERSE // step)
    values = within(rounded(scaled, channels.DETAIL_INVERSE_BITS), scales.LIMIT)
    target = inputs + 2 * _DEPTH * (tl.load(row + s.FIRST_QUAD) + place) + channel
    _store_activations(target, _features(row, tables, y, x, step, values), exists)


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
    KIND: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    """Apply one layer. Channels are padded to multiples of DEPTH, and the last layer's outputs are int32."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    quad = (tl.load(row + s.FIRST_QUAD) + place).to(tl.int32)
    height = fetch(row + HEIGHT)
    width = fetch(row + WIDTH)
    channel = tl.arange(0, _DEPTH)
    runs: tl.constexpr = INPUTS // _DEPTH
    for first in range(0, OUTPUTS, _DEPTH):
        high = tl.zeros((PLACES, _DEPTH), tl.int32)
        low = tl.zeros_like(high)  # each has a sum of its own, since the hardware's sums saturate
        for part in range(_TAPS * runs):
            down = part // runs // 3 - 1
            across = part // runs % 3 - 1
            inside = (y + down >= 0) & (y + down < height) & (x + across >= 0) & (x + across < width)
            run = (quad + down * width + across) * runs + part % runs
            taps = source + 2 * _DEPTH * run.to(tl.int64) + channel[None, :]
            weights = tl.load(layer.matrix + _DEPTH * (OUTPUTS * part + first + channel[None, :]) + channel[:, None])
            high = tl.dot(tl.load(taps, mask=inside, other=0), weights, high, out_dtype=tl.int32)
            low = tl.dot(tl.load(taps + _DEPTH, mask=inside, other=0), weights, low, out_dtype=tl.int32)
        terms = layer.terms + first + channel[None, :]
        result = ((high << _LOW_BITS) + low + tl.load(terms)) >> tl.load(terms + OUTPUTS)
        if KIND == _LAST:
            is_kept = exists & (channel[None, :] < channels.FILTER_OUTPUTS)
            tl.store(target + channels.FILTER_OUTPUTS * quad.to(tl.int64) + channel[None, :], result, mask=is_kept)
        else:
            at = 2 * OUTPUTS * quad.to(tl.int64) + 2 * first + channel[None, :]
            if KIND == _FIRST:
                result = within(result, scales.ONE)
            else:
                before = (fetch(source + at) << _LOW_BITS) + fetch(source + at + _DEPTH)
                result = tl.minimum(before + tl.maximum(result, 0), scales.LIMIT)
            _store_activations(target + at, result, exists)


def _convolution(layer: Layer, queue: DeviceQueue) -> Convolution:
    """Upload a layer, with its inputs and outputs padded to multiples of DEPTH."""
    run = _DEPTH.value
    weight = layer.weight.reshape(len(layer.weight), _TAPS.value, -1)
    outputs, taps, inputs = weight.shape
    extra_outputs = -outputs % run
    extra_inputs = -inputs % run
    padded = np.pad(weight, [(0, extra_outputs), (0, 0), (0, extra_inputs)])
    matrix = padded.reshape(len(padded), taps, -1, run).transpose(1, 2, 0, 3)
    terms = np.pad(np.stack([layer.bias, layer.shift]), [(0, 0), (0, extra_outputs)])
    return Convolution(queue.upload(matrix), queue.upload(terms.astype(np.int32)))


@cached
def _on_device(network: Convolutional, queue: DeviceQueue) -> list[Convolution]:
    return [_convolution(layer, queue) for layer in network.layers]


def changes_of(network: Convolutional, rectangles: Rectangles, table: tuple[int, Tensor], quads: int) -> Tensor:
    """Run the filter on the strips of a table, and return its outputs, int32 (quads, FILTER_OUTPUTS)."""
    queue = rectangles.queue
    layers = _on_device(network, rectangles.queue)
    x = queue.empty((quads, 2 * _DEPTH.value), torch.int8)
    rectangles.launch_on(_filter_inputs, *table, rectangles.tables, x)
    for number, layer in enumerate(layers):
        outputs = layer.terms.shape[1]
        if number == len(layers) - 1:
            kind = _LAST
            y = queue.empty((quads, channels.FILTER_OUTPUTS), torch.int32)
        else:
            kind = _MIDDLE if number else _FIRST
            y = queue.empty((quads, 2 * outputs), torch.int8)
        rectangles.launch_on(_convolve, *table, layer, x, y, INPUTS=x.shape[1] // 2, OUTPUTS=outputs, KIND=kind.value)
        x = y
    return x
