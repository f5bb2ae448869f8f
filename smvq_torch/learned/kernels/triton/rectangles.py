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
from smvq_torch.learned.kernels.triton.batch import Planes
from smvq_torch.learned.scales import COLOUR

WARPS = 4
_PLACES = 2048 if INTERPRETED else 128  # for a program. The interpreter pays for each operation, whatever its size.
HEIGHT, WIDTH, OWN = map(tl.constexpr, range(1, 4))


@gpu_helper
def places(table: Pointer, rows: Tile, columns: Tile, PLACES: tl.constexpr) -> tuple[Pointer, Tile, Tile, Tile, Tile]:
    """The row; then as columns each place's number, y and x, and which exist. The others repeat the last."""
    row, tile = owner(table, rows, columns)
    width = fetch(row + WIDTH)
    wanted = tile.to(tl.int32) * PLACES + tl.arange(0, PLACES)[:, None]
    place = tl.minimum(wanted, fetch(row + HEIGHT) * width - 1)
    y = place // width
    return row, place, y, place - y * width, wanted == place


@gpu_helper
def address(column: Pointer, DTYPE: tl.constexpr) -> Pointer:
    return tl.load(column).to(tl.pointer_type(DTYPE))


class SampleTables(NamedTuple):
    """As int32."""

    log2: Tensor
    colour: Tensor


class Rectangles:
    """Launches kernels that take a table, its shape, any further arguments, and PLACES."""

    def __init__(self, queue: DeviceQueue) -> None:
        constants = log2_table(), COLOUR
        self.queue = queue
        self.tables = SampleTables(*(queue.upload(array.astype(np.int32)) for array in constants))

    def table(self, *columns: np.ndarray) -> tuple[int, Tensor]:
        """From its columns, the height first. Returns its number of tiles too."""
        numbers = np.column_stack([np.zeros(len(columns[0]), np.int64), *columns])
        counts = -(-numbers[:, HEIGHT.value] * numbers[:, WIDTH.value] // _PLACES)
        numbers[:, 0] = counts.cumsum() - counts
        return int(counts.sum()), self.queue.upload(numbers)

    def launch_on(self, kernel: Any, programs: int, table: Tensor, *arguments: object, **constants: object) -> None:
        self.queue.launch(
            kernel, programs, table, *table.shape, *arguments, PLACES=_PLACES, num_warps=WARPS, **constants
        )

    def launch(self, kernel: Any, targets: Planes, columns: Sequence[np.ndarray], *arguments: object) -> None:
        """A rectangle for each target. Its own columns are the target's address, and then these."""
        if len(targets.table):
            self.launch_on(kernel, *self.table(targets.sizes, targets.addresses, *columns), *arguments)


rectangles_on = cached(Rectangles)
