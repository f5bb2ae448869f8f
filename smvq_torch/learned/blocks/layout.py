"""A picture's plan, spelled out for the areas and units of each plane."""

import numpy as np

from smvq_torch.learned.blocks.constants import AREA_SIDE, AREA_UNITS, EMPHASIS_BITS, OUTSIDE, UNIT
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.planning.by_block import NOT_FLAT, flat_blocks, mapped_steps
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.learned.scales import MAX_STEP, MIN_STEP
from smvq_torch.waves.schedule import Grid, grid_of


def area_grid(plan: Plan, plane: int) -> Grid:
    return grid_of(plan.size, AREA_SIDE << plan.shrinks[plane > 0])


def unit_grid(plan: Plan, plane: int) -> Grid:
    """The units that hold some of the picture."""
    return grid_of(plan.size, UNIT << plan.shrinks[plane > 0])


def area_steps(model: BlockModel, plan: Plan, plane: int) -> np.ndarray:
    """int32 (rows, columns): each area's step. An area of a smaller plane takes the mean of the step map under it."""
    (rows, columns), shrink = area_grid(plan, plane), plan.shrinks[plane > 0]
    step, emphasis = plan.plane_step(plane), int(model.emphases[0][plan.emphases[plane > 0], 0, 0])
    if plan.step_map is None:
        step = (step >> shrink << EMPHASIS_BITS) // emphasis
        return np.full((rows, columns), min(max(step, MIN_STEP), MAX_STEP), np.int32)
    side = 1 << shrink
    padded = np.pad(plan.step_map, [(0, -length % side) for length in plan.step_map.shape], "edge")
    numbers = (padded.reshape(rows, side, columns, side).sum((1, 3), np.int64) + side**2 // 2) >> 2 * shrink
    steps = mapped_steps(step, numbers, shrink)
    return np.clip((steps << EMPHASIS_BITS) // emphasis, MIN_STEP, MAX_STEP).astype(np.int32)


def flat_units(plan: Plan, plane: int) -> np.ndarray:
    """int16, for each unit of each area: the sample that fills it, or NOT_FLAT, or OUTSIDE."""
    rows, columns = unit_grid(plan, plane)
    flat = np.full([AREA_UNITS * count for count in area_grid(plan, plane)], OUTSIDE, np.int16)
    flat[:rows, :columns] = NOT_FLAT if plan.flat is None else flat_blocks(plan, plane, plan.shrinks[plane > 0])
    return flat
