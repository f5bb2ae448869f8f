"""A batch's plans, spelled out for each block. Every backend takes these arrays as they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.lattice import COLOUR, MAX_STEP, MIN_STEP
from smvq_torch.learned.plan import PLAIN_CELL, STEP_CELL, STEP_MAP_ZERO, Plan
from smvq_torch.learned.scales import (
    GAIN_ACTIVATION,
    GREY,
    LEVEL_ACTIVATION,
    ONE,
    REFERENCE_STEP,
    TO_SAMPLE_SHIFT,
    rounded,
)
from smvq_torch.learned.slots import (
    BLOCK,
    CHROMA_STEP_CHANNEL,
    CODED_CHANNEL,
    EMPHASIS_CHANNEL,
    GAIN_CHANNEL,
    INSIDE_CHANNEL,
    RESIDUAL_CHANNEL,
    SHRINK_CHANNEL,
    STEP_CHANNEL,
)
from smvq_torch.waves.schedule import Grid, Schedule, grid_of, schedule_for

NOT_PLAIN = -32768
_THIRDS, _THIRD_BITS = np.array([256, 323, 406]), 8  # 2 ** (k / 3)


class Settings(NamedTuple):
    """By slot."""

    steps: np.ndarray  # int32
    plain: np.ndarray  # int16: the sample that fills a plain block, or NOT_PLAIN
    shrinks: np.ndarray  # uint8
    emphases: np.ndarray  # uint8


def _by_block(cells: np.ndarray, cell: int, grid: Grid, block: int) -> np.ndarray:
    """The value of the cell in which each block starts."""
    rows, columns = (np.arange(count) * block // cell for count in grid)
    return cells[rows[:, None], columns]


def block_steps(plan: Plan, plane: int, shrink: int) -> np.ndarray:
    """int32 (rows, columns): the steps of a plane's blocks, were it halved `shrink` times."""
    grid, step = grid_of(plan.size, BLOCK << shrink), plan.plane_step(plane)
    if plan.step_map is None:
        return np.full(grid, max(step >> shrink, MIN_STEP), np.int32)
    octaves, third = np.divmod(_by_block(plan.step_map, STEP_CELL, grid, BLOCK << shrink).astype(np.int64), 3)
    steps = step * _THIRDS[third] << octaves >> _THIRD_BITS + STEP_MAP_ZERO // 3 + shrink
    return np.clip(steps, MIN_STEP, MAX_STEP).astype(np.int32)


def _plain_blocks(plan: Plan, plane: int, shrink: int) -> np.ndarray:
    """A block is plain if all the cells that it touches have one colour."""
    assert plan.plain is not None
    colours, cells = plan.plain
    samples = rounded(
        (np.resize(colours.T, (3, len(colours))).T.astype(np.int64) - GREY) @ COLOUR[plane], TO_SAMPLE_SHIFT
    )
    block = BLOCK << shrink
    grid = grid_of(plan.size, block)
    numbers = _by_block(cells, PLAIN_CELL, grid, block)
    if block > PLAIN_CELL:
        quads = np.pad(cells, [(0, side % 2) for side in cells.shape], "edge").reshape(grid[0], 2, grid[1], 2)
        numbers = numbers * (quads == numbers[:, None, :, None]).all((1, 3))
    return np.append(NOT_PLAIN, samples)[numbers]


class Layout:
    """Pictures with the same number of planes. Luma has one schedule, and the chroma planes share another."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.plans, self.planes = plans, plans[0].planes
        self.schedules = [
            # The upper-right neighbour needs a wavefront of slope 2.
            schedule_for("slope2-all", tuple(grid_of(plan.size, BLOCK << plan.shrinks[kind]) for plan in plans))
            for kind in range(min(self.planes, 2))
        ]

    def schedule(self, plane: int) -> Schedule:
        return self.schedules[plane > 0]

    def settings(self, plane: int) -> Settings:
        schedule, kind = self.schedule(plane), plane > 0
        shrinks = np.array([plan.shrinks[kind] for plan in self.plans], np.uint8)
        emphases = np.array([plan.emphases[kind] for plan in self.plans], np.uint8)
        steps, plain = np.empty(schedule.size, np.int32), np.full(schedule.size, NOT_PLAIN, np.int16)
        for plan, slot_at in zip(self.plans, schedule.slot_at, strict=True):
            steps[slot_at] = block_steps(plan, plane, plan.shrinks[kind])
            if plan.plain is not None:
                plain[slot_at] = _plain_blocks(plan, plane, plan.shrinks[kind])
        return Settings(steps, plain, shrinks[schedule.plane], emphases[schedule.plane])

    def owners(self, plane: int) -> np.ndarray:
        """int32, by slot: each block's rANS code, counted over the whole batch."""
        schedule, first = self.schedule(plane), 0
        owners = np.empty(schedule.size, np.int32)
        for plan, slot_at in zip(self.plans, schedule.slot_at, strict=True):
            lane = plane * plan.lanes + np.arange(len(slot_at))[:, None] % plan.lanes
            owners[slot_at] = first + lane * (plan.lanes > 1)
            first += plan.code_count
        return owners

    def code_slots(self) -> list[list[np.ndarray]]:
        """For each rANS code, and for each plane, the slots that it holds."""
        count, by_plane = sum(plan.code_count for plan in self.plans), []
        for owners in map(self.owners, range(self.planes)):
            order = np.argsort(owners.astype(np.min_scalar_type(count)), kind="stable").astype(np.int32)
            by_plane.append(np.split(order, np.bincount(owners, minlength=count).cumsum()[:-1]))
        return [list(slots) for slots in zip(*by_plane, strict=True)]


def filter_facts(plan: Plan, gains: Sequence[np.ndarray], channels: int) -> np.ndarray:
    """int16 (rows, columns, channels): those of the filter's inputs that hold for a whole 8×8 block of pixels.

    `gains` has each plane's, by its own rows and columns.
    """
    grid, log2 = grid_of(plan.size, BLOCK), log2_table()
    facts = np.zeros((*grid, channels), np.int16)
    for plane, own in enumerate(gains):
        gain = _by_block(own, BLOCK << plan.shrinks[plane > 0], grid, BLOCK).astype(np.int16)
        facts[..., GAIN_CHANNEL + plane] = GAIN_ACTIVATION * gain
        facts[..., CODED_CHANNEL + plane] = ONE * (gain > 0)
    facts[..., STEP_CHANNEL] = log2[block_steps(plan, 0, 0)] - log2[REFERENCE_STEP]
    facts[..., INSIDE_CHANNEL] = ONE
    if channels > RESIDUAL_CHANNEL:
        facts[..., SHRINK_CHANNEL] = LEVEL_ACTIVATION * plan.shrinks[0]
        facts[..., EMPHASIS_CHANNEL] = LEVEL_ACTIVATION * plan.emphases[0]
    if channels > RESIDUAL_CHANNEL and plan.planes > 1:
        facts[..., SHRINK_CHANNEL + 1] = LEVEL_ACTIVATION * plan.shrinks[1]
        facts[..., CHROMA_STEP_CHANNEL] = log2[plan.plane_step(1)] - log2[plan.step]
    return facts
