"""Measures a batch's texture, flat cells and loss from halving, in Triton. `rectangles` says who owns what."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch.learned import scales
from smvq_torch.learned.kernels.triton.rectangles import OWN, Rectangles, SampleTables, address, places, rectangles_on
from smvq_torch.learned.kernels.triton.samples import (
    Mix,
    channel_at,
    doubled,
    halved,
    mixed,
    resized,
    sample_at,
    source_columns,
)
from smvq_torch.learned.planning import masking, plan
from smvq_torch.learned.planning.masking import Texture
from smvq_torch.learned.planning.survey import MIXED, Survey
from smvq_torch.runtime.triton.device_queue import DeviceQueue
from smvq_torch.runtime.triton.jit import HUGE, Count, Pointer, gpu_kernel
from smvq_torch.waves.schedule import grid_of

BLOCK = tl.constexpr(scales.BLOCK)  # before Triton 3.8, a shape may hold only constexpr numbers
_MIXED = tl.constexpr(MIXED)
_SHADES = Mix(masking.SHADE_WEIGHTS, 0, 0)
_BYTE_BITS = tl.constexpr(8)


@gpu_kernel
def _block_errors(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    total, across = tl.zeros((PLACES, BLOCK), tl.int32), scales.BLOCK * x + tl.arange(0, scales.BLOCK)[None, :]
    for line in range(scales.BLOCK):
        down = scales.BLOCK * y + line
        error = sample_at(row + OWN + 1, down, across) - sample_at(row + OWN + 4, down, across)
        total += error * error
    tl.store(address(row + OWN, tl.int64) + place, tl.sum(total.to(tl.int64), 1)[:, None], mask=exists)


@gpu_kernel
def _means_of_quads(table: Pointer, rows: Count, columns: Count, tables: SampleTables, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    part = tl.arange(0, 4)[None, :]
    total = tl.sum(sample_at(row + OWN + 1, 2 * y + (part >> 1), 2 * x + (part & 1)), 1)[:, None]
    tl.store(address(row + OWN, tl.int16) + place, (total >> 2).to(tl.int16), mask=exists)


@gpu_kernel
def _windows(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    """Each one's variance and mean."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    part = tl.arange(0, masking.WINDOW * masking.WINDOW)[None, :]
    shades = sample_at(
        row + OWN + 1, masking.WINDOW * y + part // masking.WINDOW, masking.WINDOW * x + part % masking.WINDOW
    )
    total, energy = tl.sum(shades, 1)[:, None], tl.sum(shades * shades, 1)[:, None]
    target = address(row + OWN, tl.int32) + 2 * place
    tl.store(target, (energy << masking.WINDOW_BITS) - total * total >> 2 * masking.WINDOW_BITS, mask=exists)
    tl.store(target + 1, total >> masking.WINDOW_BITS, mask=exists)


@gpu_kernel
def _cell_colours(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    """Each one's colour, and whether it holds a pixel that is not grey."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    across, source = plan.FLAT_CELL * x + tl.arange(0, plan.FLAT_CELL)[None, :], row + OWN + 1
    least = tl.full(across.shape, HUGE, tl.int32)
    most, tinted = tl.zeros(across.shape, tl.int32), tl.zeros(across.shape, tl.int32)
    for line in range(plan.FLAT_CELL):
        down = plan.FLAT_CELL * y + line
        red, green = channel_at(source, 0, down, across), channel_at(source, 1, down, across)
        blue = channel_at(source, 2, down, across)
        colour = (blue << _BYTE_BITS | green) << _BYTE_BITS | red
        least, most, tinted = tl.minimum(least, colour), tl.maximum(most, colour), tinted | red ^ green | red ^ blue
    target, first = address(row + OWN, tl.int32) + 2 * place, tl.min(least, 1)[:, None]
    tl.store(target, tl.where(first == tl.max(most, 1)[:, None], first, _MIXED), mask=exists)
    tl.store(target + 1, tl.max(tinted, 1)[:, None], mask=exists)


class _Results:
    """Arrays that come to the host in one copy."""

    def __init__(self, queue: DeviceQueue, shapes: Sequence[Sequence[int]], dtype: torch.dtype) -> None:
        self.queue, self.shapes, sizes = queue, shapes, list(map(math.prod, shapes))
        self.together, self.ends = queue.empty([sum(sizes)], dtype), np.cumsum(sizes)
        self.parts = self.together.split(sizes)

    def download(self) -> list[np.ndarray]:
        parts = np.split(self.queue.download(self.together), self.ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]


def _losses(rectangles: Rectangles, pictures: Sequence[Tensor]) -> _Results:
    """Luma's for each picture, then each chroma plane's at full size, and then theirs at half size."""
    jobs = [(pixels, Mix.of(0), scales.BLOCK << plan.MAX_LUMA_SHRINK) for pixels in pictures]
    jobs += [(p, Mix.of(k), scales.BLOCK << plan.MAX_CHROMA_SHRINK) for p in pictures if len(p) > 1 for k in (1, 2)]
    planes = mixed(rectangles, jobs)
    halves = halved(rectangles, planes, [1] * len(planes))
    planes += halves[len(pictures) :]
    halves += halved(rectangles, planes[len(jobs) :], [1] * (len(planes) - len(jobs)))
    losses = _Results(rectangles.queue, [grid_of(plane.shape, scales.BLOCK) for plane in planes], torch.int64)
    parts = zip(losses.shapes, losses.parts, planes, doubled(rectangles, halves, [1] * len(halves)), strict=True)
    rectangles.launch(_block_errors, [(*shape, part, a, *a.shape, b, *b.shape) for shape, part, a, b in parts])
    return losses


def _textures(rectangles: Rectangles, pictures: Sequence[Tensor]) -> _Results:
    """Every picture's windows, scale after scale."""
    shades = mixed(rectangles, [(pixels, _SHADES, plan.STEP_CELL) for pixels in pictures])
    for _ in range(1, masking.SCALES):
        shades += resized(rectangles, _means_of_quads, shades[-len(pictures) :], [1] * len(pictures), 0.5)
    windows = _Results(rectangles.queue, [(*grid_of(own.shape, masking.WINDOW), 2) for own in shades], torch.int32)
    parts = zip(windows.shapes, windows.parts, shades, strict=True)
    rectangles.launch(_windows, [(*shape[:2], part, own, *own.shape) for shape, part, own in parts])
    return windows


def _colours(rectangles: Rectangles, pictures: Sequence[Tensor]) -> _Results:
    cells = _Results(
        rectangles.queue, [(*grid_of(pixels.shape, plan.FLAT_CELL), 2) for pixels in pictures], torch.int32
    )
    parts = zip(cells.shapes, cells.parts, pictures, strict=True)
    rectangles.launch(_cell_colours, [(*shape[:2], part, *source_columns(pixels)) for shape, part, pixels in parts])
    return cells


def survey_batch(device: torch.device, pictures: Sequence[Tensor]) -> list[Survey]:
    rectangles = rectangles_on(DeviceQueue.current(device))
    pictures = rectangles.queue.adopt(pictures)
    pending, count = [measure(rectangles, pictures) for measure in (_losses, _textures, _colours)], len(pictures)
    losses, windows, cells = (results.download() for results in pending)
    middle = (count + len(losses)) // 2
    by_size, surveys = (iter(losses[count:middle]), iter(losses[middle:])), []
    for number, pixels in enumerate(pictures):
        chroma = tuple(np.stack([next(planes), next(planes)]) for planes in by_size if len(pixels) > 1)
        colours, tinted = cells[number].transpose(2, 0, 1)
        if not tinted.any():
            colours, chroma = np.where(colours == MIXED, colours, colours & 255), ()
        texture = Texture(tuple(own[..., 0] for own in windows[number::count]), windows[number - count][..., 1])
        size = pixels.shape[1], pixels.shape[2]
        surveys.append(Survey(size, 3 if chroma else 1, colours, losses[number], chroma, texture))
    return surveys
