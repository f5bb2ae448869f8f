"""What a backend supplies to the published methods. Arrays stay on its device until `to_host` fetches them."""

import abc
from collections.abc import Callable, Sequence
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
    """16 bits for each block, wherever the backend has them."""

    symbols: Array
    codewords: Array


class StateCoder(WaveCoder[State, WaveSymbols], Protocol[State, WaveSymbols]):
    """One wavefront over a batch of planes. It codes the basic blocks before its first wave."""

    def waves(self) -> list[slice]:
        """The steps in which it runs when the host has no part in them."""

    def expose(self, wave: slice, state: State) -> np.ndarray:
        """On the host, int16 (k, 2 + M): each block's two state codewords, then its state codebook."""

    def results(self) -> Coded:
        """By slot."""

    def codewords(self) -> Array:
        """Those of `results`, wherever they are, for `paint` or `to_host`."""


class ExchangingCoder(StateCoder[State, WaveSymbols], Protocol[State, WaveSymbols]):
    """A decoder that takes the schedule's own waves, and gets each one's symbols from the host."""

    def accept(self, wave: slice, symbols: np.ndarray) -> WaveSymbols:
        """Symbols from the host, in the form that `reconstruct` takes."""


class Backend(Protocol):
    name: str
    device: torch.device
    batch_pixels: int  # how many pixels it takes on at once

    def map(self, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], *, few: bool = False) -> list[R]:
        """Apply a function of a batch, in the parts that suit the backend; in as few as keep it busy if `few`."""

    def each(self, function: Callable[[T], R], items: Sequence[T], /) -> list[R]:
        """Within `map`, apply a function that runs on the host, such as a plane's entropy code."""

    def to_host(self, index: Array) -> np.ndarray: ...

    def adopt(self, pictures: Sequence[Tensor]) -> list[Array]: ...

    def to_ycbcr(self, rgb: Array) -> Sequence[PlaneLike]: ...

    def to_rgb(self, pictures: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Each picture is its planes Y, Cb and Cr."""

    def split(self, planes: Sequence[Any], schedule: Schedule, /, block: int = FAST_BLOCK) -> Array:
        """The planes' blocks by slot, uint8 (n, block²). The edges repeat.

        A plane is uint8 (H, W) or (1, H, W), or comes from `to_ycbcr`.
        """

    def gather(self, blocks: Array, slots: np.ndarray) -> Array:
        """For slots (k, g), (k, g block²): each group's blocks, one after another."""

    def transform(self, blocks: Array) -> tuple[Array, np.ndarray]:
        """Each block's AC coefficients, as `dct.ac_coefficients` gives them; and on the host its sum of pixels."""

    def paint(
        self,
        words: np.ndarray,
        index: Array,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        """The planes whose blocks are words[index], or (words[index] + offsets) >> FRACTION_BITS, clipped."""

    def search_all(self, state_function: StateFunction, blocks: Array) -> Array:
        """Each block's nearest codeword."""

    def state_coder(
        self,
        state_function: StateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Array | None,
        symbols: Array | None,
    ) -> StateCoder[Any, Any]:
        """An encoder of `blocks`, or a decoder of `symbols`."""

    def exchanging_coder(
        self, state_function: StateFunction, schedule: Schedule, symbols: np.ndarray
    ) -> ExchangingCoder[Any, Any]:
        """`symbols` has room for every slot, and holds those of the basic blocks."""

    def code_surrounded(
        self,
        state_function: StateFunction,
        search: Search,
        around: np.ndarray,
        previous: np.ndarray | None,
        blocks: Array | None,
        symbols: Array | None,
    ) -> Coded:
        """One wave of blocks whose neighbours' codewords, `around`, are all known. `previous` ones take rank 0."""


class DeviceEntropy(abc.ABC):
    """A backend that is also this can write and read rANS codes on its device."""

    @abc.abstractmethod
    def device_writers(self, planes: int) -> Writers: ...

    @abc.abstractmethod
    def device_readers(self, codes: Sequence[bytes]) -> Readers: ...
