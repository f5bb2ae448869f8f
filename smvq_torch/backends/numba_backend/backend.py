"""The numba backend. See `backends.base.Backend`."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.backends.base import Array, Size
from smvq_torch.backends.numba_backend import planes as kernels
from smvq_torch.backends.numba_backend.lattice_coder import LatticeCoder, PackedModel
from smvq_torch.backends.numba_backend.single_wave import code_surrounded, search_all
from smvq_torch.backends.numba_backend.state_coder import StateCoder
from smvq_torch.core.cache import kept
from smvq_torch.core.schedule import Schedule
from smvq_torch.core.states import StateRule
from smvq_torch.core.threads import parallel_map, thread_count
from smvq_torch.images.colour import chroma_size

T = TypeVar("T")
R = TypeVar("R")
_NO_OFFSETS = np.zeros(0, np.int16)


def _adopt(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else (array if array.is_cpu else array.cpu()).numpy()


def _array(array: Array) -> np.ndarray:
    return np.ascontiguousarray(_adopt(array))


class NumbaBackend:
    name = "numba"
    device = torch.device("cpu")
    batch_pixels = 12 << 20

    state_coder = staticmethod(StateCoder)
    code_surrounded = staticmethod(code_surrounded)
    adopt = staticmethod(_adopt)
    to_host = staticmethod(_array)
    lattice_weights = staticmethod(kept(PackedModel))
    lattice_coder = staticmethod(LatticeCoder)

    def map(self, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], *, few: bool = False) -> list[R]:
        """One picture at a time keeps its blocks in the cache."""
        size = -(-len(items) // thread_count()) if few else 1
        parts = [items[start : start + size] for start in range(0, len(items), size)]
        return [result for results in parallel_map(function, parts, spread=True) for result in results]

    def to_ycbcr(self, rgb: Array) -> list[Array]:
        size = rgb.shape[1], rgb.shape[2]
        luma, chroma = np.empty(size, np.uint8), np.empty((2, *chroma_size(size)), np.uint8)
        kernels.to_ycbcr(_array(rgb), luma, chroma)
        return [luma, *chroma]

    def to_rgb(self, luma: Tensor, blue: Tensor, red: Tensor) -> Tensor:
        rgb = np.empty((3, *luma.shape), np.uint8)
        kernels.to_rgb(_array(luma), _array(blue), _array(red), rgb)
        return torch.from_numpy(rgb)

    def split(self, planes: Sequence[Array], schedule: Schedule) -> Array:
        blocks = np.empty((schedule.size, 16), np.uint8)
        for plane, slot_at in zip(map(_array, planes), schedule.slot_at, strict=True):
            plane = plane.reshape(-1, plane.shape[-1])
            if plane.shape[0] % 4 or plane.shape[1] % 4:
                plane = np.pad(plane, [(0, -side % 4) for side in plane.shape], "edge")
            kernels.split(plane, slot_at, blocks)
        return blocks

    def paint(
        self,
        words: np.ndarray,
        index: np.ndarray,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        results = []
        for (height, width), slot_at in zip(sizes, schedule.slot_at, strict=True):
            plane = np.empty((4 * slot_at.shape[0], 4 * slot_at.shape[1]), np.uint8)
            kernels.paint(words, index, _NO_OFFSETS if offsets is None else offsets, slot_at, plane)
            results.append(torch.from_numpy(np.ascontiguousarray(plane[:height, :width])))
        return results

    def search_all(self, rule: StateRule, blocks: Array) -> np.ndarray:
        return search_all(rule, np.ascontiguousarray(_adopt(blocks), np.int16))
