"""Cost tables whose codewords lie in groups that cost about the same, with each group's least cost."""

import math
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.simd import aligned
from smvq_torch.side_match.numba.ranking import HUGE
from smvq_torch.side_match.states import StateFunction

GROUP = 16  # codewords, whose costs fill a cache line
VECTOR = 8  # groups whose bounds are summed at once
_LEAST_CODEWORDS = 256  # among fewer, the bounds would spare too little
_MOST_BYTES = 100 << 20  # of tables that are worth a second copy
_SAMPLED_ROWS = 48  # of the tables, by which codewords are grouped


class Groups(NamedTuple):
    """Cost tables in groups. A block's key for a codeword is the sum of a row of each: its cost, above its index.

    Each row's least cost is taken from it, and costs saturate at `far`, so that their sum has room for the index.
    """

    # int32 (tables, neighbours' N + 1, groups + 1, 16), or empty if groups would not pay. Without the spare group, all
    # rows would put a group in the same set of the processor's cache.
    keys: np.ndarray
    bounds: np.ndarray  # int32 (tables, neighbours' N + 1, groups): a group's least key, with its number for the index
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
        return Groups(keys=costs[:0, None], bounds=costs[:0], index_mask=0, far=0)
    all_rows = costs.reshape(-1, count)
    sampled = all_rows[:: math.ceil(len(all_rows) / _SAMPLED_ROWS)]
    order = _alike_together(sampled.T.astype(np.float64), np.arange(count))

    groups = VECTOR * math.ceil(count / GROUP / VECTOR)
    index_bits = (GROUP * groups - 1).bit_length()
    far = (HUGE >> index_bits) // tables - 1
    keys = aligned(np.broadcast_to(np.int32(far), (tables, neighbours, GROUP * (groups + 1))))
    for table, table_keys in zip(costs, keys, strict=True):
        table_keys[:, :count] = np.minimum(table.take(order, axis=1) - table.min(1, keepdims=True), far)
    keys <<= index_bits
    grouped = keys.reshape(tables, neighbours, groups + 1, GROUP)
    bounds = aligned(grouped[:, :, :groups].min(3))
    keys[0, :, :count] |= order.astype(np.int32)
    bounds[0] |= np.arange(groups, dtype=np.int32)
    return Groups(grouped, bounds, index_mask=(1 << index_bits) - 1, far=far << index_bits)
