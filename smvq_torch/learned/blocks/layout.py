"""A picture's plan, spelled out for the areas and units of each plane."""

import numpy as np

from smvq_torch.learned.blocks.constants import AREA_SIDE, AREA_UNITS, EMPHASIS_BITS, OUTSIDE, UNIT
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.planning.by_block import NOT_FLAT, flat_blocks, mapped_steps
from smvq_torch.learned.planning.plan import STEP_MAP_LIMIT, Plan
from smvq_torch.learned.scales import MAX_STEP, MIN_STEP
from smvq_torch.waves.schedule import Grid, grid_of

_MAP_NUMBERS = np.arange(STEP_MAP_LIMIT + 1)


def area_grid(plan: Plan, plane: int) -> Grid:
    return grid_of(plan.size, AREA_SIDE << plan.shrinks[plane > 0])


def unit_grid(plan: Plan, plane: int) -> Grid:
    """The units that hold some of the picture."""
    return grid_of(plan.size, UNIT << plan.shrinks[plane > 0])


def area_starts(rows: int, columns: int, lanes: int) -> np.ndarray:
    """The wave in which each row of areas can start: two behind the row above, and once its lane is free."""
    lane_length = max(columns, 2 * lanes)
    return np.arange(rows) // lanes * lane_length + np.arange(rows) % lanes * 2


def _shrunk_map(step_map: np.ndarray, shrink: int, grid: Grid) -> np.ndarray:
    """The means of squares of cells, with the edges repeated."""
    if not shrink:
        return step_map
    side, (rows, columns) = 1 << shrink, grid
    whole = step_map.take(np.arange(side * rows), 0, mode="clip").take(np.arange(side * columns), 1, mode="clip")
    return (whole.reshape(rows, side, columns, side).sum((1, 3), np.int64) + side**2 // 2) >> 2 * shrink


def area_steps(model: BlockModel, plan: Plan, plane: int) -> np.ndarray:
    """int32 (rows, columns): each area's step. An area of a smaller plane takes the mean of the step map under it."""
    (rows, columns), shrink = area_grid(plan, plane), plan.shrinks[plane > 0]
    step, emphasis = plan.plane_step(plane), int(model.emphases[0][plan.emphases[plane > 0], 0, 0])
    steps = np.empty((rows, columns), np.int32)
    if plan.step_map is None:
        steps.fill(min(max((step >> shrink << EMPHASIS_BITS) // emphasis, MIN_STEP), MAX_STEP))
        return steps
    by_number = (mapped_steps(step, _MAP_NUMBERS, shrink) << EMPHASIS_BITS) // emphasis
    steps[:] = np.minimum(np.maximum(by_number, MIN_STEP), MAX_STEP)[
        _shrunk_map(plan.step_map, shrink, (rows, columns))
    ]
    return steps


def flat_units(plan: Plan, plane: int) -> np.ndarray:
    """int16, for each unit of each area: the sample that fills it, or NOT_FLAT, or OUTSIDE."""
    rows, columns = unit_grid(plan, plane)
    flat = np.empty((rows + -rows % AREA_UNITS, columns + -columns % AREA_UNITS), np.int16)
    flat.fill(OUTSIDE)
    flat[:rows, :columns] = NOT_FLAT if plan.flat is None else flat_blocks(plan, plane, plan.shrinks[plane > 0])
    return flat
