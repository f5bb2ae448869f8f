"""One launch over many rectangles of any sizes, through a table with a row for each.

row 0 | first tile | height | width | the kernel's own columns ... |     A program owns a tile: a run of PLACES
row 1 | first tile | height | width |                              |     places of one rectangle, in raster order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.scales import COLOUR, DOUBLING_TAPS, HALVING_TAPS
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.triton.device_queue import DeviceQueue
from smvq_torch.runtime.triton.jit import INTERPRETED, Pointer, Tile, gpu_helper, owner

WARPS = 8
_PLACES = 2048 if INTERPRETED else 128  # for a program. The interpreter pays for each operation, whatever its size.
HEIGHT, WIDTH, OWN = map(tl.constexpr, range(1, 4))
Row = Sequence[int | Tensor]  # from the height on. A tensor stands for its address.


@gpu_helper
def places(table: Pointer, rows: Tile, columns: Tile, PLACES: tl.constexpr) -> tuple[Pointer, Tile, Tile, Tile, Tile]:
    """The row; then as columns each place's number, y and x, and which exist. The others repeat the last."""
    row, tile = owner(table, rows, columns)
    width, wanted = tl.load(row + WIDTH), tile * PLACES + tl.arange(0, PLACES)[:, None]
    place = tl.minimum(wanted, tl.load(row + HEIGHT) * width - 1)
    return row, place, place // width, place % width, wanted == place


@gpu_helper
def address(column: Pointer, DTYPE: tl.constexpr) -> Pointer:
    return tl.load(column).to(tl.pointer_type(DTYPE))


class SampleTables(NamedTuple):
    """The constants of the colour transform and of resampling, as int32."""

    log2: Tensor
    halving: Tensor
    doubling: Tensor
    colour: Tensor


class Rectangles:
    """Launches kernels that take a table, its shape, any further arguments, and PLACES."""

    def __init__(self, queue: DeviceQueue) -> None:
        constants = log2_table(), HALVING_TAPS, DOUBLING_TAPS, COLOUR
        self.queue, self.tables = queue, SampleTables(*(queue.upload(array.astype(np.int32)) for array in constants))

    def table(self, rows: Sequence[Row]) -> tuple[int, Tensor]:
        """With its number of tiles."""
        numbers = np.array(
            [[0, *(v.data_ptr() if isinstance(v, Tensor) else v for v in row)] for row in rows], np.int64
        )
        counts = -(-numbers[:, HEIGHT.value] * numbers[:, WIDTH.value] // _PLACES)
        numbers[:, 0] = counts.cumsum() - counts
        return int(counts.sum()), self.queue.upload(numbers)

    def launch_on(self, kernel: Any, programs: int, table: Tensor, *arguments: object, **constants: object) -> None:
        self.queue.launch(
            kernel, programs, table, *table.shape, *arguments, PLACES=_PLACES, num_warps=WARPS, **constants
        )

    def launch(self, kernel: Any, rows: Sequence[Row], *arguments: object, **constants: object) -> None:
        if rows:
            programs, table = self.table(rows)
            self.launch_on(kernel, programs, table, *arguments, **constants)

    def upload_each(self, arrays: Sequence[np.ndarray]) -> list[Tensor]:
        """As int32, in one copy."""
        together = self.queue.upload(np.concatenate([array.ravel() for array in arrays], dtype=np.int32))
        parts = together.split([array.size for array in arrays])
        return [part.view(array.shape) for part, array in zip(parts, arrays, strict=True)]


rectangles_on = kept(Rectangles)
