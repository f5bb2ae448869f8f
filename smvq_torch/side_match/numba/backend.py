"""The numba backend. See `protocol.Backend`."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.backends import CPU_BATCH_PIXELS
from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.devices.transfer import Array, as_array, contiguous_array
from smvq_torch._runtime.memory.pages import empty_pixels
from smvq_torch._runtime.threads.pool import parallel_map, thread_count
from smvq_torch.side_match.colour import chroma_size
from smvq_torch.side_match.numba import any_size, colour, dct
from smvq_torch.side_match.numba import planes as kernels
from smvq_torch.side_match.numba.single_wave import code_surrounded, search_all
from smvq_torch.side_match.numba.state_coder import NumbaStateCoder, exchanging_coder
from smvq_torch.side_match.schedule import Schedule, Size
from smvq_torch.side_match.states import FAST_BLOCK

T = TypeVar("T")
R = TypeVar("R")
_NO_OFFSETS = np.zeros(0, np.int16)


def _widened(planes: Array, width: int) -> np.ndarray:
    """Returns the planes as a contiguous array, with the last column repeated up to this width."""
    array = contiguous_array(planes)
    if array.shape[-1] >= width:
        return array
    return array.take(np.arange(width), axis=-1, mode="clip")


class NumbaBackend:
    name = "numba"
    batch_pixels = CPU_BATCH_PIXELS

    search_all = staticmethod(search_all)
    state_coder = staticmethod(NumbaStateCoder)
    code_surrounded = staticmethod(code_surrounded)
    exchanging_coder = staticmethod(exchanging_coder)

    def __init__(self, device: torch.device = CPU) -> None:
        self.device = device

    def map(self, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], *, few: bool = False) -> list[R]:
        """Give each thread one picture at a time, which keeps its blocks in the cache; or if `few`, its whole share."""
        size = -(-len(items) // thread_count()) if few else 1
        parts = [items[start : start + size] for start in range(0, len(items), size)]
        return [result for results in parallel_map(function, parts, spread=True) for result in results]

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Run on this thread alone, since `map` has shared the pictures out already."""
        return [function(item) for item in items]

    def to_host(self, index: Array) -> np.ndarray:
        return as_array(index)

    def adopt(self, pictures: Sequence[Tensor]) -> list[Array]:
        return [as_array(pixels) for pixels in pictures]

    def to_ycbcr(self, rgb: Array) -> list[Array]:
        _, height, width = rgb.shape
        padded_width = max(width + width % 2, colour.LEAST_WIDTH)
        luma = np.empty((height, padded_width), np.uint8)
        chroma = np.empty((2, *chroma_size((height, padded_width))), np.uint8)
        colour.to_ycbcr(_widened(rgb, padded_width), luma, chroma)
        blue, red = chroma[:, :, : (width + 1) // 2]
        return [luma[:, :width], blue, red]

    def to_rgb(self, pictures: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        results = []
        for luma, blue, red in pictures:
            height, width = luma.shape
            rgb = empty_pixels((3, height, max(width, colour.LEAST_WIDTH)))
            chroma = _widened(blue, colour.LEAST_WIDTH // 2), _widened(red, colour.LEAST_WIDTH // 2)
            colour.to_rgb(_widened(luma, colour.LEAST_WIDTH), *chroma, rgb)
            results.append(torch.from_numpy(np.ascontiguousarray(rgb[:, :, :width])))
        return results

    def split(self, planes: Sequence[Array], schedule: Schedule, block: int = FAST_BLOCK) -> Array:
        blocks = np.empty((schedule.size, block**2), np.uint8)
        split = kernels.split if block == FAST_BLOCK else any_size.split
        for plane, slot_at in zip(map(contiguous_array, planes), schedule.slot_at, strict=True):
            plane = plane.reshape(-1, plane.shape[-1])
            if plane.shape[0] % block or plane.shape[1] % block:
                plane = np.pad(plane, [(0, -side % block) for side in plane.shape], "edge")
            split(plane, slot_at, blocks)
        return blocks

    def gather(self, blocks: Array, slots: np.ndarray) -> Array:
        chosen = as_array(blocks).take(slots.ravel(), axis=0)
        return chosen.reshape(len(slots), blocks.shape[1] * slots.shape[1])

    def transform(self, blocks: Array) -> tuple[Array, np.ndarray]:
        return dct.transform(contiguous_array(blocks))

    def paint(
        self,
        words: np.ndarray,
        index: Array,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        results = []
        block = math.isqrt(words.shape[1])
        for (height, width), slot_at in zip(sizes, schedule.slot_at, strict=True):
            plane = empty_pixels((block * slot_at.shape[0], block * slot_at.shape[1]))
            if block == FAST_BLOCK:
                kernels.paint(words, as_array(index), _NO_OFFSETS if offsets is None else offsets, slot_at, plane)
            else:
                any_size.paint(words, as_array(index), slot_at, plane)
            results.append(torch.from_numpy(np.ascontiguousarray(plane[:height, :width])))
        return results
