"""Writes and reads the entropy code on the host, for the backends that have no kernels for it."""

from collections.abc import Iterable, Sequence
from typing import Generic

import numpy as np

from smvq_torch.learned.legacy.block_code import CodedPlane, CodeReader, intervals_backwards
from smvq_torch.learned.legacy.entry_tables import LearnedModel
from smvq_torch.learned.legacy.kernels.protocol import A, Chosen, Expected, Searched
from smvq_torch.learned.legacy.layout import Layout, Settings


class HostEntropy(Generic[A]):
    model: LearnedModel
    layout: Layout
    plane: int
    settings: Settings  # of the present plane

    def to_host(self, array: A) -> np.ndarray:
        raise NotImplementedError

    def for_reader(self, state: Expected[A]) -> tuple[np.ndarray, np.ndarray]:
        """A wave's logits and hints on the host, in one exchange."""
        raise NotImplementedError

    def from_host(self, array: np.ndarray) -> A:
        raise NotImplementedError

    def intervals(self, planes: Sequence[Searched[A]]) -> list[Iterable[np.ndarray]]:
        hosted = [CodedPlane(self.model.plane(k).codebook, *map(self.to_host, own)) for k, own in enumerate(planes)]
        return [intervals_backwards(hosted, slots) for slots in self.layout.code_slots()]

    def reader(self, codes: Sequence[bytes]) -> "_HostReader[A]":
        return _HostReader(self, codes)


class _HostReader(Generic[A]):
    def __init__(self, coder: HostEntropy[A], codes: Sequence[bytes]) -> None:
        self.codes = CodeReader(codes)
        self.owners = [coder.layout.owners(plane) for plane in range(coder.layout.planes)]

    def read(self, coder: HostEntropy[A], wave: slice, state: Expected[A]) -> Chosen[A]:
        plane = coder.plane
        blocks = *coder.for_reader(state), coder.settings.emphases[wave], self.owners[plane][wave]
        entries, values = self.codes.read(coder.model.plane(plane), *blocks)
        return Chosen(coder.from_host(entries), coder.from_host(values))

    def finish(self) -> None:
        self.codes.finish()
