"""Turns pixels into planes of samples in Triton, and halves and doubles them. `rectangles` says who owns what."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from smvq_torch.learned import scales
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.rectangles import (
    OWN,
    Rectangles,
    Row,
    SampleTables,
    address,
    places,
)
from smvq_torch.learned.scales import COLOUR
from smvq_torch.runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel
from smvq_torch.waves.schedule import grid_of

_HALVING_TAPS, _DOUBLING_TAPS = tl.constexpr(len(scales.HALVING_TAPS)), tl.constexpr(len(scales.DOUBLING_TAPS))


class Mix(NamedTuple):
    """A plane is (weights · pixel + bias) >> shift."""

    weights: Sequence[int]
    bias: int
    shift: int

    @classmethod
    def of(cls, plane: int) -> "Mix":
        weights, shift = COLOUR[plane].tolist(), scales.TO_SAMPLE_SHIFT
        return cls(weights, (1 << shift - 1) - scales.GREY * sum(weights), shift)


def source_columns(pixels: Tensor) -> Row:
    """What `channel_at` needs. Grey is three equal channels."""
    channel_stride, *strides = pixels.stride()
    return pixels, *pixels.shape[1:], channel_stride * (len(pixels) > 1), *strides


@gpu_helper
def channel_at(source: Pointer, channel: Tile, y: Tile, x: Tile) -> Tile:
    """The edges repeat."""
    height, width, strides = tl.load(source + 1), tl.load(source + 2), source + 3
    offset = tl.minimum(y, height - 1) * tl.load(strides + 1) + tl.minimum(x, width - 1) * tl.load(strides + 2)
    return fetch(address(source, tl.uint8) + channel * tl.load(strides) + offset)


@gpu_kernel
def _mix(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    target, bias, shift, weights, source = row + OWN, row + OWN + 1, row + OWN + 2, row + OWN + 3, row + OWN + 6
    total = fetch(bias) + tl.zeros(place.shape, tl.int32)
    for channel in tl.static_range(3):
        total += fetch(weights + channel) * channel_at(source, channel, y, x)
    tl.store(address(target, tl.int16) + place, (total >> fetch(shift)).to(tl.int16), mask=exists)


def mixed(rectangles: Rectangles, jobs: Sequence[tuple[Tensor, Mix, int]]) -> list[Tensor]:
    """Each job has pixels, their mix, and the multiple that the plane is padded to."""
    planes, rows = [], []
    for pixels, mix, multiple in jobs:
        planes.append(rectangles.queue.empty([n * multiple for n in grid_of(pixels.shape, multiple)], torch.int16))
        rows.append((*planes[-1].shape, planes[-1], mix.bias, mix.shift, *mix.weights, *source_columns(pixels)))
    rectangles.launch(_mix, rows)
    return planes


@gpu_helper
def sample_at(source: Pointer, y: Tile, x: Tile) -> Tile:
    """From the columns of a plane: its address, height and width. The edges repeat."""
    height, width = tl.load(source + 1), tl.load(source + 2)
    return fetch(address(source, tl.int16) + clamped(y, 0, height - 1) * width + clamped(x, 0, width - 1))


@gpu_kernel
def _halve(table: Pointer, rows: Count, columns: Count, tables: SampleTables, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    tap, reach = tl.arange(0, 16)[None, :], _HALVING_TAPS // 2 - 1
    across, total = fetch(tables.halving + tap, tap < _HALVING_TAPS), tl.zeros((PLACES, 16), tl.int32)
    for down in range(_HALVING_TAPS):
        total += tl.load(tables.halving + down) * sample_at(row + OWN + 1, 2 * y + down - reach, 2 * x + tap - reach)
    half = within(rounded(tl.sum(total * across, 1)[:, None], 2 * scales.HALVING_BITS), scales.SAMPLE_LIMIT)
    tl.store(address(row + OWN, tl.int16) + place, half.to(tl.int16), mask=exists)


@gpu_helper
def _doubled_from(place: Tile, tap: Tile) -> Tile:
    return (place >> 1) + (tap - _DOUBLING_TAPS // 2) * (1 - 2 * (place & 1))


@gpu_kernel
def _double(table: Pointer, rows: Count, columns: Count, tables: SampleTables, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    tap = tl.arange(0, 8)[None, :]
    across, total = fetch(tables.doubling + tap, tap < _DOUBLING_TAPS), tl.zeros((PLACES, 8), tl.int32)
    for down in range(_DOUBLING_TAPS):
        total += tl.load(tables.doubling + down) * sample_at(
            row + OWN + 1, _doubled_from(y, down), _doubled_from(x, tap)
        )
    whole = within(rounded(tl.sum(total * across, 1)[:, None], 2 * scales.DOUBLING_BITS), scales.SAMPLE_LIMIT)
    tl.store(address(row + OWN, tl.int16) + place, whole.to(tl.int16), mask=exists)


def resized(
    rectangles: Rectangles, kernel: Any, planes: Sequence[Tensor], times: Sequence[int], factor: float
) -> list[Tensor]:
    """Each plane goes through the kernel so many times."""
    planes = list(planes)
    for turn in range(max(times, default=0)):
        rows = []
        for number in (number for number, count in enumerate(times) if count > turn):
            source = planes[number]
            planes[number] = rectangles.queue.empty([int(side * factor) for side in source.shape], torch.int16)
            rows.append((*planes[number].shape, planes[number], source, *source.shape))
        rectangles.launch(kernel, rows, rectangles.tables)
    return planes


def halved(rectangles: Rectangles, planes: Sequence[Tensor], times: Sequence[int]) -> list[Tensor]:
    return resized(rectangles, _halve, planes, times, 0.5)


def doubled(rectangles: Rectangles, planes: Sequence[Tensor], times: Sequence[int]) -> list[Tensor]:
    return resized(rectangles, _double, planes, times, 2)
