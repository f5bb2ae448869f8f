"""The torch backend. See `protocol.Backend`."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.backends import CPU_BATCH_PIXELS, GPU_BATCH_PIXELS
from smvq_torch._runtime.devices import transfer
from smvq_torch._runtime.devices.transfer import Array, upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.side_match import colour, dct
from smvq_torch.side_match.blocks import from_blocks, pad_to, to_blocks
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.schedule import Schedule, Size
from smvq_torch.side_match.states import FAST_BLOCK, NEAREST, Search, StateFunction
from smvq_torch.side_match.torch import state_coder
from smvq_torch.side_match.torch.ranking import table_ranker
from smvq_torch.side_match.torch.search import Chooser, codewords_of, rows_at_once
from smvq_torch.side_match.torch.state_coder import TorchStateCoder, raster_slots

T = TypeVar("T")
R = TypeVar("R")


@cached
def _line_places(schedule: Schedule, device: torch.device) -> Tensor:
    """Where each slot's four lines lie among the padded planes, taken as words of four pixels."""
    places = np.empty((schedule.size, 4), np.int32 if schedule.size < 1 << 29 else np.int64)
    start = 0
    for slot_at in schedule.slot_at:
        places[slot_at] = np.arange(start, start + 4 * slot_at.size).reshape(len(slot_at), 4, -1).swapaxes(1, 2)
        start += 4 * slot_at.size
    return upload(places.ravel(), device)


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

    def split(self, planes: Sequence[Array], schedule: Schedule, block: int = FAST_BLOCK) -> Tensor:
        if block != FAST_BLOCK:
            rows = torch.cat([to_blocks(self._tensor(plane), block).view(-1, block**2) for plane in planes])
            return torch.empty_like(rows).index_copy_(0, raster_slots(schedule, self.device).long(), rows)
        words = torch.cat([pad_to(self._tensor(plane), 4).flatten() for plane in planes]).view(torch.int32)
        return words.index_select(0, _line_places(schedule, self.device)).view(torch.uint8).view(-1, 16)

    def gather(self, blocks: Array, slots: np.ndarray) -> Tensor:
        chosen = self._tensor(blocks).index_select(0, upload(slots.ravel(), self.device))
        return chosen.view(len(slots), blocks.shape[1] * slots.shape[1])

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
        slots = raster_slots(schedule, self.device)
        chosen = upload(self.to_host(index).astype(np.int32), self.device).index_select(0, slots)
        blocks = upload(words, self.device, torch.uint8 if offsets is None else None).index_select(0, chosen)
        if offsets is not None:
            blocks += upload(offsets, self.device).index_select(0, slots)[:, None]
            blocks = (blocks >> dct.FRACTION_BITS).clamp_(0, 255).to(torch.uint8)
        parts = zip(
            blocks.split([rows * columns for rows, columns in schedule.grids]), schedule.grids, sizes, strict=True
        )
        block = math.isqrt(words.shape[1])
        return [from_blocks(part, grid, block)[:height, :width].contiguous() for part, grid, (height, width) in parts]

    def search_all(self, state_function: StateFunction, blocks: Array) -> np.ndarray:
        found = codewords_of(state_function, self.device).nearest(self._tensor(blocks))
        return transfer.download(found.short()).view(np.uint16)

    def _source(
        self, state_function: StateFunction, search: Search, blocks: Array | None, symbols: Array | None, widest: int
    ) -> Chooser | Tensor:
        if blocks is None:
            assert symbols is not None
            return upload(transfer.as_array(symbols).astype(np.int64), self.device)
        codewords = codewords_of(state_function, self.device)
        return Chooser(codewords, state_function.size, search, self._tensor(blocks), widest)

    def state_coder(
        self,
        state_function: StateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Array | None,
        symbols: Array | None,
    ) -> TorchStateCoder:
        source = self._source(state_function, search, blocks, symbols, schedule.widest)
        return TorchStateCoder(table_ranker(state_function, self.device), schedule, source)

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
        ranker = table_ranker(state_function, self.device)
        widest = min(len(around), rows_at_once(ranker.count, self.device))
        source = self._source(state_function, search, blocks, symbols, widest)
        return state_coder.code_surrounded(ranker, around, previous, source)
