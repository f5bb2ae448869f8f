"""The light filter on the CPU. A vector holds two lines of an 8×8 unit."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.memory.pages import empty_pixels
from smvq_torch._runtime.numba.jit import inline, kernel, u64
from smvq_torch._runtime.numba.simd import (
    add,
    aligned,
    clipped,
    load_lines,
    load_pair,
    load_words,
    prefetch,
    scaled_product,
    splat_words,
    store,
    store_lines,
    subtract,
)
from smvq_torch._runtime.threads.pool import parallel_spans
from smvq_torch.learned.filters import light
from smvq_torch.learned.filters.light import Light, LightWeights
from smvq_torch.learned.kernels.numba.samples import paint_flat, to_pixels
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.scales import BLOCK, SAMPLE_LIMIT
from smvq_torch.learned.stages import Decoded
from smvq_torch.side_match.schedule import grid_of

Vector = Any
_VECTOR = 2 * BLOCK  # samples
_LINES = BLOCK + 2 * light.REACH  # that a row of units reads
_MARGIN = 16  # samples before and after each of them, of which the nearest repeat its ends
_LEAST_UNITS = 4096  # that are worth a thread


class PackedWeights(NamedTuple):
    """`LightWeights`, as the kernel reads them."""

    by_place: np.ndarray
    shared: np.ndarray  # int16 (WEIGHTING_STRENGTHS, mode tags, taps, 2): the other two weights' sum, twice


def _packed(weights: LightWeights) -> PackedWeights:
    shared = weights.by_emphasis[:, None] + weights.by_mode
    return PackedWeights(aligned(weights.by_place), aligned(np.stack([shared, shared], axis=3)))


@cached
def packed_light(weights: Light) -> tuple[PackedWeights, PackedWeights]:
    """Return the weights of luma and of chroma."""
    return _packed(weights.luma), _packed(weights.chroma)


class UnfilteredPlane(NamedTuple):
    samples: np.ndarray  # int16 (H, W)
    steps: np.ndarray  # for each superblock
    gains: np.ndarray  # these three for each unit
    sizes: np.ndarray
    modes: np.ndarray
    weighting: int


@inline
def _copy_lines(samples: np.ndarray, row: int, size: tuple[int, int], lines: np.ndarray) -> None:
    """Copy the lines that a row of units reads into `lines`, with the plane's edges repeated."""
    height, width = size
    for line in range(_LINES):
        y = min(max(BLOCK * row - light.REACH + line, 0), height - 1)
        start = line * lines.shape[1] + _MARGIN
        source = y * samples.shape[1]
        for run in range((width + 15) >> 4):  # planes are whole superblocks, so this stays within its line
            store(lines, start + 16 * run, load_words(samples, source + 16 * run))
        store(lines, start - _MARGIN, splat_words(samples[y, 0]))
        store(lines, start + width, splat_words(samples[y, width - 1]))


@inline
def _change(
    difference: Vector, limits: tuple[Vector, Vector], shared: tuple[Vector, Vector], weights: np.ndarray, at: int
) -> Vector:
    """Return what one neighbour adds to two lines, under both limits."""
    near = scaled_product(clipped(difference, limits[0]), add(load_words(weights, at), shared[0]))
    far = scaled_product(clipped(difference, limits[1]), add(load_words(weights, at + BLOCK**2), shared[1]))
    return add(near, far)


@inline
def _pair(lines: np.ndarray, at: int, number: int) -> Vector:
    """Load lines 2 number and 2 number + 1 of the unit that starts at `at`."""
    return load_lines(lines, at + 2 * number * lines.shape[1], at + (2 * number + 1) * lines.shape[1])


@inline
def _filter_unit(
    weights: PackedWeights, plane: UnfilteredPlane, row: int, column: int, lines: np.ndarray, result: np.ndarray
) -> None:
    unit = (u64(row), u64(column))
    taps = weights.by_place.shape[1]
    by_place = weights.by_place
    step = plane.steps[u64(row >> light.SUPERBLOCK_SHIFT), u64(column >> light.SUPERBLOCK_SHIFT)]
    step = step * light.CLIP_FACTORS[u64(plane.weighting)]
    of_mode = weights.shared[u64(plane.weighting), u64(plane.modes[unit])]
    limits = (
        splat_words(min(step >> light.CLIP_SHIFTS[0], light.CLIP_LIMIT)),
        splat_words(min(step >> light.CLIP_SHIFTS[1], light.CLIP_LIMIT)),
    )
    position = light.POSITION[u64(plane.sizes[unit]), u64(row & 3), u64(column & 3)]
    unit_class = light.GAIN_CLASSES * position + light.GAIN_CLASS[u64(plane.gains[unit])]
    first = unit_class * taps * BLOCK**2  # the unit's first weight in `by_place`
    at = light.REACH * lines.shape[1] + _MARGIN + BLOCK * column
    centre = _pair(lines, at, 0), _pair(lines, at, 1), _pair(lines, at, 2), _pair(lines, at, 3)
    a, b, c, d = centre  # the sums for the unit's four pairs of lines, which stay in registers
    for neighbour in range(taps >> 1):
        w = first + 2 * neighbour * BLOCK**2
        shared = load_pair(of_mode, 4 * neighbour), load_pair(of_mode, 4 * neighbour + 2)
        other = at + light.NEIGHBOURS[neighbour, 0] * lines.shape[1] + light.NEIGHBOURS[neighbour, 1]
        a = add(a, _change(subtract(_pair(lines, other, 0), centre[0]), limits, shared, by_place, w))
        b = add(b, _change(subtract(_pair(lines, other, 1), centre[1]), limits, shared, by_place, w + _VECTOR))
        c = add(c, _change(subtract(_pair(lines, other, 2), centre[2]), limits, shared, by_place, w + 2 * _VECTOR))
        d = add(d, _change(subtract(_pair(lines, other, 3), centre[3]), limits, shared, by_place, w + 3 * _VECTOR))
    target = BLOCK * (row * result.shape[1] + column)
    width = result.shape[1]
    for pair in (a, b, c, d):
        store_lines(result, target, target + width, clipped(pair, splat_words(SAMPLE_LIMIT)))
        target += 2 * width


@inline
def _prefetch_share(array: np.ndarray, y: int, column: int) -> None:
    """Prefetch one unit's share of the BLOCK lines from y on. They lie end to end, so a share is one run."""
    start = min(y * array.shape[1] + BLOCK**2 * column, array.size - BLOCK**2)
    prefetch(array, start)
    prefetch(array, start + BLOCK**2 // 2)


@kernel
def filter_rows(weights: PackedWeights, plane: UnfilteredPlane, result: np.ndarray, first: int, end: int) -> None:
    """Filter the rows of units first:end into `result`."""
    lines = np.empty((_LINES, result.shape[1] + 2 * _MARGIN + BLOCK), np.int16)
    for row in range(first, end):
        _copy_lines(plane.samples, row, result.shape, lines)
        for column in range(result.shape[1] // BLOCK):
            _prefetch_share(plane.samples, BLOCK * (row + 1) + light.REACH, column)
            _prefetch_share(result, BLOCK * (row + 1), column)
            _filter_unit(weights, plane, row, column, lines, result)


def _filtered(weights: Light, plan: Plan, picture: Decoded, number: int) -> np.ndarray:
    kind = min(number, 1)
    of_plane = packed_light(weights)[kind]
    rows, columns = grid_of(plan.size, BLOCK << plan.downscales[kind])
    plane = UnfilteredPlane(
        samples=as_array(picture.planes[number]),
        steps=picture.steps[number],
        gains=as_array(picture.gains[number]),
        sizes=picture.sizes[number],
        modes=picture.modes[number],
        weighting=plan.weighting_strengths[kind],
    )
    result = np.empty((BLOCK * rows, BLOCK * columns), np.int16)
    least_rows = -(-_LEAST_UNITS // columns)
    parallel_spans(partial(filter_rows, of_plane, plane, result), start=0, stop=rows, least=least_rows)
    return result


def smoothed(weights: Light, plan: Plan, picture: Decoded) -> Decoded:
    return picture._replace(planes=[_filtered(weights, plan, picture, number) for number in range(plan.planes)])


def _pixels(plan: Plan, picture: Decoded) -> Tensor:
    planes = [as_array(plane) for plane in picture.planes]
    pixels = empty_pixels((plan.planes, *plan.size))
    three_planes = (planes[0], planes[plan.planes // 2], planes[-1])  # luma three times, in a grey picture
    to_pixels(three_planes, plan.downscales, pixels)
    if plan.flat is not None:
        paint_flat(*plan.flat, pixels)
    return torch.from_numpy(pixels)


def filter_on_numba(weights: Light, plans: Sequence[Plan], pictures: Sequence[Decoded]) -> list[Tensor]:
    """Run the light filter, and return the pixels, as a `stages.Filter` does."""
    return [_pixels(plan, smoothed(weights, plan, picture)) for plan, picture in zip(plans, pictures, strict=True)]
