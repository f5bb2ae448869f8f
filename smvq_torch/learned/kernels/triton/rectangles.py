"""One launch over many rectangles of any sizes, through a table with a row for each.

row 0 | first tile | height | width | the kernel's own columns ... |     A program owns a tile: a run of PLACES
row 1 | first tile | height | width |                              |     places of one rectangle, in raster order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import INTERPRETED, Pointer, Tile, gpu_helper, owner
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.learned.kernels.triton.arithmetic import fetch
from smvq_torch.learned.kernels.triton.batch import Planes, starts_of
from smvq_torch.learned.scales import COLOUR

WARPS = 4
_PLACES = 2048 if INTERPRETED else 128  # for a program. The interpreter pays for each operation, whatever its size.
HEIGHT, WIDTH, OWN = map(tl.constexpr, range(1, 4))  # columns of the table. OWN is the first of the kernel's own.


@gpu_helper
def places(table: Pointer, rows: Tile, columns: Tile, PLACES: tl.constexpr) -> tuple[Pointer, Tile, Tile, Tile, Tile]:
    """Return this program's row of the table, and its places' numbers, y, x and whether they exist.

    The last four have the shape (PLACES, 1). A place that does not exist repeats the rectangle's last.
    """
    row, tile = owner(table, rows, columns)
    width = fetch(row + WIDTH)
    wanted = tile.to(tl.int32) * PLACES + tl.arange(0, PLACES)[:, None]
    place = tl.minimum(wanted, fetch(row + HEIGHT) * width - 1)
    y = place // width
    return row, place, y, place - y * width, wanted == place


@gpu_helper
def address(column: Pointer, DTYPE: tl.constexpr) -> Pointer:
    """Load an address from a table, as a pointer to DTYPE."""
    return tl.load(column).to(tl.pointer_type(DTYPE))


class SampleTables(NamedTuple):
    """`log2_table` and COLOUR on the device, as int32."""

    log2: Tensor
    colour: Tensor


class Rectangles:
    """Launches kernels that take a table, its shape, any further arguments, and PLACES."""

    def __init__(self, queue: DeviceQueue) -> None:
        self.queue = queue
        self.tables = SampleTables(
            log2=queue.upload(log2_table().astype(np.int32)), colour=queue.upload(COLOUR.astype(np.int32))
        )

    def table(self, *columns: np.ndarray) -> tuple[int, Tensor]:
        """Upload a table with these columns, from the height on. Returns its number of tiles, and the table."""
        numbers = np.column_stack([np.zeros(len(columns[0]), np.int64), *columns])
        areas = numbers[:, HEIGHT.value] * numbers[:, WIDTH.value]
        tiles = -(-areas // _PLACES)
        numbers[:, 0] = starts_of(tiles)
        return int(tiles.sum()), self.queue.upload(numbers)

    def launch_on(self, kernel: Any, programs: int, table: Tensor, *arguments: object, **constants: object) -> None:
        self.queue.launch(
            kernel, programs, table, *table.shape, *arguments, PLACES=_PLACES, num_warps=WARPS, **constants
        )

    def launch(self, kernel: Any, targets: Planes, columns: Sequence[np.ndarray], *arguments: object) -> None:
        """Launch a kernel with a rectangle for each target. Its own columns are the target's address, then these."""
        if len(targets.table):
            programs, table = self.table(targets.sizes, targets.addresses, *columns)
            self.launch_on(kernel, programs, table, *arguments)


rectangles_on = cached(Rectangles)
