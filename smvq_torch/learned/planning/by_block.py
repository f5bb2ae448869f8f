"""What a plan says about each 8×8 block of a plane: its step, and whether it is flat."""

import numpy as np

from smvq_torch.learned.plan import AQ_CELL, AQ_MAP_ZERO, FLAT_CELL, Plan
from smvq_torch.learned.scales import BLOCK, COLOUR, GREY, MAX_STEP, MIN_STEP, TO_SAMPLE_SHIFT, rounded
from smvq_torch.side_match.schedule import Grid, grid_of

NOT_FLAT = -32768
THIRDS, THIRD_BITS = np.array([256, 323, 406]), 8  # 2 ** (k / 3)


def by_block(cells: np.ndarray, cell: int, grid: Grid, block: int) -> np.ndarray:
    """The value of the cell in which each block starts."""
    rows, columns = (np.arange(count) * block // cell for count in grid)
    return cells[rows[:, None], columns]


def mapped_steps(step: int, numbers: np.ndarray | int, downscale: int) -> np.ndarray:
    """What these numbers of the AQ map, as int64, make of a step in a plane that is halved `downscale` times."""
    octaves, third = divmod(numbers, 3)
    return step * THIRDS[third] << octaves >> THIRD_BITS + AQ_MAP_ZERO // 3 + downscale


def block_steps(plan: Plan, plane: int, downscale: int) -> np.ndarray:
    """int32 (rows, columns): the steps of a plane's blocks, were it halved `downscale` times."""
    grid = grid_of(plan.size, BLOCK << downscale)
    step = plan.plane_step(plane)
    if plan.aq_map is None:
        return np.full(grid, max(step >> downscale, MIN_STEP), np.int32)
    steps = mapped_steps(step, by_block(plan.aq_map, AQ_CELL, grid, BLOCK << downscale).astype(np.int64), downscale)
    return np.clip(steps, MIN_STEP, MAX_STEP).astype(np.int32)


def flat_blocks(plan: Plan, plane: int, downscale: int) -> np.ndarray:
    """A block is flat if all the cells that it touches have one colour."""
    assert plan.flat is not None
    colours, cells = plan.flat
    samples = rounded(
        (np.resize(colours.T, (3, len(colours))).T.astype(np.int64) - GREY) @ COLOUR[plane], TO_SAMPLE_SHIFT
    )
    block = BLOCK << downscale
    grid = grid_of(plan.size, block)
    numbers = by_block(cells, FLAT_CELL, grid, block)
    if block > FLAT_CELL:
        quads = np.pad(cells, [(0, side % 2) for side in cells.shape], "edge").reshape(grid[0], 2, grid[1], 2)
        numbers = numbers * (quads == numbers[:, None, :, None]).all((1, 3))
    return np.append(NOT_FLAT, samples)[numbers]
