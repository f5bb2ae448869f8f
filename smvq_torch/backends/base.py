"""The few operations that a backend supplies. Pixels are tensors on its device; symbols are arrays on the host."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.core.engine import WaveCoder
from smvq_torch.core.lattice import LearnedModel
from smvq_torch.core.schedule import Schedule
from smvq_torch.core.states import Search, StateRule

T = TypeVar("T")
R = TypeVar("R")
Size = tuple[int, int]  # height, width
Array = Tensor | np.ndarray  # a backend's own kind: wrapping a picture's arrays as tensors costs numba 4% of an encode


class StateCoder(WaveCoder, Protocol):
    """One wavefront over a batch of planes. It codes the basic blocks before its first wave."""

    def waves(self) -> list[slice]:
        """The steps in which it runs when the host has no part in them."""

    def expose(self, wave: slice, state: Any) -> np.ndarray:
        """On the host, int16 (k, 2 + M): each block's two state codewords, then its state codebook."""

    def accept(self, wave: slice, symbols: np.ndarray) -> Any:
        """Symbols from the host, in the form that `reconstruct` takes."""

    def results(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's symbol and codeword index, as uint16."""


class LatticeCoder(WaveCoder, Protocol):
    """The planes of `learned`, one after another, over a batch of pictures. A state is (prediction, logits)."""

    schedule: Schedule
    samples: Any  # int16 (planes, n + 1, 64)
    entries: Any  # uint8 (planes, n + 1, 2): gain and basis
    logits: Any  # when encoding, int16 (n, GAINS + bases) for the present plane
    levels: Any  # when encoding, int16 (n, 64) for the present plane

    def load(self, pictures: list[Tensor]) -> None:
        """Take the uint8 (planes, H, W) pictures to encode."""

    def begin(self, plane: int, effort: int | None) -> None:
        """Start a plane. A decoder has no effort."""

    def to_host(self, array: Any) -> np.ndarray: ...

    def from_host(self, array: np.ndarray) -> Any: ...

    def pictures(self, sizes: list[Size]) -> list[Tensor]:
        """The decoded pictures, filtered."""


class Backend(Protocol):
    name: str
    device: torch.device
    batch_pixels: int  # how many pixels it takes on at once

    def map(self, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], *, few: bool = False) -> list[R]:
        """Apply a function of a batch, in the parts that suit the backend; in as few as keep it busy if `few`."""

    def to_host(self, tensor: Tensor) -> np.ndarray: ...

    def adopt(self, pixels: Tensor) -> Array: ...

    def to_ycbcr(self, rgb: Array) -> list[Array]: ...

    def to_rgb(self, luma: Tensor, blue: Tensor, red: Tensor) -> Tensor: ...

    def split(self, planes: Sequence[Array], schedule: Schedule) -> Array:
        """uint8 planes, (H, W) or (1, H, W) -> their 4×4 blocks by slot, uint8 (n, 16). The edges repeat."""

    def paint(
        self,
        words: np.ndarray,
        index: np.ndarray,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        """The planes whose blocks are words[index], or (words[index] + offsets) >> 4, clipped."""

    def search_all(self, rule: StateRule, blocks: Array) -> np.ndarray:
        """Each block's nearest codeword."""

    def state_coder(
        self, rule: StateRule, search: Search, schedule: Schedule, blocks: Array | None, symbols: np.ndarray | None
    ) -> StateCoder:
        """An encoder of `blocks`, or a decoder of `symbols`."""

    def code_surrounded(
        self,
        rule: StateRule,
        search: Search,
        around: np.ndarray,
        own: np.ndarray | None,
        blocks: Array | None,
        symbols: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One wave of blocks whose neighbours' codewords, `around`, are all known. `own` codewords take rank 0."""

    def lattice_weights(self, model: LearnedModel) -> Any: ...

    def lattice_coder(self, weights: Any, schedule: Schedule, planes: int, steps: np.ndarray) -> LatticeCoder: ...
