"""What a backend supplies to the published methods. Arrays stay on its device until `to_host` fetches them."""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.side_match.loop import State, WaveCoder, WaveSymbols
from smvq_torch.side_match.plane_codes import Readers, Writers
from smvq_torch.side_match.schedule import Schedule, Size
from smvq_torch.side_match.states import FAST_BLOCK, Search, StateFunction

T = TypeVar("T")
R = TypeVar("R")


class PlaneLike(Protocol):
    """An array, or a backend's own stand-in for one."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Coded(NamedTuple):
    """Each block's symbol and the index of its codeword, in 16 bits each, on the host or on the backend's device."""

    symbols: Array
    codewords: Array


class StateCoder(WaveCoder[State, WaveSymbols], Protocol[State, WaveSymbols]):
    """One wavefront over a batch of planes. It codes the basic blocks before its first wave."""

    def waves(self) -> list[slice]:
        """Returns the steps to give `run_waves` if the host has no part in them. A step may fuse many waves."""

    def expose(self, wave: slice, state: State) -> np.ndarray:
        """Returns each block's two state codewords and then its state codebook, as int16 (k, 2 + M) on the host."""

    def results(self) -> Coded:
        """Returns the blocks' symbols and codewords, by slot."""

    def codewords(self) -> Array:
        """Returns only the codewords of `results`, in a form that `paint` and `to_host` take."""


class ExchangingCoder(StateCoder[State, WaveSymbols], Protocol[State, WaveSymbols]):
    """A decoder that takes the schedule's own waves, and gets each one's symbols from the host."""

    def accept(self, wave: slice, symbols: np.ndarray) -> WaveSymbols:
        """Store a wave's symbols from the host, and return them in the form that `reconstruct` takes."""


class Backend(Protocol):
    name: str
    device: torch.device
    batch_pixels: int  # how many pixels it takes on at once

    def map(
        self,
        function: Callable[[Sequence[T]], list[R]],
        items: Sequence[T],
        *,
        few: bool = False,
        shapes: Sequence[Hashable] = (),
    ) -> list[R]:
        """Apply a function of a batch, in the parts that suit the backend; in as few as keep it busy if `few`.

        The function returns a result for each item. With `shapes`, items of one shape can share a part.
        """

    def each(self, function: Callable[[T], R], items: Sequence[T], /) -> list[R]:
        """Within `map`, apply a function that runs on the host, such as a plane's entropy code."""

    def to_host(self, index: Array) -> np.ndarray: ...

    def adopt(self, pictures: Sequence[Tensor]) -> list[Array]:
        """Returns the pictures as the backend's own arrays, on its device."""

    def to_ycbcr(self, rgb: Array) -> Sequence[PlaneLike]: ...

    def to_rgb(self, pictures: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Convert pictures, each given as its planes Y, Cb and Cr, to RGB."""

    def split(self, planes: Sequence[Any], schedule: Schedule, /, block: int = FAST_BLOCK) -> Array:
        """Cut planes into blocks, uint8 (n, block²) by slot. The last row and column repeat to fill whole blocks.

        A plane is uint8 (H, W) or (1, H, W), or comes from `to_ycbcr`.
        """

    def gather(self, blocks: Array, slots: np.ndarray) -> Array:
        """Join the blocks of each of k groups of slots (k, g) into one row, which gives (k, g block²)."""

    def transform(self, blocks: Array) -> tuple[Array, np.ndarray]:
        """Returns each block's `dct.ac_coefficients`, and on the host the sum of its pixels."""

    def paint(
        self,
        words: np.ndarray,
        index: Array,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        """Returns the planes whose blocks are words[index], or (words[index] + offsets) >> FRACTION_BITS, clipped."""

    def search_all(self, state_function: StateFunction, blocks: Array) -> Array:
        """Returns the index of each block's nearest codeword."""

    def state_coder(
        self,
        state_function: StateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Array | None,
        symbols: Array | None,
    ) -> StateCoder[Any, Any]:
        """Returns an encoder of `blocks`, or a decoder of `symbols`. The other of the two is None."""

    def exchanging_coder(
        self, state_function: StateFunction, schedule: Schedule, symbols: np.ndarray
    ) -> ExchangingCoder[Any, Any]:
        """Returns a decoder that gets its symbols a wave at a time.

        `symbols` has room for every slot, and holds those of the basic blocks.
        """

    def code_surrounded(
        self,
        state_function: StateFunction,
        search: Search,
        around: np.ndarray,
        previous: np.ndarray | None,
        blocks: Array | None,
        symbols: Array | None,
    ) -> Coded:
        """Encode `blocks`, or decode `symbols`, in one wave: their neighbours' codewords, `around`, are all known.

        If `previous` gives each block a codeword from an earlier stage, that codeword takes rank 0.
        """


class DeviceEntropy(abc.ABC):
    """The base class of a backend that can write and read rANS codes on its device."""

    @abc.abstractmethod
    def device_writers(self, planes: int) -> Writers: ...

    @abc.abstractmethod
    def device_readers(self, codes: Sequence[bytes]) -> Readers: ...
