"""What the block coder passes around. Arrays are by slot, with a last slot for a missing neighbour."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

A = TypeVar("A", np.ndarray, Tensor)  # the trainer has tensors


class Expected(NamedTuple):
    """What the network expects of each block of a wave."""

    prediction: np.ndarray  # (k, 64) samples
    logits: np.ndarray  # int16 (k, GAINS + bases)
    hints: np.ndarray  # int16 (k, the plane's hint_count): see `frozen.wiring`


class Chosen(NamedTuple):
    entries: np.ndarray  # (k, 2): gain and basis
    values: np.ndarray  # (k, 64) coefficients, less their means


class PlaneSet(NamedTuple, Generic[A]):
    """Luma alone; or luma at chroma's size, and then the two chroma planes.

    The encoder keeps its source here too: a wave's blocks are searched before they are overwritten.
    """

    samples: A  # int16 (planes, n + 1, 64)
    entries: A  # uint8 (planes, n + 1, 2): gain and basis


class Searched(NamedTuple):
    """What the encoder found for a plane."""

    logits: np.ndarray
    entries: np.ndarray
    levels: np.ndarray  # meaningless for a block whose gain is 0
    buckets: np.ndarray  # likewise
