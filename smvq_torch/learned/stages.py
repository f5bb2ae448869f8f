"""The joints between the three stages of `learned`. A new generation replaces a stage, and leaves the others alone.

pixels ── planning ──> Plan ── block coder ──> rANS codes ── block coder ──> Decoded ── filter ──> pixels
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.learned.plan import Plan


class SearchSettings(NamedTuple):
    """How the encoder searches. The decoder does not depend on it."""

    effort: int
    rate_share: int  # of the model's λ, in 1/256


class Decoded(NamedTuple):
    """A picture after its last block, wherever the backend keeps its arrays. Each plane has its own size."""

    planes: Sequence[Array]  # int16 (H, W), in whole blocks
    gains: Sequence[Array]  # for each 8×8 samples of each plane: its block's gain
    residual: Array | None = None  # int16 (H, W): luma less its prediction, if the filter needs it
    sizes: Sequence[np.ndarray] = ()  # like `gains`, in the third generation: each block's side is 8 << its size
    modes: Sequence[np.ndarray] = ()  # likewise, int16: each block's mode tag
    steps: Sequence[np.ndarray] = ()  # in the third generation, int32: the step of each superblock of 4×4 such units


class CodedPicture(NamedTuple):
    plan: Plan  # with its number of lanes
    codes: Sequence[bytes]


class BlockCoder(Protocol):
    """A model's block coder on one backend. The pictures of a call have the same number of planes."""

    def encode(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> list[CodedPicture]:
        """Encode pictures, each of which is uint8 (planes, H, W)."""

    def decode(self, plans: Sequence[Plan], codes: Sequence[Sequence[bytes]]) -> list[Decoded]:
        """Decode the pictures' planes. It raises a StreamError unless each picture's codes end with the picture."""

    def frequencies(self, pixels: Tensor, plan: Plan, search: SearchSettings) -> np.ndarray:
        """Return the size of each symbol's interval, in the order of the stream."""


class Filter(Protocol):
    def __call__(self, plans: Sequence[Plan], pictures: Sequence[Decoded]) -> list[Tensor]:
        """Return uint8 (planes, H, W) for each picture, with its flat cells painted."""


def smoothed_first(smooth: Callable[[Plan, Decoded], Decoded], finish: Filter) -> Filter:
    """Return a filter that runs the light filter `smooth`, and then the convolutional filter `finish`."""

    def both(plans: Sequence[Plan], pictures: Sequence[Decoded]) -> list[Tensor]:
        return finish(plans, list(map(smooth, plans, pictures)))

    return both


class Stages(NamedTuple):
    """What a model brings to a backend. Planning is the same for all models.

    `decode` takes codes to pixels, so that a backend may run the block coder and the filter in one piece.
    """

    encode: Callable[[Sequence[Tensor], Sequence[Plan], SearchSettings], list[CodedPicture]]
    decode: Callable[[Sequence[Plan], Sequence[Sequence[bytes]]], list[Tensor]]
    frequencies: Callable[[Tensor, Plan, SearchSettings], np.ndarray]

    @classmethod
    def of(cls, blocks: BlockCoder, finish: Filter) -> "Stages":
        def decode(plans: Sequence[Plan], codes: Sequence[Sequence[bytes]]) -> list[Tensor]:
            return finish(plans, blocks.decode(plans, codes))

        return cls(blocks.encode, decode, blocks.frequencies)
