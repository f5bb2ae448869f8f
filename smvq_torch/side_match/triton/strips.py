"""Cuts a schedule into strips of rows, each of which one program walks.

A *region* is a plane, or one triangle of it under the diagonal layout, turned so that a block waits only for earlier
waves of its own row and of the row before. Row r holds, at wave w, the block in column
`first_column + shear * r + direction * w`.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import tiles
from smvq_torch.side_match.schedule import Grid, Schedule

_SLOPES = {"raster": 1, "slope2": 2}


class Region(NamedTuple):
    origin: int  # where row 0 starts among the schedule's raster slots
    row_stride: int
    rows: int
    columns: int
    first_column: int
    shear: int
    direction: int
    kind: int  # as in `Schedule.kind`


class Strip(NamedTuple):
    """A row of the table is a region and then a strip."""

    number: int  # within its region
    first_wave: int
    end_wave: int


def _regions(layout: str, origin: int, grid: Grid) -> list[Region]:
    rows, columns = grid
    if layout in _SLOPES:
        return [Region(origin, columns, rows, columns, 0, -_SLOPES[layout], 1, 0)]
    lower = Region(origin, columns, rows, columns, 0, 1, -1, 0)
    rows = min(rows, columns)
    upper = Region(origin + (rows - 1) * columns, -columns, rows, columns, rows - 1, -1, 1, 1)
    return [lower, upper]


def _strip(region: Region, number: int, strip_rows: int) -> Strip:
    rows = number * strip_rows, min((number + 1) * strip_rows, region.rows) - 1
    corners = [(row, column) for row in rows for column in (0, region.columns - 1)]
    waves = [(column - region.first_column - region.shear * row) * region.direction for row, column in corners]
    return Strip(number, max(min(waves), 0), max(waves) + 1)


@cached
def strips_of(schedule: Schedule, queue: DeviceQueue, strip_rows: int, waves: int) -> tuple[Tensor, int]:
    """The int64 table of strips, and how many launches walk them. Each strip runs a launch behind the one before."""
    table = []
    origin = 0
    launches = 0
    for grid in schedule.grids:
        for region in _regions(schedule.layout, origin, grid):
            for number in range(tiles(region.rows, strip_rows)):
                strip = _strip(region, number, strip_rows)
                table.append((*region, *strip))
                launches = max(launches, number + tiles(strip.end_wave, waves))
        origin += grid[0] * grid[1]
    return queue.upload(np.array(table, np.int64)), launches
