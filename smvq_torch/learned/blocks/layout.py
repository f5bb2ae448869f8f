"""A picture's plan, spelled out for the areas and units of each plane."""

import numpy as np

from smvq_torch.learned.blocks.constants import AREA_SIDE, AREA_UNITS, EMPHASIS_BITS, NOT_PLAIN, OUTSIDE, UNIT
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.lattice import MAX_STEP, MIN_STEP
from smvq_torch.learned.layout import _THIRD_BITS, _THIRDS, _plain_blocks
from smvq_torch.learned.plan import STEP_MAP_ZERO, Plan
from smvq_torch.waves.schedule import Grid, grid_of


def area_grid(plan: Plan, plane: int) -> Grid:
    return grid_of(plan.size, AREA_SIDE << plan.shrinks[plane > 0])


def unit_grid(plan: Plan, plane: int) -> Grid:
    """The units that hold some of the picture."""
    return grid_of(plan.size, UNIT << plan.shrinks[plane > 0])


def area_steps(model: BlockModel, plan: Plan, plane: int) -> np.ndarray:
    """int32 (rows, columns): each area's step. An area of a smaller plane takes the mean of the step map under it."""
    (rows, columns), shrink = area_grid(plan, plane), plan.shrinks[plane > 0]
    numbers = np.full((rows, columns), STEP_MAP_ZERO)
    if plan.step_map is not None:
        side = 1 << shrink
        padded = np.pad(plan.step_map, [(0, -length % side) for length in plan.step_map.shape], "edge")
        numbers = (padded.reshape(rows, side, columns, side).sum((1, 3), np.int64) + side**2 // 2) >> 2 * shrink
    octaves, third = np.divmod(numbers, 3)
    steps = plan.plane_step(plane) * _THIRDS[third] << octaves >> _THIRD_BITS + STEP_MAP_ZERO // 3 + shrink
    emphasis = int(model.emphases[0][plan.emphases[plane > 0], 0, 0])
    return np.clip((steps << EMPHASIS_BITS) // emphasis, MIN_STEP, MAX_STEP).astype(np.int32)


def plain_units(plan: Plan, plane: int) -> np.ndarray:
    """int16, for each unit of each area: the sample that fills it, or NOT_PLAIN, or OUTSIDE."""
    rows, columns = unit_grid(plan, plane)
    plain = np.full([AREA_UNITS * count for count in area_grid(plan, plane)], OUTSIDE, np.int16)
    plain[:rows, :columns] = NOT_PLAIN if plan.plain is None else _plain_blocks(plan, plane, plan.shrinks[plane > 0])
    return plain
