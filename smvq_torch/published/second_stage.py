"""Yang's second stage: one wave, in which every block sees the first-stage codewords on all four sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.published.entropy import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.states import NEAREST, Search, StateFunction
from smvq_torch.published.symbols import CodedBlocks
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.waves.schedule import Schedule


class Surrounded(NamedTuple):
    """Square groups of blocks, plane after plane."""

    slots: np.ndarray  # (k, side²): each group's blocks, in raster order
    around: np.ndarray  # (k, 4 side): the codewords above, to the left, below and to the right
    counts: list[int]  # for each plane


def surrounded(
    schedule: Schedule, index: np.ndarray, missing: int, corners: Sequence[np.ndarray], side: int = 1
) -> Surrounded:
    """corners: for each plane, a mask of the groups' upper left blocks."""
    slots, around, step = [], [], np.arange(side)
    for slot_at, mask in zip(schedule.slot_at, corners, strict=True):
        columns, places = slot_at.shape[1], np.flatnonzero(mask)[:, None]
        slots.append(slot_at.take(places + (step[:, None] * columns + step).ravel()))
        words = np.full((len(slot_at) + 2, columns + 2), missing, np.uint16)
        words[1:-1, 1:-1] = index.take(slot_at)
        down = (step + 1) * (columns + 2)
        ring = np.concatenate([step + 1, down, (side + 1) * (columns + 2) + step + 1, down + side + 1])
        around.append(words.take(places + 2 * (places // columns) + ring))
    return Surrounded(np.concatenate(slots), np.concatenate(around), [len(part) for part in slots])


def encode_surrounded(
    backend: Backend,
    state_function: StateFunction,
    search: Search,
    code: RankCode,
    groups: Surrounded,
    previous: np.ndarray | None,
    blocks: Array,
    writers: Writers,
) -> list[CodedBlocks]:
    if not len(groups.slots):
        return []
    coded = backend.code_surrounded(
        state_function, search, groups.around, previous, backend.gather(blocks, groups.slots), None
    )
    writers.write(code, SymbolOrder.in_turn(groups.counts), coded.symbols)
    return [CodedBlocks(groups.slots if groups.slots.shape[1] > 1 else groups.slots[:, 0], *coded, state_function.size)]


def decode_surrounded(
    backend: Backend,
    state_function: StateFunction,
    code: RankCode,
    groups: Surrounded,
    previous: np.ndarray | None,
    readers: Readers,
) -> np.ndarray:
    if not len(groups.slots):
        return np.zeros(0, np.uint16)
    symbols = readers.read(code, SymbolOrder.in_turn(groups.counts))
    return backend.to_host(
        backend.code_surrounded(state_function, NEAREST, groups.around, previous, None, symbols).codewords
    )
