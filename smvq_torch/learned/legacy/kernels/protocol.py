"""What a backend supplies to `learned`. Arrays are by slot, with a last slot for a missing neighbour."""

from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from smvq_torch.learned.legacy.layout import Layout
from smvq_torch.learned.stages import Decoded
from smvq_torch.waves.loop import WaveCoder

A = TypeVar("A", np.ndarray, Tensor)  # a backend's own kind of array


class Expected(NamedTuple, Generic[A]):
    """What the network expects of each block of a wave."""

    prediction: A  # (k, 64) samples
    logits: A  # int16 (k, GAINS + bases)
    hints: A  # int16 (k, the plane's hint_count): see `legacy.wiring`


class Chosen(NamedTuple, Generic[A]):
    entries: A  # (k, 2): gain and basis
    values: A  # (k, 64) coefficients, less their means


class PlaneSet(NamedTuple, Generic[A]):
    """Luma alone; or luma at chroma's size, and then the two chroma planes.

    The encoder keeps its source here too: a wave's blocks are searched before they are overwritten.
    """

    samples: A  # int16 (planes, n + 1, 64)
    entries: A  # uint8 (planes, n + 1, 2): gain and basis


class Searched(NamedTuple, Generic[A]):
    """What the encoder found for a plane."""

    logits: A
    entries: A
    levels: A  # meaningless for a block whose gain is 0
    buckets: A  # likewise


class Reader(Protocol[A]):
    """Reads the rANS codes of a batch, a wave at a time."""

    def read(self, coder: Any, wave: slice, state: Expected[A]) -> Chosen[A]:
        """A wave of the present plane of `coder`, which made this reader or is a copy of the one that did."""

    def finish(self) -> None:
        """Raises unless every code ended with its picture."""


class PlaneCoder(WaveCoder[Expected[A], Chosen[A]], Protocol[A]):
    """The planes of a batch of pictures, one after another."""

    layout: Layout
    least_blocks: int  # of the present plane, that are worth a thread; 0 if its waves are not for our threads
    stages: list[PlaneSet[A]]  # one for each of the layout's schedules
    residuals: A  # int16 (n, 64): luma less its prediction. Empty in the first generation.
    logits: A  # when encoding, int16 (n, GAINS + bases) for the present plane
    levels: A  # when encoding, int16 (n, 64) for the present plane
    buckets: A  # when encoding, uint8 (n, 64) for the present plane

    def load(self, pictures: Sequence[Tensor]) -> None:
        """Take the uint8 (planes, H, W) pictures to encode."""

    def begin(self, plane: int, effort: int | None) -> None:
        """Start a plane. A decoder has no effort."""

    def intervals(self, planes: Sequence[Searched[A]]) -> list[Iterable[np.ndarray]]:
        """For each rANS code, its symbols' starts and frequencies: uint16 (n, 2) on the host, the last chunk first."""

    def reader(self, codes: Sequence[bytes]) -> Reader[A]:
        """`codes` are those of every picture, in order."""

    def decoded(self) -> list[Decoded]:
        """Each picture's planes, after the last wave."""
