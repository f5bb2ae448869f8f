"""Measures a batch's texture, flat cells and loss from halving, in Triton. `rectangles` says who owns what."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.devices.transfer import checked
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import HUGE, Count, Pointer, gpu_kernel
from smvq_torch.learned import plan, scales
from smvq_torch.learned.kernels.triton.batch import Planes, starts_of
from smvq_torch.learned.kernels.triton.rectangles import OWN, Rectangles, address, places, rectangles_on
from smvq_torch.learned.kernels.triton.samples import (
    MIXES,
    SOURCE_SIZE,
    colour_at,
    doubled,
    halved,
    mix_into,
    sample_at,
    sources_of,
)
from smvq_torch.learned.planning import adaptive_quantisation
from smvq_torch.learned.planning.adaptive_quantisation import Texture
from smvq_torch.learned.planning.preanalysis import MIXED, Preanalysis

BLOCK = tl.constexpr(scales.BLOCK)  # before Triton 3.8, a shape may hold only constexpr numbers
_MIXED = tl.constexpr(MIXED)
_SHADES = np.array([[0, 0, *adaptive_quantisation.SHADE_WEIGHTS]])  # as a row of MIXES
_GREY_BYTES = tl.constexpr(0x010101)  # times a byte, it gives the colour whose channels all have that value
_WINDOW = tl.constexpr(adaptive_quantisation.WINDOW)
_WINDOW_BITS = tl.constexpr(adaptive_quantisation.WINDOW_BITS)
_Span = list[int]  # a rectangle's first place, height and width


@gpu_kernel
def _block_errors(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    """Write the squared error in each 8×8 block. The own columns are the target's address, and then two planes."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    total = tl.zeros((PLACES, BLOCK), tl.int32)
    across = scales.BLOCK * x + tl.arange(0, scales.BLOCK)[None, :]
    for line in range(scales.BLOCK):
        down = scales.BLOCK * y + line
        error = sample_at(row + OWN + 1, down, across) - sample_at(row + OWN + 4, down, across)
        total += error * error
    tl.store(address(row + OWN, tl.int64) + place, tl.sum(total.to(tl.int64), 1)[:, None], mask=exists)


@gpu_kernel
def _means_of_quads(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    part = tl.arange(0, 4)[None, :]
    total = tl.sum(sample_at(row + OWN + 1, 2 * y + (part >> 1), 2 * x + (part & 1)), 1)[:, None]
    tl.store(address(row + OWN, tl.int16) + place, (total >> 2).to(tl.int16), mask=exists)


@gpu_kernel
def _windows(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    """Write each window's variance and mean, side by side."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    part = tl.arange(0, _WINDOW * _WINDOW)[None, :]
    shades = sample_at(row + OWN + 1, _WINDOW * y + part // _WINDOW, _WINDOW * x + part % _WINDOW)
    total = tl.sum(shades, 1)[:, None]
    energy = tl.sum(shades * shades, 1)[:, None]
    target = address(row + OWN, tl.int32) + 2 * place
    variance = ((energy << _WINDOW_BITS) - total * total) >> (2 * _WINDOW_BITS)
    tl.store(target, variance, mask=exists)
    tl.store(target + 1, total >> _WINDOW_BITS, mask=exists)


@gpu_kernel
def _cell_colours(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    """Write each flat cell's colour, and beside it a tint, which is 0 if all its pixels are grey."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    across = plan.FLAT_CELL * x + tl.arange(0, plan.FLAT_CELL)[None, :]
    source = row + OWN + 1
    least = tl.full(across.shape, HUGE, tl.int32)
    most = tl.zeros(across.shape, tl.int32)
    tinted = tl.zeros(across.shape, tl.int32)
    for line in range(plan.FLAT_CELL):
        colour = colour_at(source, plan.FLAT_CELL * y + line, across)
        least = tl.minimum(least, colour)
        most = tl.maximum(most, colour)
        tinted |= colour ^ ((colour & 255) * _GREY_BYTES)
    target = address(row + OWN, tl.int32) + 2 * place
    first = tl.min(least, 1)[:, None]
    tl.store(target, tl.where(first == tl.max(most, 1)[:, None], first, _MIXED), mask=exists)
    tl.store(target + 1, tl.max(tinted, 1)[:, None], mask=exists)


def _mixed(rectangles: Rectangles, sources: np.ndarray, mixes: np.ndarray, multiples: np.ndarray | int) -> Planes:
    """Mix each source's channels into a new plane, whose sides are rounded up to a multiple."""
    sizes = -(-sources[:, SOURCE_SIZE] // multiples) * multiples
    planes = Planes.empty(rectangles.queue, sizes)
    mix_into(rectangles, sources, mixes, planes)
    return planes


def _halvings(rectangles: Rectangles, sources: np.ndarray, coloured: np.ndarray) -> tuple[Planes, Planes]:
    """Return planes, and the same planes after halving and doubling.

    First comes each luma plane, then each pair of chroma planes at full size, and then each pair at half size.
    """
    pictures = np.concatenate([np.arange(len(sources)), coloured.repeat(2)])
    numbers = np.concatenate([np.zeros(len(sources), int), np.tile([1, 2], len(coloured))])
    multiples = scales.BLOCK << np.where(numbers > 0, plan.MAX_CHROMA_DOWNSCALE, plan.MAX_LUMA_DOWNSCALE)
    planes = _mixed(rectangles, sources[pictures], MIXES[numbers], multiples[:, None])
    halves = halved(rectangles, planes)
    chroma = halves.some(numbers > 0)
    quarters = halved(rectangles, chroma)
    return planes.joined(chroma), doubled(rectangles, halves.joined(quarters))


def _shades(rectangles: Rectangles, sources: np.ndarray) -> Planes:
    """Return the shades of every picture at full size, then those of every picture at the next scale, and so on."""
    every = _mixed(rectangles, sources, _SHADES.repeat(len(sources), 0), plan.AQ_CELL)
    last = every
    for _ in range(1, adaptive_quantisation.SCALES):
        last = halved(rectangles, last, _means_of_quads)
        every = every.joined(last)
    return every


class _Measures(NamedTuple):
    """Flat arrays of all places, and where each rectangle lies in them."""

    longs: np.ndarray  # int64: a block's loss
    firsts: np.ndarray  # int32: a window's variance, or a cell's colour
    seconds: np.ndarray  # int32: a window's mean, or whether a cell is tinted
    losses: list[_Span]
    windows: list[_Span]
    cells: list[_Span]


def _cut(values: np.ndarray, span: _Span) -> np.ndarray:
    start, height, width = span
    return values[start : start + height * width].reshape(height, width)


def _both_cut(values: np.ndarray, span: _Span) -> np.ndarray:
    """Cut out this rectangle and the next, which has the same size."""
    start, height, width = span
    return values[start : start + 2 * height * width].reshape(2, height, width)


def _measured(rectangles: Rectangles, sources: np.ndarray, coloured: np.ndarray) -> _Measures:
    """Measure a batch, and bring the results to the host in one copy, with eight bytes for each place."""
    planes, blurred = _halvings(rectangles, sources, coloured)
    shades = _shades(rectangles, sources)
    block_grids = planes.sizes // scales.BLOCK
    window_grids = shades.sizes // adaptive_quantisation.WINDOW
    cell_grids = -(-sources[:, SOURCE_SIZE] // plan.FLAT_CELL)
    results = Planes.empty(rectangles.queue, np.concatenate([block_grids, window_grids, cell_grids]), torch.int64)
    losses = slice(0, len(block_grids))
    windows = slice(losses.stop, losses.stop + len(window_grids))
    cells = slice(windows.stop, None)
    rectangles.launch(_block_errors, results.some(losses), [planes.table, blurred.table])
    rectangles.launch(_windows, results.some(windows), [shades.table])
    rectangles.launch(_cell_colours, results.some(cells), [sources])
    longs = rectangles.queue.download(results.memory[0])
    halves = longs.view(np.int32)
    spans = np.column_stack([starts_of(results.sizes.prod(1)), results.sizes]).tolist()
    return _Measures(
        longs=longs,
        firsts=halves[0::2].copy(),
        seconds=halves[1::2].copy(),
        losses=spans[losses],
        windows=spans[windows],
        cells=spans[cells],
    )


def preanalysis_batch(device: torch.device, pictures: Sequence[Tensor]) -> list[Preanalysis]:
    rectangles = rectangles_on(DeviceQueue.current(device))
    pictures = rectangles.queue.adopt(pictures)
    count = len(pictures)
    shapes = [pixels.shape for pixels in pictures]
    coloured = np.flatnonzero([shape[0] > 1 for shape in shapes])
    longs, firsts, seconds, losses, windows, cells = _measured(rectangles, sources_of(pictures), coloured)
    tinted = np.maximum.reduceat(seconds, [start for start, _, _ in cells]).tolist()
    checked(np.delete(tinted, coloured), 0, 0, "the tints of grey pictures")

    # The losses lie in the order of `_halvings`. Each span here is that of the first of a pair of chroma planes.
    first_at_half_size = count + 2 * len(coloured)
    at_full_size = losses[count:first_at_half_size:2]
    at_half_size = losses[first_at_half_size::2]
    chroma_spans = {
        number: (full, half) for number, full, half in zip(coloured.tolist(), at_full_size, at_half_size, strict=True)
    }

    preanalyses = []
    for number, (_, height, width) in enumerate(shapes):
        colours = _cut(firsts, cells[number])
        if tinted[number]:
            chroma_losses = tuple(_both_cut(longs, span) for span in chroma_spans[number])
        else:
            chroma_losses = ()
            colours = np.where(colours == MIXED, colours, colours & 255)
        by_scale = windows[number::count]
        variances = tuple(_cut(firsts, span) for span in by_scale)
        preanalysis = Preanalysis(
            size=(height, width),
            planes=3 if tinted[number] else 1,
            colours=colours,
            luma_loss=_cut(longs, losses[number]),
            chroma_losses=chroma_losses,
            texture=Texture(variances, shades=_cut(seconds, by_scale[-1])).checked(),
        )
        preanalyses.append(preanalysis)
    return preanalyses
