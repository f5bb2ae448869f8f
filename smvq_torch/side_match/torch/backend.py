"""The torch backend. See `protocol.Backend`."""

import math
from collections.abc import Callable, Hashable, Sequence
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
from smvq_torch.side_match.states import FAST_AREA, FAST_BLOCK, NEAREST, Search, StateFunction
from smvq_torch.side_match.torch import state_coder
from smvq_torch.side_match.torch.ranking import table_ranker
from smvq_torch.side_match.torch.search import Chooser, codewords_of, rows_at_once
from smvq_torch.side_match.torch.state_coder import TorchStateCoder, raster_slots

T = TypeVar("T")
R = TypeVar("R")
_MOST_INT32_SLOTS = 1 << 29  # with more, the places of their lines need 64 bits


@cached
def _line_places(schedule: Schedule, device: torch.device) -> Tensor:
    """Returns where each slot's four lines lie among the padded planes, taken as words of four pixels."""
    dtype = np.int32 if schedule.size < _MOST_INT32_SLOTS else np.int64
    places = np.empty((schedule.size, FAST_BLOCK), dtype)
    start = 0
    for slot_at in schedule.slot_at:
        stop = start + FAST_BLOCK * slot_at.size
        lines = np.arange(start, stop).reshape(len(slot_at), FAST_BLOCK, -1)  # (rows, lines, columns)
        places[slot_at] = lines.swapaxes(1, 2)
        start = stop
    return upload(places.ravel(), device)


class TorchBackend:
    name = "torch"
    each = staticmethod(parallel_map)

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.batch_pixels = CPU_BATCH_PIXELS if device.type == "cpu" else GPU_BATCH_PIXELS

    def map(
        self,
        function: Callable[[Sequence[T]], list[R]],
        items: Sequence[T],
        *,
        few: bool = False,
        shapes: Sequence[Hashable] = (),
    ) -> list[R]:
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
            in_raster = torch.cat([to_blocks(self._tensor(plane), block).view(-1, block**2) for plane in planes])
            slots = raster_slots(schedule, self.device).long()
            return torch.empty_like(in_raster).index_copy_(0, slots, in_raster)
        padded = torch.cat([pad_to(self._tensor(plane), FAST_BLOCK).flatten() for plane in planes])
        lines = padded.view(torch.int32).index_select(0, _line_places(schedule, self.device))
        return lines.view(torch.uint8).view(-1, FAST_AREA)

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
        if offsets is None:
            blocks = upload(words, self.device, torch.uint8).index_select(0, chosen)
        else:
            blocks = upload(words, self.device).index_select(0, chosen)
            blocks += upload(offsets, self.device).index_select(0, slots)[:, None]
            blocks = (blocks >> dct.FRACTION_BITS).clamp_(0, 255).to(torch.uint8)
        block = math.isqrt(words.shape[1])
        planes = []
        for part, grid, (height, width) in zip(blocks.split(schedule.plane_sizes), schedule.grids, sizes, strict=True):
            padded = from_blocks(part, grid, block)
            planes.append(padded[:height, :width].contiguous())
        return planes

    def search_all(self, state_function: StateFunction, blocks: Array) -> np.ndarray:
        found = codewords_of(state_function, self.device).nearest(self._tensor(blocks))
        return transfer.download(found.short()).view(np.uint16)

    def _source(
        self, state_function: StateFunction, search: Search, blocks: Array | None, symbols: Array | None, widest: int
    ) -> Chooser | Tensor:
        """Returns where the symbols come from: an encoder's search of `blocks`, or a decoder's `symbols`."""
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
        return self.state_coder(state_function, NEAREST, schedule, blocks=None, symbols=symbols)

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
