"""State codebooks: ranking a state's codewords, choosing among them, and the table that holds every state's.

          codewords
state 0  | c c c c c c c c |     A program holds whole rows of costs, and takes the least out of each, once for
state 1  | c c c c c c c c |     each rank.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import HUGE, Count, Pointer, Tile, gpu_helper, gpu_kernel, power_of_two, tiles
from smvq_torch.side_match import states
from smvq_torch.side_match.states import Search, StateFunction
from smvq_torch.side_match.triton.tiling import WARPS, Tiling

_RANK_BITS = tl.constexpr(states.RANK_BITS)
_RANK_MASK = tl.constexpr(states.RANK_MASK)


class TritonStateFunction(NamedTuple):
    """The arrays of a `StateFunction`.

    Those that it does not use are None, so that kernels are compiled without them.
    """

    codebook: Tensor
    costs: Tensor | None
    window_start: Tensor | None
    classes: Tensor | None
    unlikeness: Tensor | None


@cached
def device_state_function(state_function: StateFunction, queue: DeviceQueue) -> TritonStateFunction:
    def upload_if_used(array: np.ndarray) -> Tensor | None:
        return queue.upload(array) if array.size else None

    return TritonStateFunction(
        codebook=queue.upload(state_function.codebook),
        costs=upload_if_used(state_function.costs),
        window_start=upload_if_used(state_function.window_start),
        classes=upload_if_used(state_function.classes),
        unlikeness=upload_if_used(state_function.unlikeness),
    )


@cached
def device_penalties(search: Search, size: int, queue: DeviceQueue) -> Tensor:
    return queue.upload(np.zeros(size, np.int32) if search.penalties is None else search.penalties.astype(np.int32))


@gpu_helper
def cost_rows(costs: Pointer, row: Tile, count: Tile, WORDS: tl.constexpr) -> Tile:
    """Load these rows of the cost tables as (rows, WORDS), with 0 past the last codeword."""
    word = tl.arange(0, WORDS)[None, :]
    return tl.load(costs + row[:, None] * count + word, mask=word < count, other=0)


@gpu_helper
def state_costs(
    state_function: TritonStateFunction, count: Tile, window: Tile, kind: Tile, a: Tile, b: Tile, WORDS: tl.constexpr
) -> Tile:
    """Returns the costs (states, WORDS) in the states (kind, a, b), with HUGE for a codeword that may not be chosen."""
    span = count + 1
    word = tl.arange(0, WORDS)[None, :]
    first = cost_rows(state_function.costs, 2 * kind * span + a, count, WORDS)
    second = cost_rows(state_function.costs, (2 * kind + 1) * span + b, count, WORDS)
    costs = first + second if state_function.classes is None else tl.minimum(first, second)
    if state_function.window_start is not None:
        start = tl.load(state_function.window_start + a * span + b).to(tl.int32)[:, None]
        costs = tl.where((word >= start) & (word < start + window), costs, HUGE)
    return tl.where(word < count, costs, HUGE)


@gpu_helper
def _take_least(costs: Tile) -> tuple[Tile, Tile]:
    """Returns each row's first codeword of least cost, and the costs without it."""
    word = tl.arange(0, costs.shape[1])[None, :]
    is_least = costs == tl.min(costs, 1)[:, None]
    least = tl.min(tl.where(is_least, word, HUGE), 1)
    return least, tl.where(word == least[:, None], HUGE, costs)


@gpu_helper
def word_of_rank(costs: Tile, size: Tile, rank: Tile) -> Tile:
    """Returns each row's codeword of that rank. A rank of `size` or more gives 0."""
    found = tl.zeros_like(rank)
    highest = tl.max(tl.where(rank < size, rank, -1), 0)
    for place in range(highest + 1):
        word, costs = _take_least(costs)
        found = tl.where(rank == place, word, found)
    return found


@gpu_helper
def choose_by_costs(
    costs: Tile, size: Tile, codebook: Pointer, penalties: Pointer, block: Tile
) -> tuple[Tile, Tile, Tile]:
    """Returns the rank that `Search` takes for each block, its codeword, and its squared distance."""
    place = tl.arange(0, block.shape[1])[None, :]
    least = tl.full((block.shape[0],), HUGE, tl.int32)
    best_rank, best_word = tl.zeros_like(least), tl.zeros_like(least)
    for rank in range(size):
        word, costs = _take_least(costs)
        difference = tl.load(codebook + block.shape[1] * word[:, None] + place).to(tl.int32) - block
        cost = tl.sum(difference * difference, 1) + tl.load(penalties + rank)
        best_rank = tl.where(cost < least, rank, best_rank)
        best_word = tl.where(cost < least, word, best_word)
        least = tl.minimum(cost, least)
    return best_rank, best_word, least - tl.load(penalties + best_rank)


@gpu_helper
def choose_in_table(
    row: Pointer, size: Tile, codebook: Pointer, penalties: Pointer, block: Tile, RANKS: tl.constexpr
) -> tuple[Tile, Tile, Tile]:
    """Returns what `choose_by_costs` does, for 4×4 blocks whose state codebooks start at `row`."""
    place = tl.arange(0, 16)[None, None, :]
    least = tl.full((block.shape[0],), HUGE, tl.int32)
    for first in range(0, size, RANKS):
        rank = tl.minimum(first + tl.arange(0, RANKS), size - 1)[None, :]
        word = tl.load(row[:, None] + rank).to(tl.int32)
        difference = tl.load(codebook + 16 * word[:, :, None] + place).to(tl.int32) - block[:, None, :]
        cost = tl.sum(difference * difference, 2) + tl.load(penalties + rank)
        least = tl.minimum(least, tl.min(cost << _RANK_BITS | rank, 1))
    best = least & _RANK_MASK
    best_word = tl.load(row + best).to(tl.int32)
    distance = (least >> _RANK_BITS) - tl.load(penalties + best)
    return best, best_word, distance


@gpu_kernel
def _tabulate(
    state_function: TritonStateFunction,
    count: Count,
    size: Count,
    window: Count,
    total: Count,
    table: Pointer,
    STATES: tl.constexpr,
    WORDS: tl.constexpr,
) -> None:
    """Write the state codebooks of `total` states. A program's spare rows repeat the last state, and store nothing."""
    wanted = tl.program_id(0) * STATES + tl.arange(0, STATES)
    state = tl.minimum(wanted, total - 1)
    span = count + 1
    kind = state // (span * span)
    a = state // span % span
    b = state % span
    costs = state_costs(state_function, count, window, kind, a, b, WORDS)
    for rank in range(size):
        word, costs = _take_least(costs)
        tl.store(table + state * size + rank, word.to(tl.int16), mask=wanted == state)


@cached
def state_table(state_function: StateFunction, queue: DeviceQueue, tiling: Tiling) -> Tensor | None:
    """Returns every state's state codebook, int16 (states, M), or None if that table is too large."""
    if torch.int16.itemsize * state_function.states * state_function.size > tiling.table_bytes:
        return None
    table = queue.empty((state_function.states, state_function.size), torch.int16)
    words = power_of_two(len(state_function.codebook))
    rows = min(tiling.ranked_rows(words), 8 * tiling.blocks)
    arguments = (
        device_state_function(state_function, queue),
        len(state_function.codebook),
        state_function.size,
        state_function.window,
        state_function.states,
        table,
    )
    queue.launch(_tabulate, tiles(state_function.states, rows), *arguments, STATES=rows, WORDS=words, num_warps=WARPS)
    return table
