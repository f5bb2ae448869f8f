"""The triton backend. See `protocol.Backend`.

Where the entropy code runs depends on the batch:

- On the device, for rANS in a batch of at least 16 times its largest picture's area (`LEAST_DEVICE_CODES`, in
  `methods/common/codec.py`). The host then does no work for each symbol. See `rans_write` and `rans_read`.
- On the host otherwise, since one code is serial and a CPU is quicker at it. `TritonBackend.map` then keeps the host
  and the device busy together.

Alpha is coded on the host. Methods with two stages, and `dct-fsvq`, plan for each block on the host between their
passes. `ie-smvq` always has its entropy code on the host, and its decoder walks its waves there too.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.backends import GPU_BATCH_PIXELS
from smvq_torch._runtime.devices.transfer import Array, as_tensor
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.side_match.numba.state_coder import exchanging_coder
from smvq_torch.side_match.protocol import Coded, DeviceEntropy, PlaneLike
from smvq_torch.side_match.schedule import Schedule, Size
from smvq_torch.side_match.states import FAST_AREA, FAST_BLOCK, Search, StateFunction
from smvq_torch.side_match.triton import colour, planes, single_wave, tiling
from smvq_torch.side_match.triton.planes import PlaneView
from smvq_torch.side_match.triton.rans_read import DeviceReaders
from smvq_torch.side_match.triton.rans_write import DeviceWriters
from smvq_torch.side_match.triton.state_coder import TritonStateCoder

T = TypeVar("T")
R = TypeVar("R")


class TritonBackend(DeviceEntropy):
    name = "triton"
    batch_pixels = GPU_BATCH_PIXELS
    each = staticmethod(parallel_map)
    # `ie-smvq`'s decoder cannot read a symbol until it knows that block's state. So the device would wait for the host
    # in every wave, to look up one number a block. Instead the host walks the waves, on numba, and the device paints.
    exchanging_coder = staticmethod(exchanging_coder)

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.queue = DeviceQueue.current(device)
        self.tiling = tiling.default_tiling()

    def map(
        self,
        function: Callable[[Sequence[T]], list[R]],
        items: Sequence[T],
        *,
        few: bool = False,
        shapes: Sequence[Hashable] = (),
    ) -> list[R]:
        """Run the batch as up to three parts, on torch's current stream.

        The parts take turns to launch, and each waits only for its own copy through pinned memory.
        """
        return self.queue.in_parts(function, items)

    def device_writers(self, planes: int) -> DeviceWriters:
        return DeviceWriters(self.queue, planes)

    def device_readers(self, codes: Sequence[bytes]) -> DeviceReaders:
        return DeviceReaders(self.queue, codes)

    def _tensor(self, array: Array) -> Tensor:
        return self.queue.upload(array) if isinstance(array, np.ndarray) else array.to(self.device).contiguous()

    def _tensor_or_none(self, array: Array | None) -> Tensor | None:
        return None if array is None else self._tensor(array)

    def _on_device(self, pixels: Tensor) -> Tensor:
        """Returns the pixels on this device. Those that are there already keep their strides."""
        return pixels if pixels.device == self.device else self.queue.adopt([pixels])[0]

    def to_host(self, index: Array) -> np.ndarray:
        return index if isinstance(index, np.ndarray) else self.queue.download(index).view(np.uint16)

    def adopt(self, pictures: Sequence[Tensor]) -> list[Array]:
        return [*self.queue.adopt(pictures)]

    def to_ycbcr(self, rgb: Array) -> Sequence[PlaneLike]:
        return planes.ycbcr_views(self._on_device(as_tensor(rgb)))

    def to_rgb(self, pictures: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        return colour.to_rgb(self.queue, self.tiling, pictures)

    def _view(self, plane: PlaneLike) -> PlaneView:
        if isinstance(plane, PlaneView):
            return plane
        assert isinstance(plane, Tensor)
        pixels = plane if plane.ndim == 3 else plane[None]
        return planes.grey_view(self._on_device(pixels))

    def split(self, sources: Sequence[PlaneLike], schedule: Schedule, block: int = FAST_BLOCK) -> Tensor:
        assert block == FAST_BLOCK  # for others, a codec takes the torch backend
        return planes.split(self.queue, self.tiling, [self._view(plane) for plane in sources], schedule)

    def gather(self, blocks: Array, slots: np.ndarray) -> Tensor:
        chosen = self._tensor(blocks).index_select(0, self.queue.upload(slots.ravel()))
        return chosen.view(len(slots), FAST_AREA * slots.shape[1])

    def transform(self, blocks: Array) -> tuple[Array, np.ndarray]:
        coefficients, sums = planes.transform(self.queue, self.tiling, self._tensor(blocks))
        return coefficients, self.queue.download(sums)

    def paint(
        self,
        words: np.ndarray,
        index: Array,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        added = self._tensor_or_none(offsets)
        return planes.paint(self.queue, self.tiling, self._tensor(words), self._tensor(index), schedule, sizes, added)

    def search_all(self, state_function: StateFunction, blocks: Array) -> Tensor:
        found = self.queue.empty([len(blocks)], torch.int16)
        single_wave.search_exhaustively(
            self.queue, self.tiling, state_function, self._tensor(blocks), part=range(len(blocks)), symbols=found
        )
        if state_function.size:  # which a symbol adds to its index
            return found - state_function.size
        return found

    def state_coder(
        self,
        state_function: StateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Array | None,
        symbols: Array | None,
    ) -> TritonStateCoder:
        return TritonStateCoder(
            self.queue,
            self.tiling,
            state_function,
            search,
            schedule,
            blocks=self._tensor_or_none(blocks),
            symbols=self._tensor_or_none(symbols),
        )

    def code_surrounded(
        self,
        state_function: StateFunction,
        search: Search,
        around: np.ndarray,
        previous: np.ndarray | None,
        blocks: Array | None,
        symbols: Array | None,
    ) -> Coded:
        return single_wave.code_surrounded(
            self.queue,
            self.tiling,
            state_function,
            search,
            around,
            previous,
            blocks=self._tensor_or_none(blocks),
            symbols=self._tensor_or_none(symbols),
        )
