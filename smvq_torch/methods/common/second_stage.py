"""Yang's second stage: one wave, in which every block sees the first-stage codewords on all four sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch._runtime.numba.jit import kernel, u32, u64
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


@kernel
def _gather_squares(
    slot_at: np.ndarray, index: np.ndarray, missing: int, corners: np.ndarray, slots: np.ndarray, around: np.ndarray
) -> None:
    """Fill a row of `slots` and of `around` for each square of a plane. `corners` count blocks in raster order."""
    rows, columns = slot_at.shape
    side = around.shape[1] // 4
    i = 0
    for square, corner in enumerate(corners):
        while corner >= (i + 1) * columns:
            i += 1
        j = corner - i * columns
        for k in range(side):
            row, column = u64(i + k), u64(j + k)
            for step in range(side):
                slots[square, u64(k * side + step)] = slot_at[row, u64(j + step)]
            above = index[u32(slot_at[u64(i - 1), column])] if i > 0 else missing
            left = index[u32(slot_at[row, u64(j - 1)])] if j > 0 else missing
            below = index[u32(slot_at[u64(i + side), column])] if i + side < rows else missing
            right = index[u32(slot_at[row, u64(j + side)])] if j + side < columns else missing
            around[square, k] = above
            around[square, u64(side + k)] = left
            around[square, u64(2 * side + k)] = below
            around[square, u64(3 * side + k)] = right


def surrounded(
    schedule: Schedule, index: np.ndarray, missing: int, corners: Sequence[np.ndarray], side: int = 1
) -> Surrounded:
    """Gather squares of side × side blocks, with the codewords around each.

    `index` has the first stage's codewords by slot, and `missing` stands for one outside the plane. `corners` has a
    mask for each plane, of the squares' upper left blocks.
    """
    counts = [int(np.count_nonzero(mask)) for mask in corners]
    slots = np.empty((sum(counts), side * side), np.int32)
    around = np.empty((sum(counts), 4 * side), np.uint16)
    start = 0
    for slot_at, mask, count in zip(schedule.slot_at, corners, counts, strict=True):
        _gather_squares(slot_at, index, missing, np.flatnonzero(mask), slots[start:], around[start:])
        start += count
    return Surrounded(slots, around, counts)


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
