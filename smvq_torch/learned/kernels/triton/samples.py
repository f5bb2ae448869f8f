"""Turns pixels into planes of samples in Triton, and halves and doubles them. `rectangles` says who owns what."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel
from smvq_torch.learned import scales
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.batch import Planes
from smvq_torch.learned.kernels.triton.memory import load
from smvq_torch.learned.kernels.triton.rectangles import (
    OWN,
    WIDTH,
    Rectangles,
    address,
    places,
)
from smvq_torch.learned.scales import COLOUR

_TAPS = tl.constexpr(len(scales.DOUBLING_TAPS))
# The taps as the bytes of one number, each plus 128, so that a kernel can pick one out while it is compiled.
_PACKED_TAPS = tl.constexpr(int.from_bytes((scales.DOUBLING_TAPS + 128).astype(np.uint8).tobytes(), "little"))

# A plane is (weights · pixel + bias) >> shift. For each plane, MIXES has the bias, the shift and the three weights.
_BIASES = (1 << (scales.TO_SAMPLE_SHIFT - 1)) - scales.GREY * COLOUR.sum(1)
MIXES = np.column_stack([_BIASES, np.full(3, scales.TO_SAMPLE_SHIFT), COLOUR])

SOURCE_SIZE = slice(1, 3)  # the height and width among the columns of `sources_of`


def sources_of(pictures: Sequence[Tensor]) -> np.ndarray:
    """Return each picture's address, height, width and three strides, as int64 (n, 6) for `channel_at`.

    A grey picture gets a stride of 0 between channels, which makes it three equal ones.
    """
    channels_column, channel_stride_column = 1, 4
    numbers = np.array([(pixels.data_ptr(), *pixels.shape, *pixels.stride()) for pixels in pictures])
    is_grey = numbers[:, channels_column] == 1
    numbers[is_grey, channel_stride_column] = 0
    return np.delete(numbers, channels_column, axis=1)


@gpu_helper
def channel_at(source: Pointer, channel: Tile, y: Tile, x: Tile) -> Tile:
    """Load one channel of a picture, given its row of `sources_of`. Below and to the right, the edges repeat."""
    height = fetch(source + 1)
    width = fetch(source + 2)
    strides = source + 3
    offset = tl.minimum(y, height - 1) * tl.load(strides + 1) + tl.minimum(x, width - 1) * tl.load(strides + 2)
    return fetch(address(source, tl.uint8) + channel * tl.load(strides) + offset)


@gpu_helper
def colour_at(source: Pointer, y: Tile, x: Tile) -> Tile:
    """Load a pixel's three bytes as one number, with red lowest."""
    colour = channel_at(source, 2, y, x)
    colour = (colour << 8) | channel_at(source, 1, y, x)
    return (colour << 8) | channel_at(source, 0, y, x)


@gpu_kernel
def _mix(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    target = row + OWN
    bias = row + OWN + 1
    shift = row + OWN + 2
    weights = row + OWN + 3
    source = row + OWN + 6
    total = fetch(bias) + tl.zeros(place.shape, tl.int32)
    for channel in tl.static_range(3):
        total += fetch(weights + channel) * channel_at(source, channel, y, x)
    tl.store(address(target, tl.int16) + place, (total >> fetch(shift)).to(tl.int16), mask=exists)


def mix_into(rectangles: Rectangles, sources: np.ndarray, mixes: np.ndarray, targets: Planes) -> None:
    """Fill each target from its row of `sources_of`, by its row of `mixes`, which is like one of MIXES."""
    rectangles.launch(_mix, targets, [mixes, sources])


@gpu_helper
def sample_at(source: Pointer, y: Tile, x: Tile) -> Tile:
    """Load a plane's sample. `source` points to the plane's address, height and width. The edges repeat."""
    height, width = fetch(source + 1), fetch(source + 2)
    return fetch(address(source, tl.int16) + clamped(y, 0, height - 1) * width + clamped(x, 0, width - 1))


@gpu_helper
def _tapped(value: Tile, TAP: tl.constexpr) -> Tile:
    """Multiply a value by one of DOUBLING_TAPS."""
    return value * (((_PACKED_TAPS >> (8 * TAP)) & 255) - 128)


@gpu_helper
def _line_of(source: Pointer, y: Tile, columns: tl.tuple) -> tl.tuple:
    """Load a plane's samples in these columns of row y, or of the nearest row."""
    line = address(source, tl.int16) + clamped(y, 0, fetch(source + 1) - 1) * fetch(source + 2)
    samples = ()
    for number in tl.static_range(len(columns)):
        samples += (load(line + columns[number]),)  # so many of `fetch` would be slow to compile
    return samples


@gpu_helper
def _columns_from(source: Pointer, x: Tile, COUNT: tl.constexpr) -> tl.tuple:
    """Return COUNT columns from x on, each clamped to the plane."""
    last = fetch(source + 2) - 1
    columns = ()
    for number in tl.static_range(COUNT):
        columns += (clamped(x + number, 0, last),)
    return columns


@gpu_helper
def _halved_sum(values: tl.tuple) -> Tile:
    """Apply HALVING_TAPS, in which each of DOUBLING_TAPS stands twice, at mirrored places."""
    total = tl.zeros_like(values[0])
    for tap in tl.static_range(_TAPS):
        total += _tapped(values[2 * tap] + values[2 * _TAPS - 1 - 2 * tap], tap)
    return total


@gpu_helper
def _doubled_sums(values: tl.tuple) -> tuple[Tile, Tile]:
    """Return the doubling filter's sums for an even place, and for the odd one after it."""
    even, odd = tl.zeros_like(values[0]), tl.zeros_like(values[0])
    for tap in tl.static_range(_TAPS):
        even = even + _tapped(values[tap], tap)
        odd = odd + _tapped(values[_TAPS - tap], tap)
    return even, odd


@gpu_kernel
def _halve(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    across = _columns_from(row + OWN + 1, 2 * x + 1 - _TAPS, 2 * _TAPS)
    sums = ()
    for down in tl.static_range(2 * _TAPS):
        sums += (_halved_sum(_line_of(row + OWN + 1, 2 * y + 1 - _TAPS + down, across)),)
    half = within(rounded(_halved_sum(sums), 2 * scales.HALVING_BITS), scales.SAMPLE_LIMIT)
    tl.store(address(row + OWN, tl.int16) + place, half.to(tl.int16), mask=exists)


@gpu_kernel
def _double(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    """Double planes. A place is one sample of the source, and gives four of the target."""
    row, _, y, x, exists = places(table, rows, columns, PLACES)
    across = _columns_from(row + OWN + 1, x - _TAPS // 2, _TAPS + 1)
    even_sums = ()
    odd_sums = ()
    for down in tl.static_range(_TAPS + 1):
        even, odd = _doubled_sums(_line_of(row + OWN + 1, y - _TAPS // 2 + down, across))
        even_sums += (even,)
        odd_sums += (odd,)
    totals = _doubled_sums(even_sums) + _doubled_sums(odd_sums)  # a tuple: the left two samples, then the right two
    width = 2 * fetch(row + WIDTH)
    for part in tl.static_range(4):
        whole = within(rounded(totals[part], 2 * scales.DOUBLING_BITS), scales.SAMPLE_LIMIT).to(tl.int16)
        tl.store(address(row + OWN, tl.int16) + (2 * y + part % 2) * width + 2 * x + part // 2, whole, mask=exists)


def halved(rectangles: Rectangles, planes: Planes, kernel: Any = _halve) -> Planes:
    targets = Planes.empty(rectangles.queue, planes.sizes // 2)
    rectangles.launch(kernel, targets, [planes.table])
    return targets


def doubled(rectangles: Rectangles, planes: Planes) -> Planes:
    targets = Planes.empty(rectangles.queue, 2 * planes.sizes)
    programs, table = rectangles.table(planes.sizes, targets.addresses, planes.table)
    rectangles.launch_on(_double, programs, table)
    return targets


def enlarged(rectangles: Rectangles, planes: Planes, downscales: np.ndarray) -> Planes:
    """Double each plane as often as it was halved."""
    for turn in range(downscales.max()):
        is_due = downscales > turn
        planes = planes.replaced(is_due, doubled(rectangles, planes.some(is_due)))
    return planes


def downscale_into(
    rectangles: Rectangles, sources: np.ndarray, numbers: np.ndarray, downscales: np.ndarray, targets: Planes
) -> None:
    """Fill each target with the plane of this number of its source, halved so many times."""
    levels = [targets]  # levels[k] has each plane at k halvings before its target, or else at full size
    for turn in range(downscales.max()):
        is_due = downscales > turn
        larger = Planes.empty(rectangles.queue, 2 * levels[-1].sizes[is_due])
        levels.append(levels[-1].replaced(is_due, larger))
    mix_into(rectangles, sources, MIXES[numbers], levels[-1])
    for turn in reversed(range(downscales.max())):
        is_due = downscales > turn
        rectangles.launch(_halve, levels[turn].some(is_due), [levels[turn + 1].table[is_due]])
