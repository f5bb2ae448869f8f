"""The convolutional filter's inputs and outputs on the CPU: it takes decoded planes, and gives pixels."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u32
from smvq_torch._runtime.numba.simd import (
    add,
    clipped,
    load_ints,
    load_quads,
    maximum,
    minimum,
    permutation,
    shift_right,
    splat,
    store,
    store_quads,
    subtract,
    times,
)
from smvq_torch.learned.filters import channels as filter_channels
from smvq_torch.learned.filters.channels import (
    BLOCK_QUADS,
    BOTTOM_CHANNEL,
    BOX_SAMPLES,
    CHANGE_BITS,
    DETAIL_INVERSE_BITS,
    LEFT_CHANNEL,
    QUAD_AREA,
    RESIDUAL_CHANNEL,
    RIGHT_CHANNEL,
    TOP_CHANNEL,
)
from smvq_torch.learned.filters.kernels.numba.winograd import RING, RING_ROWS, TERMS, Convolutions, convolve_pair
from smvq_torch.learned.kernels.numba.samples import lines_to_pixels
from smvq_torch.learned.scales import LIMIT, ONE, SAMPLE_LIMIT

detail_inverse = inline(filter_channels.detail_inverse)

# Rows of the scratch, by quad. A value beyond its factor's reach would be clipped anyway, and could pass 32 bits.
_SUMS, _FACTORS, _REACHES = range(3)
_SCRATCH_ROWS = 3
_SCRATCH_SLACK = 10  # places after a row's last quad, which whole vectors run into
_DETAIL_REACH = (LIMIT + 1) << DETAIL_INVERSE_BITS
_CHANGE_REACH = (2 * SAMPLE_LIMIT + 1) << CHANGE_BITS
_regrouped = permutation([0, 1, 4, 5, 2, 3, 6, 7])  # two quads' two lines <-> two quads
_by_quad = permutation([0, 0, 0, 0, 1, 1, 1, 1])


class Unfiltered(NamedTuple):
    """A decoded picture, padded to whole blocks."""

    planes: np.ndarray  # int16 (planes, H, W)
    residual: np.ndarray  # int16 (H, W), or empty in the first generation
    side_features: np.ndarray  # from `block_features`
    steps: np.ndarray  # int32, for each block


@inline
def _scaled(vector: object, scales: np.ndarray, k: int, bits: int) -> object:
    """Return rounded(vector * factor, bits) for quads k and k + 1. It is exact wherever the caller does not clip it."""
    factor = _by_quad(load_ints(scales[_FACTORS], k))
    reach = _by_quad(load_ints(scales[_REACHES], k))
    product = times(clipped(vector, reach), factor)
    return shift_right(add(product, splat(1 << (bits - 1))), splat(bits))


@inline
def _details(plane: np.ndarray, start: int, count: int, scratch: np.ndarray, row: np.ndarray, channel: int) -> None:
    """Write each sample's scaled difference from its box's mean to `row`, from `channel` on.

    The quads' upper lines begin at `start`. They go two at a time, and the last pair may overlap the one before.
    """
    channels = row.shape[1]
    for pair in range(0, count, 2):
        k = min(pair, count - 2)
        sums = scratch[_SUMS]
        quads = _regrouped(load_quads(plane, start + 2 * k, start + 2 * k + plane.shape[1]))
        box = _by_quad(add(add(load_ints(sums, k), load_ints(sums, k + 1)), load_ints(sums, k + 2)))
        difference = subtract(times(quads, splat(BOX_SAMPLES)), box)
        detail = _scaled(difference, scratch, k, DETAIL_INVERSE_BITS)
        at = (k + 1) * channels + channel
        store_quads(row, at, at + channels, clipped(detail, splat(LIMIT)))


@helper
def _input_row(picture: Unfiltered, y: int, left: int, right: int, scratch: np.ndarray, row: np.ndarray) -> None:
    """Write the filter's inputs for quads left:right of row y, from row[1] on."""
    planes, residual, side_features, steps = picture
    count = right - left
    channels = side_features.shape[2]
    last_y = planes.shape[1] // 2 - 1
    last_x = planes.shape[2] // 2 - 1
    sums = scratch[_SUMS]
    inverse = 0
    reach = 0
    block_row = y // BLOCK_QUADS
    for k in range(count):
        column, phase = divmod(u32(left + k), u32(BLOCK_QUADS))
        if k == 0 or phase == 0:
            inverse = detail_inverse(i64(steps[block_row, column]))
            reach = u32(_DETAIL_REACH) // u32(inverse) + 1
        quad = row[k + 1]
        scratch[_FACTORS, k] = inverse
        scratch[_REACHES, k] = reach
        features = (block_row * side_features.shape[1] + column) * channels
        for channel in range(0, channels, 8):
            store(quad, channel, load_ints(side_features, features + channel))
        # A block's marks stay only on the quads at that edge. The products spare four branches.
        quad[LEFT_CHANNEL] *= phase == 0
        quad[RIGHT_CHANNEL] *= phase == BLOCK_QUADS - 1
        quad[TOP_CHANNEL] *= y % BLOCK_QUADS == 0
        quad[BOTTOM_CHANNEL] *= (y + 1) % BLOCK_QUADS == 0
    first, end = max(left - 1, 0), min(right + 1, last_x + 1)  # the quads whose sums the boxes need
    found = sums[first - left + 1 :]
    start = 2 * (y * planes.shape[2] + left)
    for plane in range(len(planes)):
        for k in range(end - first):
            found[k] = 0
        for near in (max(y - 1, 0), y, min(y + 1, last_y)):
            upper = planes[plane, 2 * near, 2 * first :]
            lower = planes[plane, 2 * near + 1, 2 * first :]
            for k in range(end - first):
                found[k] += upper[2 * k] + upper[2 * k + 1] + lower[2 * k] + lower[2 * k + 1]
        sums[0], sums[count + 1] = found[0], found[end - first - 1]  # at the picture's sides, the edges repeat
        _details(planes[plane], start, count, scratch, row, QUAD_AREA * plane)
    if len(residual):  # no mean is taken from it
        for k in range(count + 2):
            sums[k] = 0
        _details(residual, start, count, scratch, row, i64(RESIDUAL_CHANNEL))


@helper
def _changed_lines(
    picture: Unfiltered, y: int, start: int, count: int, change: np.ndarray, scratch: np.ndarray, lines: np.ndarray
) -> None:
    """Add the filter's output to `count` quads of row y, from `start` on, and put their two lines in lines[plane]."""
    steps = picture.steps[y // BLOCK_QUADS]
    width = picture.planes.shape[2]
    outputs = change.shape[1]
    for k in range(0, count, BLOCK_QUADS):  # tiles are whole blocks
        step = steps[(start + k) // BLOCK_QUADS]
        store(scratch[_FACTORS], k, splat(step))
        store(scratch[_REACHES], k, splat(u32(_CHANGE_REACH) // u32(step) + 1))
    for plane in range(len(picture.planes)):
        source = picture.planes[plane]
        target = lines[plane]
        for k in range(0, count, 2):
            at = k * outputs + QUAD_AREA * plane
            upper = 2 * (y * width + start + k)
            quads = load_quads(change, at, at + outputs)
            changes = _regrouped(_scaled(quads, scratch, k, CHANGE_BITS))
            total = add(load_quads(source, upper, upper + width), changes)
            store_quads(target, 2 * k, 2 * k + target.shape[1], clipped(total, splat(SAMPLE_LIMIT)))


@helper
def _output_row(lines: np.ndarray, y: int, start: int, stop: int, pixels: np.ndarray) -> None:
    """Write the pixels of quads start:stop of row y."""
    count = min(2 * stop, pixels.shape[2]) - 2 * start
    for line in range(min(2, pixels.shape[1] - 2 * y)):
        lines_to_pixels((lines[0, line], lines[1, line], lines[2, line]), 2 * y + line, 2 * start, count, pixels)


@helper
def _activate(result: np.ndarray, skipped: np.ndarray, first: bool, count: int, row: np.ndarray) -> None:
    """Write a hidden layer's activations from row[1] on.

    The first layer saturates. Any other adds its rectified sums to its own inputs, `skipped`.
    """
    width = row.shape[1]
    if first:
        for k in range(0, count * width, 8):
            store(row, width + k, clipped(load_ints(result, k), splat(ONE)))
        return
    for k in range(0, count * width, 8):
        total = add(maximum(load_ints(result, k), splat(0)), load_ints(skipped, width + k))
        store(row, width + k, minimum(total, splat(LIMIT)))


@kernel
def filter_tile(
    network: Convolutions, picture: Unfiltered, tile: tuple[int, int, int, int], pixels: np.ndarray
) -> None:
    """Finish the quads of `tile` (top, bottom, left, right).

    The layers run as a pipeline over pairs of rows, each one row behind the last, so that their inputs stay in the
    cache.
    """
    tile_top, tile_bottom, tile_left, tile_right = tile
    depth = len(network.direct.layout)
    width = network.direct.layout[0, 3]
    channels = picture.side_features.shape[2]
    # Each layer reads one more quad all round.
    top = max(tile_top - depth, 0)
    bottom = min(tile_bottom + depth, BLOCK_QUADS * picture.steps.shape[0])
    left = max(tile_left - depth, 0)
    right = min(tile_right + depth, BLOCK_QUADS * picture.steps.shape[1])
    count = right - left
    length = (count + 7) & ~1  # a zero at each end, and room for `multiply`. Even, so that a row is whole vectors.
    inputs = np.zeros((RING_ROWS, length, channels), np.int16)
    hidden = np.zeros((depth - 1, RING_ROWS, length, width), np.int16)
    mixed = np.empty((TERMS, length, max(width, channels)), np.int16)
    results = np.empty((TERMS, length, width), np.int32)
    scratch = np.empty((_SCRATCH_ROWS, count + _SCRATCH_SLACK), np.int32)
    lines = np.zeros((3, 2, 2 * count), np.int16)
    for time in range(top, tile_bottom + depth, 2):
        for stage in range(depth + 1):  # stage 0 makes the inputs, and stage s applies layer s - 1
            pair = time - stage
            source = hidden[stage - 2] if stage > 1 else inputs
            if pair + 1 < max(top, tile_top - depth + stage) or pair > bottom:
                continue
            if stage and pair < bottom:
                convolve_pair(network, stage - 1, source, pair, count, mixed, results)
            for y in range(pair, pair + 2):
                if stage == depth:
                    if tile_top <= y < tile_bottom:
                        change = results[y - pair, tile_left - left :]
                        _changed_lines(picture, y, tile_left, tile_right - tile_left, change, scratch, lines)
                        _output_row(lines, y, tile_left, tile_right, pixels)
                    continue
                row = hidden[stage - 1, y % RING] if stage else inputs[y % RING]
                if not top <= y < bottom:
                    row[:] = 0
                elif stage == 0:
                    _input_row(picture, y, left, right, scratch, row)
                else:
                    _activate(results[y - pair], source[y % RING], stage == 1, count, row)
