"""The numba backend. See `protocol.Backend`."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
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


def _shares(numbers: Sequence[int]) -> list[Sequence[int]]:
    """Deal the numbers out to the threads."""
    threads = min(thread_count(), len(numbers))
    return [numbers[thread::threads] for thread in range(threads)]


def _parts_of_one_shape(shapes: Sequence[Hashable]) -> list[Sequence[int]]:
    """Returns the pictures' numbers in parts, the longest first. A part's pictures share the work in Python.

    Each mix of shapes needs a schedule of its own. So that few are built and kept, a part has one shape, and its length
    is a power of two.
    """
    by_shape = defaultdict(list)
    for number, shape in enumerate(shapes):
        by_shape[shape].append(number)
    parts = []
    for numbers in by_shape.values():
        for share in _shares(numbers):
            while share:
                length = 1 << len(share).bit_length() - 1
                parts.append(share[:length])
                share = share[length:]
    return sorted(parts, key=len, reverse=True)


class NumbaBackend:
    name = "numba"
    batch_pixels = CPU_BATCH_PIXELS

    search_all = staticmethod(search_all)
    state_coder = staticmethod(NumbaStateCoder)
    code_surrounded = staticmethod(code_surrounded)
    exchanging_coder = staticmethod(exchanging_coder)

    def __init__(self, device: torch.device = CPU) -> None:
        self.device = device

    def map(
        self,
        function: Callable[[Sequence[T]], list[R]],
        items: Sequence[T],
        *,
        few: bool = False,
        shapes: Sequence[Hashable] = (),
    ) -> list[R]:
        """Give each thread a picture at a time, or several of one shape; or if `few`, its whole share."""
        numbers = range(len(items))
        parts = _shares(numbers) if few else _parts_of_one_shape(shapes or numbers)

        def run(part: Sequence[int]) -> list[R]:
            return function([items[number] for number in part])

        results: dict[int, R] = {}
        for part, own in zip(parts, parallel_map(run, parts, spread=True), strict=True):
            results.update(zip(part, own, strict=True))
        return [results[number] for number in numbers]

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
