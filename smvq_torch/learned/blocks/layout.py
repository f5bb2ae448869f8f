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
    """Return the rows and columns of the units that hold some of the picture."""
    return grid_of(plan.size, UNIT << plan.downscales[plane > 0])


def superblock_starts(rows: int, columns: int, lanes: int) -> np.ndarray:
    """Return the wave in which each row of superblocks starts: two behind the row above, and once its lane is free."""
    waves_per_turn = max(columns, 2 * lanes)
    turn, lane = np.divmod(np.arange(rows), lanes)
    return turn * waves_per_turn + 2 * lane


def _downscaled_map(aq_map: np.ndarray, downscale: int, grid: Grid) -> np.ndarray:
    """Return the rounded means of squares of the map's cells. The map's edges are repeated to fill the grid."""
    if not downscale:
        return aq_map
    side = 1 << downscale
    rows, columns = grid
    padded = aq_map.take(np.arange(side * rows), axis=0, mode="clip")
    padded = padded.take(np.arange(side * columns), axis=1, mode="clip")
    sums = padded.reshape(rows, side, columns, side).sum((1, 3), np.int64)
    return (sums + side**2 // 2) >> 2 * downscale


def superblock_steps(model: BlockModel, plan: Plan, plane: int) -> np.ndarray:
    """Return each superblock's step, as int32 (rows, columns).

    A superblock of a smaller plane takes the mean of the AQ map under it.
    """
    grid = superblock_grid(plan, plane)
    downscale = plan.downscales[plane > 0]
    strength = plan.weighting_strengths[plane > 0]
    first_weight = int(model.weighting_strengths[0][strength, 0, 0])  # of frequency 0
    step = plan.plane_step(plane)
    if plan.aq_map is None:
        weighted = ((step >> downscale) << FREQUENCY_WEIGHT_BITS) // first_weight
        return np.full(grid, min(max(weighted, MIN_STEP), MAX_STEP), np.int32)
    by_number = (mapped_steps(step, _MAP_NUMBERS, downscale) << FREQUENCY_WEIGHT_BITS) // first_weight
    by_number = by_number.clip(MIN_STEP, MAX_STEP).astype(np.int32)
    return by_number[_downscaled_map(plan.aq_map, downscale, grid)]


def flat_units(plan: Plan, plane: int) -> np.ndarray:
    """Return an int16 for each unit of each superblock: the sample that fills it, or NOT_FLAT, or OUTSIDE."""
    rows, columns = unit_grid(plan, plane)
    in_whole_superblocks = rows + -rows % SUPERBLOCK_UNITS, columns + -columns % SUPERBLOCK_UNITS
    flat = np.full(in_whole_superblocks, OUTSIDE, np.int16)
    flat[:rows, :columns] = NOT_FLAT if plan.flat is None else flat_blocks(plan, plane, plan.downscales[plane > 0])
    return flat
