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

_SLOPES = {"raster": 1, "slope2": 2}  # how many waves a row runs behind the one before it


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
    """The rows of a region that one program walks. A row of the table holds a `Region`'s fields, and then these."""

    number: int  # within its region
    first_wave: int
    end_wave: int


def _regions(layout: str, origin: int, grid: Grid) -> list[Region]:
    rows, columns = grid
    plane = Region(origin, row_stride=columns, rows=rows, columns=columns, first_column=0, shear=0, direction=1, kind=0)
    if layout in _SLOPES:
        return [plane._replace(shear=-_SLOPES[layout])]
    # Both triangles run away from the diagonal. The upper one starts at the diagonal's last row, and goes up.
    lower = plane._replace(shear=1, direction=-1)
    last = min(rows, columns) - 1
    upper = plane._replace(
        origin=origin + last * columns, row_stride=-columns, rows=last + 1, first_column=last, shear=-1, kind=1
    )
    return [lower, upper]


def _strip(region: Region, number: int, strip_rows: int) -> Strip:
    """Returns a region's strip of this number. Its first and last waves each hold one of its corners."""
    first_row = number * strip_rows
    last_row = min(first_row + strip_rows, region.rows) - 1
    corners = [(row, column) for row in (first_row, last_row) for column in (0, region.columns - 1)]
    waves = [(column - region.first_column - region.shear * row) * region.direction for row, column in corners]
    return Strip(number, first_wave=max(min(waves), 0), end_wave=max(waves) + 1)


@cached
def strips_of(schedule: Schedule, queue: DeviceQueue, strip_rows: int, waves: int) -> tuple[Tensor, int]:
    """Returns the int64 table of strips, and how many launches walk them.

    A launch walks `waves` waves of every strip, and each strip runs one launch behind the strip before it.
    """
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
