"""The torch backend. See `kernels.protocol.Backend`."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.published import colour, dct
from smvq_torch.published.kernels.protocol import Coded
from smvq_torch.published.kernels.torch import state_coder
from smvq_torch.published.kernels.torch.state_coder import TorchStateCoder, device_state_function
from smvq_torch.published.states import NEAREST, Search, StateFunction
from smvq_torch.runtime.devices import transfer
from smvq_torch.runtime.devices.backends import CPU_BATCH_PIXELS, GPU_BATCH_PIXELS
from smvq_torch.runtime.devices.transfer import Array, upload
from smvq_torch.runtime.memory.cache import cached
from smvq_torch.runtime.threads.pool import parallel_map
from smvq_torch.waves.blocks import from_blocks, pad_to
from smvq_torch.waves.schedule import Schedule, Size

T = TypeVar("T")
R = TypeVar("R")


@cached
def _raster_slots(schedule: Schedule, device: torch.device) -> Tensor:
    return upload(schedule.raster_slots(), device)


@cached
def _line_places(schedule: Schedule, device: torch.device) -> Tensor:
    """Where each slot's four lines lie among the padded planes, taken as words of four pixels."""
    places, start = np.empty((schedule.size, 4), np.int32 if schedule.size < 1 << 29 else np.int64), 0
    for slot_at in schedule.slot_at:
        places[slot_at] = np.arange(start, start + 4 * slot_at.size).reshape(len(slot_at), 4, -1).swapaxes(1, 2)
        start += 4 * slot_at.size
    return upload(places.ravel(), device)


def _on_host(symbols: Array | None) -> np.ndarray | None:
    return None if symbols is None else transfer.as_array(symbols)


class TorchBackend:
    name = "torch"
    each = staticmethod(parallel_map)

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.batch_pixels = CPU_BATCH_PIXELS if device.type == "cpu" else GPU_BATCH_PIXELS

    def map(self, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], *, few: bool = False) -> list[R]:
        with torch.autocast(self.device.type, enabled=False):
            return function(items)

    def _tensor(self, pixels: Array) -> Tensor:
        return transfer.as_tensor(pixels).to(self.device)

    def to_host(self, index: Array) -> np.ndarray:
        return transfer.as_array(index)

    def adopt(self, pictures: Sequence[Tensor]) -> list[Array]:
        return [pixels.to(self.device) for pixels in pictures]

    def to_rgb(self, pictures: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        return [colour.to_rgb(*planes) for planes in pictures]

    def to_ycbcr(self, rgb: Array) -> list[Array]:
        return [*colour.to_ycbcr(self._tensor(rgb))]

    def split(self, planes: Sequence[Array], schedule: Schedule) -> Tensor:
        words = torch.cat([pad_to(self._tensor(plane), 4).flatten() for plane in planes]).view(torch.int32)
        return words.index_select(0, _line_places(schedule, self.device)).view(torch.uint8).view(-1, 16)

    def gather(self, blocks: Array, slots: np.ndarray) -> Tensor:
        chosen = self._tensor(blocks).index_select(0, upload(slots.ravel(), self.device))
        return chosen.view(len(slots), 16 * slots.shape[1])

    def transform(self, blocks: Array) -> tuple[Array, np.ndarray]:
        pixels = self._tensor(blocks)
        return dct.ac_coefficients(pixels), transfer.download(pixels.sum(1, dtype=torch.int16))

    def paint(
        self,
        words: np.ndarray,
        index: Array,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        slots = _raster_slots(schedule, self.device)
        chosen = upload(self.to_host(index).astype(np.int32), self.device).index_select(0, slots)
        blocks = upload(words, self.device, torch.uint8 if offsets is None else None).index_select(0, chosen)
        if offsets is not None:
            blocks += upload(offsets, self.device).index_select(0, slots)[:, None]
            blocks = (blocks >> dct.FRACTION_BITS).clamp_(0, 255).to(torch.uint8)
        parts = zip(
            blocks.split([rows * columns for rows, columns in schedule.grids]), schedule.grids, sizes, strict=True
        )
        return [from_blocks(part, grid, 4)[:height, :width].contiguous() for part, grid, (height, width) in parts]

    def search_all(self, state_function: StateFunction, blocks: Array) -> np.ndarray:
        return transfer.download(
            device_state_function(state_function, self.device).nearest(self._tensor(blocks)).short()
        ).view(np.uint16)

    def state_coder(
        self,
        state_function: StateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Array | None,
        symbols: Array | None,
    ) -> TorchStateCoder:
        source = None if blocks is None else self._tensor(blocks)
        return TorchStateCoder(
            device_state_function(state_function, self.device), search, schedule, source, _on_host(symbols)
        )

    def exchanging_coder(
        self, state_function: StateFunction, schedule: Schedule, symbols: np.ndarray
    ) -> TorchStateCoder:
        return self.state_coder(state_function, NEAREST, schedule, None, symbols)

    def code_surrounded(
        self,
        state_function: StateFunction,
        search: Search,
        around: np.ndarray,
        previous: np.ndarray | None,
        blocks: Array | None,
        symbols: Array | None,
    ) -> Coded:
        source = None if blocks is None else self._tensor(blocks)
        return state_coder.code_surrounded(
            device_state_function(state_function, self.device), search, around, previous, source, _on_host(symbols)
        )
