"""The encoder's choice of block sizes: a block is split if its four quarters cost less than it does whole."""

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import LEAST_SPLIT_BITS
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding
from smvq_torch.learned.blocks.kernels.numba.memory import CHOICE, SCRATCH, SEARCH, STATE, Areas, Record
from smvq_torch.learned.blocks.kernels.numba.search import search_block
from smvq_torch.learned.blocks.kernels.numba.state import codebook_of, largest_size, place_block
from smvq_torch.learned.blocks.kernels.numba.synthesis import fill_unsent, is_sent, reconstruct
from smvq_torch.runtime.numba.jit import helper, inline, kernel


@inline
def _may_split(encoding: Encoding, choice: Record, cost: int) -> bool:
    rate_weight = encoding.prices.rate_weight
    if choice.gain == 0 and cost < encoding.effort.whole * rate_weight:
        return False
    return cost > choice.split_cost + LEAST_SPLIT_BITS * rate_weight


@helper
def _accept(encoding: Encoding, size: int, unit: int, state: Record, choice: Record, scratch: Record) -> None:
    reconstruct(
        encoding.model, codebook_of(encoding.model, encoding.plane, size), encoding.plane, state, choice, scratch
    )
    levels = encoding.levels[state.row // c.AREA_UNITS, state.column // c.AREA_UNITS]
    for k in range(choice.length):
        levels[c.UNIT**2 * unit + k] = choice.levels[k]


@helper
def _search_area(encoding: Encoding, row: int, column: int, work: tuple[np.ndarray, ...]) -> None:
    """Walk the area's tree depth first. A block keeps its state and its choice while its quarters are tried."""
    states, choices, scratch, search, whole_costs, split_costs = (
        work[0],
        work[1],
        work[2][0],
        work[3][0],
        work[4],
        work[5],
    )
    plane, unit, size = encoding.plane, 0, c.SIZES - 1
    while unit < c.UNITS_IN_AREA:
        state, choice, cost = states[size], choices[size], 0
        place_block(plane, state, row, column, unit)
        if is_sent(plane, state, size):
            cost = search_block(
                encoding, codebook_of(encoding.model, plane, size), unit, (state, choice, scratch, search)
            )
            if size > encoding.effort.smallest and _may_split(encoding, choice, cost):
                whole_costs[size], split_costs[size] = cost, choice.split_cost
                size -= 1
                continue
            _accept(encoding, size, unit, state, choice, scratch)
        else:
            fill_unsent(plane, state, size)
        unit += 1 << 2 * size
        # Hand the cost up to each larger block that is now decided.
        for parent in range(size + 1, c.SIZES):
            units = 1 << 2 * parent
            cost = split_costs[parent] = split_costs[parent] + cost
            if cost >= whole_costs[parent]:
                first, cost = (unit - 1) // units * units, whole_costs[parent]
                _accept(encoding, parent, first, states[parent], choices[parent], scratch)
                unit = first + units
            elif unit % units:
                break
        size = largest_size(unit)


@kernel
def search_areas(encoding: Encoding, areas: Areas) -> None:
    records = np.zeros(c.SIZES, STATE), np.zeros(c.SIZES, CHOICE), np.empty(1, SCRATCH), np.empty(1, SEARCH)
    work = (*records, np.zeros(c.SIZES, np.int64), np.zeros(c.SIZES, np.int64))
    for row in range(areas.top, areas.bottom):
        for column in range(areas.left, areas.right):
            _search_area(encoding, row, column, work)
