"""`learned`: from decoded planes through the filter to pixels."""

from typing import NamedTuple

import numpy as np

from smvq_torch.learned.kernels.numba.arithmetic import clip, detail_inverse, rounded
from smvq_torch.learned.kernels.numba.convolution import RING, RING_ROWS, TERMS, Convolutions, convolve_pair
from smvq_torch.learned.lattice import COLOUR
from smvq_torch.learned.scales import (
    BOX_SAMPLES,
    CHANGE_BITS,
    DETAIL_INVERSE_BITS,
    GREY,
    LIMIT,
    ONE,
    SAMPLE_LIMIT,
    TO_PIXEL_SHIFT,
)
from smvq_torch.learned.slots import (
    BLOCK_CELLS,
    BOTTOM_CHANNEL,
    CELL_AREA,
    LEFT_CHANNEL,
    RESIDUAL_CHANNEL,
    RIGHT_CHANNEL,
    TOP_CHANNEL,
)
from smvq_torch.runtime.jit import helper, i32, i64, inline, kernel, u32
from smvq_torch.runtime.simd import add, load_ints, maximum, minimum, splat, store

_PIXEL_BIAS = (GREY << TO_PIXEL_SHIFT) + (1 << TO_PIXEL_SHIFT - 1)


class Unfiltered(NamedTuple):
    """A decoded picture, padded to whole blocks."""

    planes: np.ndarray  # int16 (planes, H, W)
    residual: np.ndarray  # int16 (H, W), or empty in the first generation
    facts: np.ndarray  # from `layout.filter_facts`
    steps: np.ndarray  # int32, for each block


@inline
def _detail(value: int, inverse: int) -> int:
    return clip(rounded(value * inverse, DETAIL_INVERSE_BITS), LIMIT)


@helper
def _input_row(picture: Unfiltered, y: int, left: int, right: int, scratch: np.ndarray, row: np.ndarray) -> None:
    """The filter's inputs for cells left:right of row y, from row[1] on."""
    planes, residual, facts, steps = picture
    count, channels, last_y, last_x = right - left, facts.shape[2], planes.shape[1] // 2 - 1, planes.shape[2] // 2 - 1
    sums, inverses, inverse, block_row = scratch[0], scratch[1], 0, y // BLOCK_CELLS
    for k in range(count):
        column, phase = divmod(u32(left + k), u32(BLOCK_CELLS))
        inverse = detail_inverse(i64(steps[block_row, column])) if k == 0 or phase == 0 else inverse
        inverses[k], cell = inverse, row[k + 1]
        for channel in range(0, channels, 8):
            store(cell, channel, load_ints(facts, (block_row * facts.shape[1] + column) * channels + channel))
        cell[LEFT_CHANNEL], cell[RIGHT_CHANNEL] = ONE * (phase == 0), ONE * (phase == BLOCK_CELLS - 1)
        cell[TOP_CHANNEL], cell[BOTTOM_CHANNEL] = ONE * (y % BLOCK_CELLS == 0), ONE * ((y + 1) % BLOCK_CELLS == 0)
    first, end = max(left - 1, 0), min(right + 1, last_x + 1)  # the cells whose sums the boxes need
    found = sums[first - left + 1 :]
    for plane in range(len(planes)):
        for k in range(end - first):
            found[k] = 0
        for near in (max(y - 1, 0), y, min(y + 1, last_y)):
            upper, lower = planes[plane, 2 * near, 2 * first :], planes[plane, 2 * near + 1, 2 * first :]
            for k in range(end - first):
                found[k] += upper[2 * k] + upper[2 * k + 1] + lower[2 * k] + lower[2 * k + 1]
        sums[0], sums[count + 1] = found[0], found[end - first - 1]
        upper, lower, at = (
            planes[plane, 2 * y, 2 * left :],
            planes[plane, 2 * y + 1, 2 * left :],
            u32(CELL_AREA * plane),
        )
        for k in range(count):
            box, cell = sums[k] + sums[k + 1] + sums[k + 2], row[k + 1, at:]
            cell[0] = _detail(BOX_SAMPLES * upper[2 * k] - box, inverses[k])
            cell[1] = _detail(BOX_SAMPLES * upper[2 * k + 1] - box, inverses[k])
            cell[2] = _detail(BOX_SAMPLES * lower[2 * k] - box, inverses[k])
            cell[3] = _detail(BOX_SAMPLES * lower[2 * k + 1] - box, inverses[k])
    for line in range(2 if len(residual) else 0):
        upper = residual[2 * y + line, 2 * left :]
        for k in range(count):
            cell = row[k + 1, RESIDUAL_CHANNEL + 2 * line :]
            cell[0] = _detail(BOX_SAMPLES * upper[2 * k], inverses[k])
            cell[1] = _detail(BOX_SAMPLES * upper[2 * k + 1], inverses[k])


@helper
def _output_row(
    picture: Unfiltered, y: int, start: int, stop: int, change: np.ndarray, lines: np.ndarray, pixels: np.ndarray
) -> None:
    """Add the filter's output to cells start:stop of row y, and undo the colour transform. `lines` starts as zeros."""
    channels, height, width = pixels.shape
    steps = picture.steps[y // BLOCK_CELLS]
    for line in range(min(2, height - 2 * y)):
        for plane in range(channels):
            source, target, at = (
                picture.planes[plane, 2 * y + line, 2 * start :],
                lines[plane],
                CELL_AREA * plane + 2 * line,
            )
            for k in range(stop - start):
                step, own = steps[u32(start + k) // u32(BLOCK_CELLS)], change[k, at:]
                target[2 * k] = clip(source[2 * k] + rounded(own[0] * step, CHANGE_BITS), SAMPLE_LIMIT)
                target[2 * k + 1] = clip(source[2 * k + 1] + rounded(own[1] * step, CHANGE_BITS), SAMPLE_LIMIT)
        for channel in range(channels):
            a, b, c = i32(COLOUR[0, channel]), i32(COLOUR[1, channel]), i32(COLOUR[2, channel])
            result = pixels[channel, 2 * y + line, 2 * start :]
            for x in range(min(2 * stop, width) - 2 * start):
                total = i32(a * lines[0, x] + b * lines[1, x] + c * lines[2, x] + _PIXEL_BIAS)
                result[x] = min(max(i32(total >> TO_PIXEL_SHIFT), i32(0)), i32(255))


@helper
def _activate(result: np.ndarray, skipped: np.ndarray, first: bool, count: int, row: np.ndarray) -> None:
    """A hidden layer's sums -> its row, from row[1] on."""
    width = row.shape[1]
    if first:
        for k in range(0, count * width, 8):
            store(row, width + k, minimum(maximum(load_ints(result, k), splat(-ONE)), splat(ONE)))
        return
    for k in range(0, count * width, 8):
        total = add(maximum(load_ints(result, k), splat(0)), load_ints(skipped, width + k))
        store(row, width + k, minimum(total, splat(LIMIT)))


@kernel
def filter_tile(
    network: Convolutions, picture: Unfiltered, tile: tuple[int, int, int, int], pixels: np.ndarray
) -> None:
    """Finish the cells of `tile` (top, bottom, left, right).

    The layers run as a pipeline over pairs of rows, each one row behind the last, so that their inputs stay in the
    cache.
    """
    depth, width, channels = len(network.direct.layout), network.direct.layout[0, 3], picture.facts.shape[2]
    top, bottom = max(tile[0] - depth, 0), min(tile[1] + depth, BLOCK_CELLS * picture.steps.shape[0])
    left, right = max(tile[2] - depth, 0), min(tile[3] + depth, BLOCK_CELLS * picture.steps.shape[1])
    count = right - left
    length = (count + 7) & ~1  # a zero at each end, and room for `multiply`. Even, so that a row is whole vectors.
    inputs = np.zeros((RING_ROWS, length, channels), np.int16)
    hidden = np.zeros((depth - 1, RING_ROWS, length, width), np.int16)
    mixed, results = (
        np.empty((TERMS, length, max(width, channels)), np.int16),
        np.empty((TERMS, length, width), np.int32),
    )
    scratch, lines = np.empty((2, count + 2), np.int32), np.zeros((3, 2 * count), np.int32)
    for time in range(top, tile[1] + depth, 2):
        for stage in range(depth + 1):  # stage 0 makes the inputs, and stage s applies layer s - 1
            pair, source = time - stage, hidden[stage - 2] if stage > 1 else inputs
            if pair + 1 < max(top, tile[0] - depth + stage) or pair > bottom:
                continue
            if stage and pair < bottom:
                convolve_pair(network, stage - 1, source, pair, count, mixed, results)
            for y in range(pair, pair + 2):
                if stage == depth:
                    if tile[0] <= y < tile[1]:
                        _output_row(picture, y, tile[2], tile[3], results[y - pair, tile[2] - left :], lines, pixels)
                    continue
                row = hidden[stage - 1, y % RING] if stage else inputs[y % RING]
                if not top <= y < bottom:
                    row[:] = 0
                elif stage == 0:
                    _input_row(picture, y, left, right, scratch, row)
                else:
                    _activate(results[y - pair], source[y % RING], stage == 1, count, row)
