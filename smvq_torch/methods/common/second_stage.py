"""Yang's second stage: one wave, in which every block sees the first-stage codewords on all four sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.methods.common.symbols import CodedBlocks
from smvq_torch.side_match.plane_codes import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend, Coded
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.side_match.states import NEAREST, Search, StateFunction

_NOTHING = Coded(np.zeros(0, np.uint16), np.zeros(0, np.uint16))


class Surrounded(NamedTuple):
    """Square groups of blocks, plane after plane."""

    slots: np.ndarray  # (k, side²): each group's blocks, in raster order
    around: np.ndarray  # (k, 4 side): the codewords above, to the left, below and to the right
    counts: list[int]  # for each plane


def surrounded(
    schedule: Schedule, index: np.ndarray, missing: int, corners: Sequence[np.ndarray], side: int = 1
) -> Surrounded:
    """Gather squares of side × side blocks, with the codewords around each.

    `index` has the first stage's codewords by slot, and `missing` stands for one outside the plane. `corners` has a
    mask for each plane, of the squares' upper left blocks.
    """
    slots = []
    around = []
    step = np.arange(side)
    for slot_at, mask in zip(schedule.slot_at, corners, strict=True):
        rows, columns = slot_at.shape
        places = np.flatnonzero(mask)[:, None]
        square = (step[:, None] * columns + step).ravel()
        slots.append(slot_at.take(places + square))

        width = columns + 2
        padded = np.full((rows + 2, width), missing, np.uint16)
        padded[1:-1, 1:-1] = index.take(slot_at)
        # Places in `padded` count from the block that lies diagonally above and to the left of a square.
        origins = places + 2 * (places // columns)
        above = step + 1
        left = above * width
        below = above + (side + 1) * width
        right = left + side + 1
        around.append(padded.take(origins + np.concatenate([above, left, below, right])))
    counts = [len(part) for part in slots]
    return Surrounded(np.concatenate(slots), np.concatenate(around), counts)


def _coded_blocks(groups: Surrounded, coded: Coded, size: int) -> CodedBlocks:
    if groups.slots.shape[1] > 1:
        return CodedBlocks(groups.slots, coded.symbols, coded.codewords, size, role="merged")
    return CodedBlocks(groups.slots[:, 0], coded.symbols, coded.codewords, size)


def encode_surrounded(
    backend: Backend,
    state_function: StateFunction,
    search: Search,
    code: RankCode,
    groups: Surrounded,
    previous: np.ndarray | None,
    blocks: Array,
    writers: Writers,
) -> CodedBlocks:
    coded = _NOTHING
    if len(groups.slots):
        pixels = backend.gather(blocks, groups.slots)
        coded = backend.code_surrounded(state_function, search, groups.around, previous, blocks=pixels, symbols=None)
        writers.write(code, SymbolOrder.in_turn(groups.counts, groups.slots), coded.symbols)
    return _coded_blocks(groups, coded, state_function.size)


def decode_surrounded(
    backend: Backend,
    state_function: StateFunction,
    code: RankCode,
    groups: Surrounded,
    previous: np.ndarray | None,
    readers: Readers,
) -> CodedBlocks:
    coded = _NOTHING
    if len(groups.slots):
        symbols = readers.read(code, SymbolOrder.in_turn(groups.counts, groups.slots))
        coded = backend.code_surrounded(state_function, NEAREST, groups.around, previous, blocks=None, symbols=symbols)
    return _coded_blocks(groups, coded, state_function.size)
