"""Planes on a device by their addresses, so that the host handles a whole batch with a few array operations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.learned.plan import Plan

UNIT_WORDS = 8  # int16 between the side features of one unit and of the next
CELL_NUMBER_SHIFT = 24  # a flat cell is its colour's channels as bytes, and then its number


def starts_of(counts: np.ndarray) -> np.ndarray:
    """Return where each run starts, if runs of these lengths lie end to end."""
    return counts.cumsum().reshape(counts.shape) - counts


class Planes(NamedTuple):
    """Two-dimensional arrays on a device, whose rows have no gaps. They are int16 unless they are results."""

    table: np.ndarray  # int64 (n, 3): each one's address, height and width
    memory: tuple[Tensor, ...]  # in which they lie

    @classmethod
    def within(cls, tensor: Tensor, firsts: np.ndarray, sizes: np.ndarray) -> "Planes":
        """Return the planes of these sizes that start at these elements of a tensor."""
        addresses = tensor.data_ptr() + tensor.element_size() * firsts
        return cls(np.column_stack([addresses, sizes]), (tensor,))

    @classmethod
    def empty(cls, queue: DeviceQueue, sizes: np.ndarray, dtype: torch.dtype = torch.int16) -> "Planes":
        areas = sizes.prod(1)
        memory = queue.empty([areas.sum()], dtype)
        return cls.within(memory, starts_of(areas), sizes)

    @property
    def addresses(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def sizes(self) -> np.ndarray:
        return self.table[:, 1:]

    def some(self, index: np.ndarray | slice) -> "Planes":
        return Planes(self.table[index], self.memory)

    def replaced(self, index: np.ndarray, others: "Planes") -> "Planes":
        table = self.table.copy()
        table[index] = others.table
        return Planes(table, self.memory + others.memory)

    def joined(self, others: "Planes") -> "Planes":
        return Planes(np.concatenate([self.table, others.table]), self.memory + others.memory)


class DecodedBatch(NamedTuple):
    """What `stages.Decoded` holds, for a whole batch.

    An array has a row for each picture, or else for each plane, picture after picture.
    """

    plans: Sequence[Plan]
    sizes: np.ndarray  # (pictures, 2)
    firsts: np.ndarray  # (pictures,): the number of its luma
    counts: np.ndarray  # (pictures,): of its planes
    maps: np.ndarray  # (pictures, 2): the addresses of its AQ map and of its flat cells, as int32; or 0
    planes: Planes  # in whole superblocks
    residuals: Planes | None  # by picture
    extents: np.ndarray  # (planes, 2): the height and width of the units that hold some of the picture
    settings: np.ndarray  # (planes, 3): its downscale, its frequency weighting, and its step before the map
    units: np.ndarray  # (planes, 4): the addresses of its first unit's gain, size, mode tag and step
    memory: tuple[Tensor, ...]  # in which the maps and the units lie
