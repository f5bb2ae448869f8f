"""Pictures in strips of 2×2 quads, as the last kernels see them. Strips bound the convolutional filter's memory.

┌──────────┐ top      A strip has a halo above and below the rows that it keeps, since each layer spoils one more row
├──────────┤          at a cut. A program owns a run of a strip's quads, as `rectangles` draws it.
│   kept   │
"""

from collections.abc import Iterator, Sequence

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.learned import plan, scales
from smvq_torch.learned.filters.channels import BLOCK_QUADS
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch
from smvq_torch.learned.kernels.triton.batch import DecodedBatch, Planes, starts_of
from smvq_torch.learned.kernels.triton.rectangles import OWN, Rectangles, address
from smvq_torch.learned.planning import by_block

MOST_QUADS = 1 << 21  # that are filtered at once, give or take a strip
# A strip's columns, and then its picture's. Luma, the two chroma planes and the residual each have PLANE_COLUMNS.
FIRST_QUAD, TOP, KEPT_FROM, KEPT_TO = (tl.constexpr(OWN + number) for number in range(4))
ROWS, COLUMNS, COUNT, AQ_MAP, FLAT_CELLS, PIXELS, PLANES = (tl.constexpr(KEPT_TO + 1 + number) for number in range(7))
SAMPLES, _, STRIDE, DOWNSCALE, WEIGHTING, STEP, GAINS, SIZES, UNITS_STRIDE, PLANE_COLUMNS = map(tl.constexpr, range(10))
_FIRST_THIRD, _SECOND_THIRD, _LAST_THIRD = map(tl.constexpr, by_block.THIRDS.tolist())


@gpu_helper
def quad_sample(plane: Pointer, y: Tile, x: Tile, part: Tile, mask: Tile = None) -> Tile:
    """Load one sample of each quad. The lowest two bits of `part` choose it, in raster order."""
    row = 2 * y + ((part >> 1) & 1)
    return fetch(address(plane + SAMPLES, tl.int16) + row * tl.load(plane + STRIDE) + 2 * x + (part & 1), mask)


@gpu_helper
def cell_at(row: Pointer, MAP: tl.constexpr, SIDE: tl.constexpr, y: Tile, x: Tile, none: Tile) -> Tile:
    """Load the cell of a map that holds each quad. A missing map is all `none`."""
    at = 2 * y // SIDE * ((fetch(row + COLUMNS) + SIDE - 1) // SIDE) + 2 * x // SIDE
    return tl.load(address(row + MAP, tl.int32) + at, mask=tl.load(row + MAP) != 0, other=none)


@gpu_helper
def step_at(row: Pointer, y: Tile, x: Tile) -> Tile:
    """Return each quad's step, as `by_block.block_steps` does for luma at full size."""
    number = cell_at(row, AQ_MAP, plan.AQ_CELL, y, x, plan.AQ_MAP_ZERO)
    third = tl.where(number % 3 == 0, _FIRST_THIRD, tl.where(number % 3 == 1, _SECOND_THIRD, _LAST_THIRD))
    scaled = (fetch(row + PLANES + STEP) * third) << (number // 3)
    step = scaled >> (by_block.THIRD_BITS + plan.AQ_MAP_ZERO // 3)
    return clamped(step, scales.MIN_STEP, scales.MAX_STEP)


def _picture_columns(decoded: DecodedBatch, planes: Planes, residuals: Planes, pixels: Sequence[Tensor]) -> np.ndarray:
    """Return each picture's columns of the table, from ROWS on. A grey picture's luma stands in for its chroma."""
    has_colour = decoded.counts[:, None] > 1
    offsets = np.where(has_colour, [0, 1, 2, 0], 0)  # the residual has luma's columns, but samples of its own
    numbers = decoded.firsts[:, None] + offsets
    units_strides = decoded.planes.sizes[:, 1] // scales.BLOCK
    gains_and_sizes = decoded.units[:, :2]
    by_plane = np.column_stack([planes.table, decoded.settings, gains_and_sizes, units_strides])[numbers]
    by_plane[:, -1, : residuals.table.shape[1]] = residuals.table
    addresses = [pixel.data_ptr() for pixel in pixels]
    return np.column_stack([decoded.sizes, decoded.counts, decoded.maps, addresses, by_plane.reshape(len(numbers), -1)])


def strips_of(
    rectangles: Rectangles,
    decoded: DecodedBatch,
    planes: Planes,
    residuals: Planes,
    pixels: Sequence[Tensor],
    halo: int,
) -> Iterator[tuple[int, tuple[int, Tensor]]]:
    """Cut the pictures into strips, and yield each group's count of quads and its table.

    The planes are at full size. A group has about MOST_QUADS.
    """
    # These have a number for each picture,
    blocks = -(-decoded.sizes // scales.BLOCK)
    height, width = (BLOCK_QUADS * blocks).T
    kept_rows = np.maximum(MOST_QUADS // width, 2 * halo + 1)
    counts = -(-height // kept_rows)
    # and these for each strip.
    picture = np.arange(len(counts)).repeat(counts)
    number_in_picture = np.arange(len(picture)) - starts_of(counts)[picture]
    kept_from = number_in_picture * kept_rows[picture]
    kept_to = np.minimum(kept_from + kept_rows[picture], height[picture])
    top = np.maximum(kept_from - halo, 0)
    bottom = np.minimum(kept_to + halo, height[picture])
    quads = (bottom - top) * width[picture]
    of_pictures = _picture_columns(decoded, planes, residuals, pixels)
    groups = starts_of(quads) // MOST_QUADS
    group_starts = np.flatnonzero(np.diff(groups)) + 1
    for group in np.split(np.arange(len(quads)), group_starts):
        strips = (
            (bottom - top)[group],
            width[picture[group]],
            starts_of(quads[group]),
            top[group],
            kept_from[group],
            kept_to[group],
        )
        yield int(quads[group].sum()), rectangles.table(*strips, of_pictures[picture[group]])
