"""What a backend supplies to `learned`. Arrays are by slot, with a last slot for a missing neighbour."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.lattice import LearnedModel
from smvq_torch.waves.loop import WaveCoder
from smvq_torch.waves.schedule import Schedule, Size

A = TypeVar("A", np.ndarray, Tensor)  # a backend's own kind of array


class Expected(NamedTuple, Generic[A]):
    """What the network expects of each block of a wave."""

    prediction: A  # (k, 64) samples
    logits: A  # int16 (k, GAINS + bases)


class Chosen(NamedTuple, Generic[A]):
    entries: A  # (k, 2): gain and basis
    values: A  # (k, 64) coefficients


class LatticeCoder(WaveCoder[Expected[A], Chosen[A]], Protocol[A]):
    """The planes of a batch of pictures, one after another."""

    schedule: Schedule
    samples: A  # int16 (planes, n + 1, 64)
    entries: A  # uint8 (planes, n + 1, 2): gain and basis
    logits: A  # when encoding, int16 (n, GAINS + bases) for the present plane
    levels: A  # when encoding, int16 (n, 64) for the present plane

    def load(self, pictures: Sequence[Tensor]) -> None:
        """Take the uint8 (planes, H, W) pictures to encode."""

    def begin(self, plane: int, effort: int | None) -> None:
        """Start a plane. A decoder has no effort."""

    def to_host(self, array: A) -> np.ndarray: ...

    def from_host(self, array: np.ndarray) -> A: ...

    def pictures(self, sizes: Sequence[Size]) -> list[Tensor]:
        """The decoded pictures, filtered."""


class Backend(Protocol):
    device: torch.device
    batch_pixels: int  # how many pixels it takes on at once

    def coder(self, model: LearnedModel, schedule: Schedule, planes: int, steps: np.ndarray) -> LatticeCoder[Any]:
        """For pictures that all have `planes` planes. `steps` holds each picture's luma step."""
