"""Blocks that do not wait for each other: exhaustive search, and those whose neighbours are all known.

          codewords, a tile at a time
block 0  | d d d d |· · · ·|     A program owns a run of blocks. Distances live in its registers, and only each
block 1  | d d d d |· · · ·|     block's winner reaches memory.
"""

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import HUGE, Count, Pointer, gpu_kernel, power_of_two, tiles
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.states import NO_ESCAPE, Search, StateFunction
from smvq_torch.side_match.triton.ranking import (
    TritonStateFunction,
    choose_by_costs,
    cost_rows,
    device_penalties,
    device_state_function,
    word_of_rank,
)
from smvq_torch.side_match.triton.tiling import WARPS, Tiling


@gpu_kernel
def _nearest(
    codebook: Pointer,
    first_word: Count,
    end_word: Count,
    blocks: Pointer,
    first: Count,
    end: Count,
    base: Count,
    symbols: Pointer,
    BLOCKS: tl.constexpr,
    WORDS: tl.constexpr,
) -> None:
    """Set symbols[first:end] to `base` plus each block's nearest among the codewords first_word:end_word.

    Products ride in float16, which holds every factor, with sums in float32 that stay below 2**21.
    """
    slot = first + tl.program_id(0).to(tl.int64) * BLOCKS + tl.arange(0, BLOCKS)
    place = tl.arange(0, 16)
    block = tl.load(blocks + 16 * slot[:, None] + place[None, :], mask=slot[:, None] < end, other=0).to(tl.float16)
    least = tl.full((BLOCKS, WORDS), HUGE, tl.int32)
    best = tl.zeros_like(least)
    for start in range(first_word, end_word, WORDS):
        word = tl.minimum(start + tl.arange(0, WORDS), end_word - 1)[None, :]
        values = tl.load(codebook + 16 * word + place[:, None]).to(tl.int32)
        norms = tl.sum(values * values, 0)[None, :]
        cost = norms - 2 * tl.dot(block, values.to(tl.float16)).to(tl.int32)
        best = tl.where(cost < least, word, best)
        least = tl.minimum(cost, least)
    is_least = least == tl.min(least, 1)[:, None]
    winner = tl.min(tl.where(is_least, best, HUGE), 1)
    tl.store(symbols + slot, (base + winner).to(tl.int16), mask=slot < end)


def search_exhaustively(
    queue: DeviceQueue,
    tiling: Tiling,
    state_function: StateFunction,
    blocks: Tensor,
    part: range,
    symbols: Tensor,
    reserved: int = 0,
) -> None:
    """Set symbols[part] to the state codebook's size plus each block's nearest codeword.

    The `reserved` codewords at each end of the codebook are left out.
    """
    codebook = device_state_function(state_function, queue).codebook
    end_word = len(state_function.codebook) - reserved
    arguments = codebook, reserved, end_word, blocks, part.start, part.stop, state_function.size, symbols
    programs = tiles(len(part), tiling.blocks)
    queue.launch(_nearest, programs, *arguments, BLOCKS=tiling.blocks, WORDS=tiling.words, num_warps=WARPS)


@gpu_kernel
def _surrounded(
    state_function: TritonStateFunction,
    count: Count,
    span: Count,
    size: Count,
    around: Pointer,
    sides: Count,
    previous: Pointer,
    total: Count,
    blocks: Pointer,
    penalties: Pointer,
    limit: Count,
    given: Pointer,
    coded: Pointer,
    GROUPS: tl.constexpr,
    WORDS: tl.constexpr,
    AREA: tl.constexpr,
) -> None:
    """Encode `total` blocks whose neighbours are all known, or without `blocks` decode them.

    `given` holds a decoder's symbols, or an encoder's for the blocks that escape. `coded` takes `total` symbols and
    then as many codewords.
    """
    wanted = tl.program_id(0).to(tl.int64) * GROUPS + tl.arange(0, GROUPS)
    group = tl.minimum(wanted, total - 1)
    candidate = tl.arange(0, WORDS)[None, :]
    costs = tl.zeros((GROUPS, WORDS), tl.int32)
    for side in range(sides):
        neighbour = tl.load(around + group * sides + side).to(tl.int32)
        costs += cost_rows(state_function.costs, side * span + neighbour, count, WORDS)
    if previous is not None:
        costs = tl.where(candidate == tl.load(previous + group).to(tl.int32)[:, None], -1, costs)
    costs = tl.where(candidate < count, costs, HUGE)
    if blocks is None:
        symbol = tl.load(given + group).to(tl.int32)
        word = word_of_rank(costs, size, symbol)
    else:
        block = tl.load(blocks + AREA * group[:, None] + tl.arange(0, AREA)[None, :]).to(tl.int32)
        symbol, word, distance = choose_by_costs(costs, size, state_function.codebook, penalties, block)
        if given is not None:
            symbol = tl.where(distance > limit, tl.load(given + group).to(tl.int32), symbol)
    tl.store(coded + group, symbol.to(tl.int16), mask=wanted == group)
    tl.store(coded + total + group, tl.where(symbol < size, word, symbol - size).to(tl.int16), mask=wanted == group)


def code_surrounded(
    queue: DeviceQueue,
    tiling: Tiling,
    state_function: StateFunction,
    search: Search,
    around: np.ndarray,
    previous: np.ndarray | None,
    blocks: Tensor | None,
    symbols: Tensor | None,
) -> Coded:
    """See `protocol.Backend.code_surrounded`."""
    total, sides = around.shape
    count, area = state_function.codebook.shape
    span = state_function.costs.shape[1]
    given = symbols
    if blocks is not None and search.limit != NO_ESCAPE:
        given = queue.empty([total], torch.int16)
        search_exhaustively(queue, tiling, state_function, blocks, part=range(total), symbols=given)
    coded = queue.empty((2, total), torch.int16)
    words = power_of_two(count)
    rows = min(tiling.ranked_rows(max(words, 2 * area)), tiling.blocks)
    queue.launch(
        _surrounded,
        tiles(total, rows),
        device_state_function(state_function, queue),
        count,
        span,
        state_function.size,
        queue.upload(around),
        sides,
        None if previous is None else queue.upload(previous),
        total,
        blocks,
        device_penalties(search, state_function.size, queue),
        search.limit,
        given,
        coded,
        GROUPS=rows,
        WORDS=words,
        AREA=area,
        num_warps=WARPS,
    )
    return Coded(*coded)
