"""Chang's declustering (§3.1), and the hiding (§3.2) and extraction (§3.3) of indicators, on the host.

A block's *place* is its rank in the state codebook if its indicator is 1, and else its index in the main codebook.
`exposed` rows are (upper codeword, left codeword, state codebook...), and `following` is the right neighbour's slot.
"""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, kernel, u32, u64
from smvq_torch.entropy.models.tables import TableSet
from smvq_torch.entropy.table_coding import read_symbol


@inline
def _partner(place: int, size: int) -> int:
    """Return a place's partner, which is half the codebook away. The first and the last place are reserved."""
    return place + size // 2 - 1 if place < size // 2 else place - size // 2 + 1


@inline
def _beats_partner(costs: np.ndarray, exposed: np.ndarray, row: int, indicator: int, place: int, size: int) -> bool:
    """Whether the codeword at this place has less side-match distortion (SMD) than its partner."""
    word = place
    other = _partner(place, size)
    if indicator:
        word, other = exposed[row, 2 + word], exposed[row, 2 + other]
    upper = u32(exposed[row, 0])
    left = u32(exposed[row, 1])
    word = u32(word)
    other = u32(other)
    return costs[0, upper, word] + costs[1, left, word] < costs[0, upper, other] + costs[1, left, other]


@kernel
def hide(
    costs: np.ndarray, exposed: np.ndarray, symbols: np.ndarray, following: np.ndarray, start: int, sent: np.ndarray
) -> None:
    """Set sent[slot] to the one or two places that a block sends, numbered as symbols are, with -1 for no second."""
    state_size = exposed.shape[1] - 2
    for row in range(len(exposed)):
        slot = start + row
        indicator = int(symbols[slot] < state_size)
        size, base = (state_size, 0) if indicator else (costs.shape[2], state_size)
        place = symbols[slot] - base
        first = i64(symbols[slot])
        second = -1
        if following[slot] >= 0:
            hidden = symbols[following[slot]] < state_size  # the right neighbour's indicator
            is_reserved = place == 0 or place == size - 1  # the search leaves these out, but a user may write them
            # Cases 000, 010, 100 and 110.
            if is_reserved or not _beats_partner(costs, exposed, row, indicator, place, size):
                second = first
                first = base + (size - 1) * hidden  # without a branch: the last place for 1, and the first for 0
            elif hidden:  # cases 011 and 111; in cases 001 and 101 the place goes as it is
                first = base + _partner(place, size)
        sent[slot, 0], sent[slot, 1] = first, second


@kernel
def extract(
    costs: np.ndarray,
    ranks: TableSet,
    indices: TableSet,
    data: np.ndarray,
    cursors: np.ndarray,
    planes: np.ndarray,
    following: np.ndarray,
    indicators: np.ndarray,
    exposed: np.ndarray,
    start: int,
) -> np.ndarray:
    """Read one wave's symbols, and set the indicators that they hide.

    A cursor is (state, position, table of ranks, table of indices).
    """
    state_size = exposed.shape[1] - 2
    symbols = np.empty(len(exposed), np.uint16)
    for row in range(len(exposed)):
        slot = u64(start + row)
        plane = u32(planes[slot])
        indicator = i64(indicators[slot])
        size = state_size if indicator else costs.shape[2]
        state = cursors[plane, 0]
        position = cursors[plane, 1]
        hidden = -1  # the right neighbour's indicator, once it is known
        while True:
            if indicator:
                place, state, position = read_symbol(ranks, cursors[plane, 2], state, position, data)
            else:
                place, state, position = read_symbol(indices, cursors[plane, 3], state, position, data)
            if following[slot] < 0 or hidden >= 0:
                break
            if 0 < place < size - 1:  # rules 5 and 6
                hidden = int(not _beats_partner(costs, exposed, row, indicator, place, size))
                place = _partner(place, size) if hidden else place
                break
            hidden = int(place > 0)  # rules 1 to 4: the real place follows
        if following[slot] >= 0:
            indicators[u32(following[slot])] = hidden
        cursors[plane, 0], cursors[plane, 1] = state, position
        symbols[row] = place if indicator else state_size + place
    return symbols
