"""Whole planes: making room for them, repeating their edges, and shrinking luma to guide chroma."""

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.memory import Plane
from smvq_torch.learned.blocks.layout import area_steps, flat_units, unit_grid
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.runtime.numba.jit import kernel

_NO_RESIDUAL = np.zeros((0, 0), np.int16)


@kernel
def repeat_edges(plane: Plane) -> None:
    """Give a coded plane's samples outside the picture a value, which encoder and decoder would not agree on."""
    samples = plane.samples[plane.number]
    for y in range(plane.height):
        samples[y, plane.width :] = samples[y, plane.width - 1]
    for y in range(plane.height, len(samples)):
        for x in range(samples.shape[1]):
            samples[y, x] = samples[plane.height - 1, x]


@kernel
def make_guide(luma: Plane, chroma: Plane) -> None:
    """Chroma's plane 0 becomes the means of squares of luma's samples, and the first of each square of luma's units."""
    shrink, source, target = chroma.shrink - luma.shrink, luma.samples[0], chroma.samples[0]
    side, sums = 1 << shrink, np.empty(max(source.shape[1], target.shape[1] << shrink), np.int32)
    for y in range(len(target)):
        sums[:] = 0
        for down in range(side):
            line = source[min((y << shrink) + down, len(source) - 1)]
            for x in range(len(line)):
                sums[x] += line[x]
        sums[source.shape[1] :] = sums[source.shape[1] - 1]
        for halving in range(shrink):
            for x in range(target.shape[1] << shrink - halving - 1):
                sums[x] = sums[2 * x] + sums[2 * x + 1]
        for x in range(target.shape[1]):
            target[y, x] = (sums[x] + (side * side >> 1)) >> 2 * shrink
    for row in range(chroma.flat.shape[0]):
        luma_row = c.TOP_BORDER + min(row << shrink, luma.flat.shape[0] - 1)
        for column in range(chroma.flat.shape[1]):
            luma_column = c.LEFT_BORDER + min(column << shrink, luma.flat.shape[1] - 1)
            for field in (c.GAIN_TAG, c.MODE_TAG):
                tag = luma.units[0, luma_row, luma_column, field]
                chroma.units[0, c.TOP_BORDER + row, c.LEFT_BORDER + column, field] = tag


def next_plane(model: BlockModel, plan: Plan, coded: list[Plane], keeps_residual: bool = False) -> Plane:
    """The plane that follows those that are coded, with its guides in place. Planes of one size share their arrays."""
    number, kind = len(coded), min(len(coded), 1)
    steps, shrink, emphasis = area_steps(model, plan, number), plan.shrinks[kind], plan.emphases[kind]
    if coded and coded[-1].shrink == shrink:
        last = coded[-1]
        flat = last.flat if plan.flat is None else flat_units(plan, number)
        return Plane(
            last.samples, last.units, steps, flat, _NO_RESIDUAL, number, last.height, last.width, emphasis, shrink
        )
    flat, (height, width) = flat_units(plan, number), unit_grid(plan, number)
    count, (rows, columns) = plan.planes if shrink == plan.shrinks[1] else 1, flat.shape
    samples = np.empty((count, c.UNIT * rows, c.UNIT * columns), np.int16)
    units = np.zeros((count, c.TOP_BORDER + rows, c.LEFT_BORDER + columns, c.UNIT_FIELDS), np.int16)
    residual = np.zeros(samples.shape[1:], np.int16) if keeps_residual and not number else _NO_RESIDUAL
    plane = Plane(samples, units, steps, flat, residual, number, c.UNIT * height, c.UNIT * width, emphasis, shrink)
    if number:
        make_guide(coded[0], plane)
    return plane
