"""A picture's plan, spelled out for the superblocks and units of each plane."""

import numpy as np

from smvq_torch.learned.blocks.constants import FREQUENCY_WEIGHT_BITS, OUTSIDE, SUPERBLOCK_SIDE, SUPERBLOCK_UNITS, UNIT
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.plan import AQ_MAP_LIMIT, Plan
from smvq_torch.learned.planning.by_block import NOT_FLAT, flat_blocks, mapped_steps
from smvq_torch.learned.scales import MAX_STEP, MIN_STEP
from smvq_torch.side_match.schedule import Grid, grid_of

_MAP_NUMBERS = np.arange(AQ_MAP_LIMIT + 1)


def superblock_grid(plan: Plan, plane: int) -> Grid:
    return grid_of(plan.size, SUPERBLOCK_SIDE << plan.downscales[plane > 0])


def unit_grid(plan: Plan, plane: int) -> Grid:
    """The units that hold some of the picture."""
    return grid_of(plan.size, UNIT << plan.downscales[plane > 0])


def superblock_starts(rows: int, columns: int, lanes: int) -> np.ndarray:
    """The wave in which each row of superblocks can start: two behind the row above, and once its lane is free."""
    lane_length = max(columns, 2 * lanes)
    return np.arange(rows) // lanes * lane_length + np.arange(rows) % lanes * 2


def _downscaled_map(aq_map: np.ndarray, downscale: int, grid: Grid) -> np.ndarray:
    """The means of squares of cells, with the edges repeated."""
    if not downscale:
        return aq_map
    side = 1 << downscale
    (rows, columns) = grid
    whole = aq_map.take(np.arange(side * rows), 0, mode="clip").take(np.arange(side * columns), 1, mode="clip")
    return (whole.reshape(rows, side, columns, side).sum((1, 3), np.int64) + side**2 // 2) >> 2 * downscale


def superblock_steps(model: BlockModel, plan: Plan, plane: int) -> np.ndarray:
    """int32 (rows, columns): each superblock's step.

    A superblock of a smaller plane takes the mean of the AQ map under it.
    """
    (rows, columns) = superblock_grid(plan, plane)
    downscale = plan.downscales[plane > 0]
    step = plan.plane_step(plane)
    weighting = int(model.weighting_strengths[0][plan.weighting_strengths[plane > 0], 0, 0])
    steps = np.empty((rows, columns), np.int32)
    if plan.aq_map is None:
        steps.fill(min(max((step >> downscale << FREQUENCY_WEIGHT_BITS) // weighting, MIN_STEP), MAX_STEP))
        return steps
    by_number = (mapped_steps(step, _MAP_NUMBERS, downscale) << FREQUENCY_WEIGHT_BITS) // weighting
    steps[:] = np.minimum(np.maximum(by_number, MIN_STEP), MAX_STEP)[
        _downscaled_map(plan.aq_map, downscale, (rows, columns))
    ]
    return steps


def flat_units(plan: Plan, plane: int) -> np.ndarray:
    """int16, for each unit of each superblock: the sample that fills it, or NOT_FLAT, or OUTSIDE."""
    rows, columns = unit_grid(plan, plane)
    flat = np.empty((rows + -rows % SUPERBLOCK_UNITS, columns + -columns % SUPERBLOCK_UNITS), np.int16)
    flat.fill(OUTSIDE)
    flat[:rows, :columns] = NOT_FLAT if plan.flat is None else flat_blocks(plan, plane, plan.downscales[plane > 0])
    return flat
