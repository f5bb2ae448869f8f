"""Cost tables whose codewords lie in groups that cost about the same, with each group's least cost."""

import math
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.simd import aligned
from smvq_torch.side_match.numba.ranking import HUGE
from smvq_torch.side_match.states import StateFunction

GROUP = 16  # codewords, whose costs fill a cache line
FIRST_GROUPS = 8  # that every block tries: one for each element of a vector
_LEAST_CODEWORDS = 2 * FIRST_GROUPS * GROUP  # among fewer, the bounds would spare too little
_MOST_BYTES = 100 << 20  # of tables that are worth a second copy
_SAMPLED_ROWS = 48  # of the tables, by which codewords are grouped


class Groups(NamedTuple):
    """Cost tables in groups. A block's key for a codeword is the sum of a row of each: its cost, above its index.

    Each row's least cost is taken from it, and costs saturate at `far`, so that their sum has room for the index.
    """

    # Keys that are read together lie near each other, which spares the processor's caches of memory and of pages. So
    # the group comes first, and a table's rows are in the order of their cheapest codewords.
    keys: np.ndarray  # int32 (groups, rows, 16), or empty if groups would not pay
    bounds: np.ndarray  # int32 (rows, groups): a group's least key, with its number for the index
    rows: np.ndarray  # int32 (tables, neighbours' N + 1): the row for each table and neighbour
    index_mask: int
    far: int  # a key below this is exact


def _alike_together(points: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Returns `words` in an order that puts near points in one group, by halving them along their main axis."""
    if len(words) <= GROUP:
        return words
    centred = points[words] - points[words].mean(0)
    _, axes = np.linalg.eigh(centred.T @ centred)
    ordered = words[(centred @ axes[:, -1]).argsort()]
    half = GROUP * math.ceil(len(words) / GROUP / 2)
    return np.concatenate([_alike_together(points, ordered[:half]), _alike_together(points, ordered[half:])])


@cached
def groups_of(state_function: StateFunction) -> Groups:
    """Returns the tables in groups. How the codewords are grouped changes only the speed."""
    costs = state_function.costs
    tables, neighbours, count = costs.shape
    if state_function.size > GROUP or count < _LEAST_CODEWORDS or costs.nbytes > _MOST_BYTES:
        return Groups(keys=costs[:0], bounds=costs[0, :0], rows=costs[0, :0], index_mask=0, far=0)
    all_rows = costs.reshape(-1, count)
    sampled = all_rows[:: math.ceil(len(all_rows) / _SAMPLED_ROWS)]
    order = _alike_together(sampled.T.astype(np.float64), np.arange(count))

    groups = FIRST_GROUPS * math.ceil(count / GROUP / FIRST_GROUPS)
    index_bits = (GROUP * groups - 1).bit_length()
    far = (HUGE >> index_bits) // tables - 1
    keys = aligned(np.broadcast_to(np.int32(0), (groups, tables * neighbours, GROUP)))
    rows = np.empty((tables, neighbours), np.int32)
    for number, table in enumerate(costs):
        limited = np.minimum(table.take(order, axis=1) - table.min(1, keepdims=True), far)
        padded = np.pad(limited, ((0, 0), (0, GROUP * groups - count)), constant_values=far)
        rows[number] = number * neighbours + limited.argmin(1).argsort().argsort()
        keys[:, rows[number]] = padded.reshape(neighbours, groups, GROUP).swapaxes(0, 1) << index_bits
    bounds = aligned(keys.min(2).T)
    indices = np.pad(order, (0, GROUP * groups - count)).astype(np.int32)
    keys[:, :neighbours] |= indices.reshape(groups, 1, GROUP)  # the first table's rows
    bounds[:neighbours] |= np.arange(groups, dtype=np.int32)
    return Groups(keys, bounds, rows, index_mask=(1 << index_bits) - 1, far=far << index_bits)
