"""Which indices the prior looks at, and the order in which a grid is coded.

. . x . .
. x x x .        In a picture, the six neighbours of X. The upper right one makes wavefronts of slope 2.
x x X
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

Offsets = tuple[tuple[int, int, int], ...]  # frames later, rows down and columns across
Shape = tuple[int, int, int]  # frames, rows and columns

IN_PICTURE: Offsets = ((0, -1, 0), (0, 0, -1), (0, -1, -1), (0, -1, 1), (0, -2, 0), (0, 0, -2))
# The nearest four, the 3×3 around the same place in the last frame, and that place in the seven frames before.
IN_VIDEO: Offsets = (
    *IN_PICTURE[:4],
    *((-1, down, across) for down in (0, -1, 1) for across in (0, -1, 1)),
    *((-back, 0, 0) for back in range(2, 9)),
)
MARGIN = 2  # no neighbour is more rows or columns away


def frames_back(offsets: Offsets) -> int:
    """Return how many frames back the earliest neighbour lies."""
    return -min(frame for frame, _, _ in offsets)


def wave_rows(number: int, rows: int, columns: int) -> tuple[int, int]:
    """Return the first row of a wave, and the one after its last. Index (i, j) of a frame is in its wave 2 i + j."""
    top = max((number - columns) // 2 + 1, 0)
    bottom = min(number // 2 + 1, rows)
    return top, bottom


class Grids:
    """A batch of equal grids (n, frames, rows, columns), with a margin of missing indices, as one flat tensor.

    A *place* is a position in that tensor. The network also gets a *position*: an index's row and column, each limited
    to `side` - 1, counted on from `first_position`.
    """

    def __init__(self, indices: Tensor, offsets: Offsets, missing: int, side: int, first_position: int = 0) -> None:
        self.shape = indices.shape
        self.side = side
        self.first_position = first_position
        self.back = frames_back(offsets)
        margins = MARGIN, MARGIN, MARGIN, MARGIN, self.back, 0  # left, right, top, bottom, before and after
        self.padded = F.pad(indices, margins, value=missing).contiguous()
        self.flat = self.padded.view(-1)
        self.height, self.width = self.padded.shape[2:]
        # In tensors, since `torch.jit.trace` would record a list of steps as a constant, for this size alone.
        frame, row, column = torch.tensor(offsets, device=indices.device).unbind(1)
        self.steps = (frame * self.height + row) * self.width + column  # from a place to those of its neighbours

    def indices(self) -> Tensor:
        """Return the grids without their margin."""
        return self.padded[:, self.back :, MARGIN:-MARGIN, MARGIN:-MARGIN]

    def places(self, numbers: Tensor) -> Tensor:
        """Return the places of the indices that have these numbers in raster order."""
        _, frames, rows, columns = self.shape
        column = numbers % columns
        row = numbers // columns % rows
        frame = numbers // (columns * rows)  # counted through the whole batch
        grid = frame // frames
        padded_frame = frame + self.back * (grid + 1)  # each grid starts with frames of margin
        return (padded_frame * self.height + row + MARGIN) * self.width + column + MARGIN

    def inputs(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the network reads at these places: the neighbours (k, K) and the position (k,)."""
        row = (places // self.width % self.height - MARGIN).clamp_max(self.side - 1)
        column = (places % self.width - MARGIN).clamp_max(self.side - 1)
        neighbours = self.flat[places[:, None] + self.steps].long()
        position = self.first_position + row * self.side + column
        return neighbours, position

    def waves(self) -> Iterator[Tensor]:
        """Yield each wave's numbers in raster order, (n, k), from the top down."""
        count, frames, rows, columns = self.shape
        starts = frames * rows * columns * torch.arange(count, device=self.flat.device)[:, None]
        for frame in range(frames):
            for number in range(2 * rows + columns - 2):
                top, bottom = wave_rows(number, rows, columns)
                if top < bottom:
                    row = torch.arange(top, bottom, device=self.flat.device)
                    column = number - 2 * row
                    yield starts + (frame * rows + row) * columns + column
