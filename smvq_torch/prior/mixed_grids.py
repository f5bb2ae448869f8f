"""Grids of any sizes as one flat tensor, for training on them together and for decoding them in shared waves."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.prior.context import MARGIN, Grids, Offsets, frames_back


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes


class MixedGrids:
    """What `Grids` is to one batch of equal grids, this is to several batches (n, frames, rows, columns).

    Indices are numbered in raster order, grid after grid.
    """

    def __init__(
        self, batches: Sequence[Tensor], offsets: Offsets, missing: int, side: int, first_position: int = 0
    ) -> None:
        self.side = side
        self.first_position = first_position
        self.back = frames_back(offsets)
        self.flat = torch.cat([Grids(batch, offsets, missing, side).flat for batch in batches])
        self.offsets = torch.tensor(offsets, device=self.flat.device).T
        counts = [len(batch) for batch in batches]
        self.shapes = np.repeat(np.array([batch.shape[1:] for batch in batches], np.int64), counts, 0)
        self.sizes = self.shapes.prod(1)
        self.count = int(self.sizes.sum())
        self.first_numbers = _starts(self.sizes)
        padded_shapes = self.shapes + np.array([self.back, 2 * MARGIN, 2 * MARGIN])
        # For each grid, on the device.
        self._shapes = upload(self.shapes, self.flat.device)
        self._padded_shapes = upload(padded_shapes, self.flat.device)
        self._first_numbers = upload(self.first_numbers, self.flat.device)
        self._first_places = upload(_starts(padded_shapes.prod(1)), self.flat.device)

    def places(self, numbers: Tensor) -> Tensor:
        """Return the places in `flat` of the indices that have these numbers."""
        grid = torch.searchsorted(self._first_numbers, numbers.contiguous(), right=True) - 1
        within = numbers - self._first_numbers[grid]
        _, rows, columns = self._shapes[grid].unbind(1)
        _, height, width = self._padded_shapes[grid].unbind(1)
        frame = within // (rows * columns) + self.back
        row = within // columns % rows + MARGIN
        column = within % columns + MARGIN
        return self._first_places[grid] + (frame * height + row) * width + column

    def inputs(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the network reads at these places: the neighbours (k, K) and the position (k,)."""
        grid = torch.searchsorted(self._first_places, places, right=True) - 1
        within = places - self._first_places[grid]
        _, height, width = self._padded_shapes[grid].unbind(1)
        later, down, across = self.offsets
        steps = (later * height[:, None] + down) * width[:, None] + across
        row = (within // width % height - MARGIN).clamp_max(self.side - 1)
        column = (within % width - MARGIN).clamp_max(self.side - 1)
        return self.flat[places[:, None] + steps].long(), self.first_position + row * self.side + column

    def waves(self) -> Iterator[tuple[Tensor, np.ndarray]]:
        """Yield each wave's numbers, grid by grid and from the top down, and how many of them each grid has."""
        frames, rows, columns = self.shapes.T
        for frame in range(frames.max()):
            has_frame = frame < frames
            for number in range((2 * rows + columns - 2)[has_frame].max()):
                top = np.maximum((number - columns) // 2 + 1, 0)
                counts = np.maximum(np.minimum(number // 2 + 1, rows) - top, 0) * has_frame
                grid = np.repeat(np.arange(len(counts)), counts)
                row = np.arange(len(grid)) + (top - _starts(counts))[grid]
                numbers = self.first_numbers[grid] + (frame * rows[grid] + row) * columns[grid] + number - 2 * row
                if len(numbers):
                    yield upload(numbers, self.flat.device), counts

    def indices(self) -> list[Tensor]:
        """Return the grids without their margins."""
        padded_shapes = (self.shapes + np.array([self.back, 2 * MARGIN, 2 * MARGIN])).tolist()
        parts = self.flat.split([frames * height * width for frames, height, width in padded_shapes])
        padded = (part.view(shape) for part, shape in zip(parts, padded_shapes, strict=True))
        return [grid[self.back :, MARGIN:-MARGIN, MARGIN:-MARGIN] for grid in padded]
