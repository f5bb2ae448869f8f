"""The encoder's choice of block sizes: a block is split if its four quarters cost less than it does whole."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, inline, kernel
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import LEAST_SPLIT_BITS, SPLIT_PENALTY_BITS
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding, cost_of_length
from smvq_torch.learned.blocks.kernels.numba.buffers import CHOICE, SCRATCH, SEARCH, STATE, Struct, Superblocks
from smvq_torch.learned.blocks.kernels.numba.products import log2
from smvq_torch.learned.blocks.kernels.numba.reconstruction import fill_unsent, is_sent, predict, reconstruct
from smvq_torch.learned.blocks.kernels.numba.search import search_block
from smvq_torch.learned.blocks.kernels.numba.state import (
    codebook_of,
    gather_tags,
    largest_size,
    place_block,
    split_frequency,
)
from smvq_torch.learned.scales import LOG_BITS


@inline
def _cost_of(encoding: Encoding, frequency: int) -> int:
    return cost_of_length(encoding, (PROBABILITY_BITS << LOG_BITS) - log2(frequency))


@inline
def _flag_costs(encoding: Encoding, codebook: Struct, state: Struct) -> tuple[int, int]:
    """Return what it costs to say that a block is whole, and that it is split.

    A split is also charged a penalty, for the decoder's time.
    """
    if codebook.size == 0:
        return 0, 0
    frequency = split_frequency(encoding.model, codebook, state)
    split_penalty = SPLIT_PENALTY_BITS[min(encoding.plane.number, 1), codebook.size] * encoding.prices.rate_weight
    return _cost_of(encoding, TOTAL - frequency), _cost_of(encoding, frequency) + split_penalty


@inline
def _may_split(encoding: Encoding, choice: Struct, cost: int, split_cost: int) -> bool:
    rate_weight = encoding.prices.rate_weight
    if choice.gain == 0 and cost < encoding.effort.whole * rate_weight:
        return False
    return cost > split_cost + LEAST_SPLIT_BITS * rate_weight


@helper
def _accept(encoding: Encoding, size: int, unit: int, state: Struct, choice: Struct, scratch: Struct) -> None:
    """Reconstruct a block whose choice is made, and keep its levels."""
    codebook = codebook_of(encoding.model, encoding.plane, size)
    predict(encoding.model, codebook, state, choice.mode, scratch.spectrum)
    reconstruct(encoding.model, codebook, encoding.plane, state, choice, scratch)
    levels = encoding.levels[state.row // c.SUPERBLOCK_UNITS, state.column // c.SUPERBLOCK_UNITS]
    for k in range(choice.length):
        levels[c.UNIT**2 * unit + k] = choice.levels[k]


@helper
def _search_superblock(encoding: Encoding, row: int, column: int, work: tuple[np.ndarray, ...]) -> None:
    """Walk the superblock's tree depth first. A block keeps its state and its choice while its quarters are tried."""
    states, choices, scratches, searches, whole_costs, split_costs = work
    scratch = scratches[0]
    search = searches[0]
    plane = encoding.plane
    unit = 0
    size = c.SIZES - 1
    while unit < c.UNITS_IN_SUPERBLOCK:
        state = states[size]
        choice = choices[size]
        cost = 0
        place_block(plane, state, row, column, unit)
        if is_sent(plane, state, size):
            codebook = codebook_of(encoding.model, plane, size)
            gather_tags(plane, codebook, state)
            cost, split_cost = _flag_costs(encoding, codebook, state)
            cost += search_block(encoding, codebook, unit, (state, choice, scratch, search))
            if size > encoding.effort.smallest and _may_split(encoding, choice, cost, split_cost):
                whole_costs[size], split_costs[size] = cost, split_cost
                size -= 1
                continue
            _accept(encoding, size, unit, state, choice, scratch)
        else:
            fill_unsent(plane, state, size)
        unit += 1 << 2 * size
        # Hand the cost up to each larger block that is now decided.
        for parent in range(size + 1, c.SIZES):
            units = 1 << 2 * parent
            cost += split_costs[parent]
            split_costs[parent] = cost
            if cost >= whole_costs[parent]:  # the parent stays whole, and its other quarters are not tried
                first = (unit - 1) // units * units
                cost = whole_costs[parent]
                _accept(encoding, parent, first, states[parent], choices[parent], scratch)
                unit = first + units
            elif unit % units:  # the parent has more quarters to try
                break
        size = largest_size(unit)


@kernel
def search_superblocks(encoding: Encoding, superblocks: Superblocks) -> None:
    states = np.zeros(c.SIZES, STATE)
    choices = np.zeros(c.SIZES, CHOICE)
    scratches = np.empty(1, SCRATCH)
    searches = np.empty(1, SEARCH)
    whole_costs = np.zeros(c.SIZES, np.int64)
    split_costs = np.zeros(c.SIZES, np.int64)
    work = states, choices, scratches, searches, whole_costs, split_costs
    for row in range(superblocks.top, superblocks.bottom):
        for column in range(superblocks.left, superblocks.right):
            _search_superblock(encoding, row, column, work)
