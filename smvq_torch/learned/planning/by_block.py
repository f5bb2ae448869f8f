"""What a plan says about each 8×8 block of a plane: its step, and whether it is flat."""

import numpy as np

from smvq_torch.learned.plan import AQ_CELL, AQ_MAP_ZERO, FLAT_CELL, Plan
from smvq_torch.learned.scales import BLOCK, COLOUR, GREY, MAX_STEP, MIN_STEP, TO_SAMPLE_SHIFT, rounded
from smvq_torch.side_match.schedule import Grid, grid_of

NOT_FLAT = -32768
THIRD_BITS = 8
THIRDS = np.array([256, 323, 406])  # 2 ** (k / 3), in units of 2**-THIRD_BITS


def by_block(cells: np.ndarray, cell: int, grid: Grid, block: int) -> np.ndarray:
    """Return the value of the cell in which each block starts. `cell` and `block` are their sides."""
    rows = np.arange(grid[0]) * block // cell
    columns = np.arange(grid[1]) * block // cell
    return cells[rows[:, None], columns]


def mapped_steps(step: int, numbers: np.ndarray | int, downscale: int) -> np.ndarray:
    """Scale a step by these int64 numbers of the AQ map, for a plane that is halved `downscale` times."""
    octaves, third = divmod(numbers, 3)
    shift = THIRD_BITS + AQ_MAP_ZERO // 3 + downscale
    return ((step * THIRDS[third]) << octaves) >> shift


def block_steps(plan: Plan, plane: int, downscale: int) -> np.ndarray:
    """Return the steps of a plane's blocks, were it halved `downscale` times, as int32 (rows, columns)."""
    grid = grid_of(plan.size, BLOCK << downscale)
    step = plan.plane_step(plane)
    if plan.aq_map is None:
        return np.full(grid, max(step >> downscale, MIN_STEP), np.int32)
    numbers = by_block(plan.aq_map, AQ_CELL, grid, BLOCK << downscale)
    steps = mapped_steps(step, numbers.astype(np.int64), downscale)
    return np.clip(steps, MIN_STEP, MAX_STEP).astype(np.int32)


def flat_blocks(plan: Plan, plane: int, downscale: int) -> np.ndarray:
    """Return the sample that fills each block, or NOT_FLAT unless all the cells that it touches have one colour."""
    assert plan.flat is not None
    colours, cells = plan.flat
    rgb = np.resize(colours.T, (3, len(colours))).T  # grey becomes three equal channels
    samples = rounded((rgb.astype(np.int64) - GREY) @ COLOUR[plane], TO_SAMPLE_SHIFT)
    block = BLOCK << downscale
    grid = grid_of(plan.size, block)
    numbers = by_block(cells, FLAT_CELL, grid, block)
    if block > FLAT_CELL:  # a block covers 2×2 cells
        padded = np.pad(cells, [(0, side % 2) for side in cells.shape], "edge")
        quads = padded.reshape(grid[0], 2, grid[1], 2)
        has_one_colour = (quads == numbers[:, None, :, None]).all((1, 3))
        numbers = numbers * has_one_colour
    return np.append(NOT_FLAT, samples)[numbers]
