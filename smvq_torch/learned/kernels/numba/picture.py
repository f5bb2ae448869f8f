"""`learned`: from pixels to blocks, and from decoded blocks through the filter to pixels."""

import numpy as np

from smvq_torch.learned.kernels.numba.arithmetic import clip, detail_inverse, rounded
from smvq_torch.learned.kernels.numba.layers import Stack, multiply
from smvq_torch.learned.kernels.numba.state import Decoded
from smvq_torch.learned.lattice import COLOUR
from smvq_torch.learned.scales import (
    BOX_SAMPLES,
    CHANGE_BITS,
    DETAIL_INVERSE_BITS,
    GAIN_ACTIVATION,
    GREY,
    LIMIT,
    ONE,
    SAMPLE_LIMIT,
    TO_PIXEL_SHIFT,
    TO_SAMPLE_SHIFT,
)
from smvq_torch.learned.slots import (
    BLOCK_CELLS,
    BOTTOM_CHANNEL,
    CELL_AREA,
    CODED_CHANNEL,
    FILTER_INPUTS,
    GAIN_CHANNEL,
    INSIDE_CHANNEL,
    LEFT_CHANNEL,
    RIGHT_CHANNEL,
    STEP_CHANNEL,
    TOP_CHANNEL,
)
from smvq_torch.runtime.jit import helper, i64, inline, kernel, u32
from smvq_torch.runtime.simd import add, load_ints, maximum, minimum, splat, store


@kernel
def split(pixels: np.ndarray, slot_at: np.ndarray, samples: np.ndarray, start: int, stop: int) -> None:
    """Block rows start:stop of uint8 (C, H, W) pixels, through the colour transform. The edges repeat."""
    channels, height, width = pixels.shape
    green, blue = (1, 2) if channels == 3 else (0, 0)
    for y in range(8 * start, 8 * stop):
        row = min(y, height - 1)
        for x in range(8 * slot_at.shape[1]):
            column, slot = u32(min(x, width - 1)), u32(slot_at[y >> 3, x >> 3])
            r = pixels[0, row, column] - GREY
            g = pixels[green, row, column] - GREY
            b = pixels[blue, row, column] - GREY
            for plane in range(channels):
                total = COLOUR[plane, 0] * r + COLOUR[plane, 1] * g + COLOUR[plane, 2] * b
                samples[plane, slot, u32(8 * (y & 7) + (x & 7))] = rounded(total, TO_SAMPLE_SHIFT)


@inline
def _sample(samples: np.ndarray, plane: int, slot: int, y: int, x: int, corner: int) -> int:
    """One of the four samples of the 2×2 cell (y, x)."""
    return samples[plane, u32(slot), u32(16 * (y & 3) + 2 * (x & 3) + 8 * (corner >> 1) + (corner & 1))]


@helper
def _input_row(
    samples: np.ndarray,
    entries: np.ndarray,
    slot_at: np.ndarray,
    step: int,
    log_step: int,
    y: int,
    left: int,
    right: int,
    sums: np.ndarray,
    row: np.ndarray,
) -> None:
    """The filter's inputs for cells left:right of row y, from row[1] on."""
    inverse, last_y, last_x = (
        detail_inverse(step),
        BLOCK_CELLS * slot_at.shape[0] - 1,
        BLOCK_CELLS * slot_at.shape[1] - 1,
    )
    for plane in range(len(samples)):
        for k in range(right - left + 2):
            x, total = min(max(left + k - 1, 0), last_x), 0
            for near in (max(y - 1, 0), y, min(y + 1, last_y)):
                slot = slot_at[u32(near >> 2), u32(x >> 2)]
                for corner in range(CELL_AREA):
                    total += _sample(samples, plane, slot, near, x, corner)
            sums[k] = total
        for k in range(right - left):
            x = left + k
            slot, box = slot_at[u32(y >> 2), u32(x >> 2)], sums[k] + sums[k + 1] + sums[k + 2]
            for corner in range(CELL_AREA):
                detail = BOX_SAMPLES * _sample(samples, plane, slot, y, x, corner) - box
                row[k + 1, CELL_AREA * plane + corner] = clip(rounded(detail * inverse, DETAIL_INVERSE_BITS), LIMIT)
            gain = entries[plane, slot, 0]
            row[k + 1, GAIN_CHANNEL + plane] = GAIN_ACTIVATION * gain
            row[k + 1, CODED_CHANNEL + plane] = ONE * (gain > 0)
    for k in range(right - left):
        x = left + k
        row[k + 1, STEP_CHANNEL], row[k + 1, INSIDE_CHANNEL] = log_step, ONE
        row[k + 1, LEFT_CHANNEL], row[k + 1, RIGHT_CHANNEL] = ONE * (x & 3 == 0), ONE * (x & 3 == 3)
        row[k + 1, TOP_CHANNEL], row[k + 1, BOTTOM_CHANNEL] = ONE * (y & 3 == 0), ONE * (y & 3 == 3)


@inline
def _pixel(total: int) -> int:
    return min(max(rounded(total, TO_PIXEL_SHIFT), 0), 255)


@helper
def _output_row(
    samples: np.ndarray,
    slot_at: np.ndarray,
    step: int,
    y: int,
    start: int,
    stop: int,
    change: np.ndarray,
    pixels: np.ndarray,
) -> None:
    """Add the filter's output to cells start:stop of row y, and undo the colour transform."""
    channels, height, width = pixels.shape
    for x in range(start, stop):
        slot = slot_at[u32(y >> 2), u32(x >> 2)]
        for corner in range(CELL_AREA):
            row, column = u32(2 * y + (corner >> 1)), u32(2 * x + (corner & 1))
            if row < height and column < width:
                r = g = b = GREY << TO_PIXEL_SHIFT
                for plane in range(channels):
                    delta = rounded(change[x - start, CELL_AREA * plane + corner] * step, CHANGE_BITS)
                    value = clip(_sample(samples, plane, slot, y, x, corner) + delta, SAMPLE_LIMIT)
                    r, g, b = r + COLOUR[plane, 0] * value, g + COLOUR[plane, 1] * value, b + COLOUR[plane, 2] * value
                pixels[0, row, column] = _pixel(r)
                if channels == 3:
                    pixels[1, row, column] = _pixel(g)
                    pixels[2, row, column] = _pixel(b)


@kernel
def filter_tile(
    network: Stack,
    decoded: Decoded,
    slot_at: np.ndarray,
    step: int,
    log_step: int,
    tile: tuple[int, int, int, int],
    pixels: np.ndarray,
) -> None:
    """Finish the cells of `tile` (top, bottom, left, right).

    The layers run as a pipeline over rows, each one row behind the last, so that their inputs stay in the cache. A
    layer's input is a ring of three rows, stored twice so that any three in a row are contiguous.
    """
    samples, entries = decoded
    depth, width = len(network.layout), network.layout[0, 3]
    top, bottom = max(tile[0] - depth, 0), min(tile[1] + depth, BLOCK_CELLS * slot_at.shape[0])
    left, right = max(tile[2] - depth, 0), min(tile[3] + depth, BLOCK_CELLS * slot_at.shape[1])
    count = right - left
    inputs = np.zeros((5, count + 6, FILTER_INPUTS), np.int16)
    hidden = np.zeros((depth - 1, 5, count + 6, width), np.int16)
    result, sums = np.empty((count + 4, width), np.int32), np.empty(count + 2, np.int64)
    zero, limit, three = splat(0), splat(LIMIT), i64(3)
    for time in range(top, tile[1] + depth):
        for stage in range(depth + 1):  # stage 0 makes the inputs, and stage s applies layer s - 1
            y = time - stage
            if y < max(top, tile[0] - depth + stage) or y > bottom:
                continue
            above, here = (y + 2) % 3, y % 3
            if stage and y < bottom:
                source = hidden[stage - 2] if stage > 1 else inputs
                channels, line = source.shape[2], source.shape[2] * (count + 6)
                outputs = network.layout[stage - 1, 3]
                multiply(network, stage - 1, outputs, source, above * line, channels, count, three, line, result)
            if stage == depth:
                _output_row(samples, slot_at, step, y, tile[2], tile[3], result[tile[2] - left :], pixels)
                continue
            ring = hidden[stage - 1] if stage else inputs
            row = ring[here]
            if y == bottom:
                row[:] = 0
            elif stage == 0:
                _input_row(samples, entries, slot_at, step, log_step, y, left, right, sums, row)
            elif stage == 1:
                for k in range(0, count * width, 8):
                    store(row, width + k, minimum(maximum(load_ints(result, k), splat(-ONE)), splat(ONE)))
            else:
                skipped = hidden[stage - 2, here]
                for k in range(0, count * width, 8):
                    total = add(maximum(load_ints(result, k), zero), load_ints(skipped, width + k))
                    store(row, width + k, minimum(total, limit))
            if here < 2:
                twin = ring[here + 3]
                for k in range(0, row.size, 8):
                    store(twin, k, load_ints(row, k))
