"""A batch's plans, spelled out for each block. Every backend takes these arrays as they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.by_block import NOT_FLAT, block_steps, flat_blocks
from smvq_torch.learned.scales import (
    BLOCK,
)
from smvq_torch.side_match.schedule import Schedule, grid_of, schedule_for


class Settings(NamedTuple):
    """By slot."""

    steps: np.ndarray  # int32
    flat: np.ndarray  # int16: the sample that fills a flat block, or NOT_FLAT
    downscales: np.ndarray  # uint8
    weighting_strengths: np.ndarray  # uint8


class Layout:
    """Pictures with the same number of planes. Luma has one schedule, and the chroma planes share another."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.plans, self.planes = plans, plans[0].planes
        self.schedules = [
            # The upper-right neighbour needs a wavefront of slope 2.
            schedule_for("slope2-all", tuple(grid_of(plan.size, BLOCK << plan.downscales[kind]) for plan in plans))
            for kind in range(min(self.planes, 2))
        ]

    def schedule(self, plane: int) -> Schedule:
        return self.schedules[plane > 0]

    def settings(self, plane: int) -> Settings:
        schedule, kind = self.schedule(plane), plane > 0
        downscales = np.array([plan.downscales[kind] for plan in self.plans], np.uint8)
        weighting_strengths = np.array([plan.weighting_strengths[kind] for plan in self.plans], np.uint8)
        steps, flat = np.empty(schedule.size, np.int32), np.full(schedule.size, NOT_FLAT, np.int16)
        for plan, slot_at in zip(self.plans, schedule.slot_at, strict=True):
            steps[slot_at] = block_steps(plan, plane, plan.downscales[kind])
            if plan.flat is not None:
                flat[slot_at] = flat_blocks(plan, plane, plan.downscales[kind])
        return Settings(steps, flat, downscales[schedule.plane], weighting_strengths[schedule.plane])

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
