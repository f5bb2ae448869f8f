"""The state codebooks of blocks whose neighbours are all known, found without summing most codewords' costs.

The sum of a group's least costs on each side is a lower bound for all its codewords. A few groups with low bounds give
a first state codebook, and only a group whose bound is within that one's last cost can change it.

A group's keys are one vector. To find the least among many groups, each element keeps the three least that it meets.
"""

from typing import Any, NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import allocating, helper, i64, inline, u64
from smvq_torch._runtime.numba.long_vectors import load_long_ints, long_below, long_splat
from smvq_torch._runtime.numba.simd import (
    add,
    first_bit,
    load_ints,
    maximum,
    minimum,
    permutation,
    splat,
    splat_words,
    store,
)
from smvq_torch._runtime.numba.sorting import between, in_order, inserted
from smvq_torch.side_match.numba.cost_groups import GROUP, VECTOR, Groups
from smvq_torch.side_match.numba.ranking import HUGE, entry_of, rank, rank_scratch
from smvq_torch.side_match.numba.state_table import States

BATCH = 16  # blocks that take each step together, so that the processor overlaps their work
_SIDES = 4
_FIRST_GROUPS = VECTOR // 2  # that every block tries
_KEPT = 3  # keys in each element
_WORD_BITS = 64
_swap_halves = permutation([4, 5, 6, 7, 0, 1, 2, 3])

Rows = tuple[int, int, int, int]
Kept = tuple[Any, Any, Any]  # vectors of each element's least key, its second and its third


class Space(NamedTuple):
    """The arrays in which a batch of blocks is ranked. All but the first two have a part for each block."""

    width: int  # of a row
    scratch: np.ndarray  # for `rank`
    rows: np.ndarray  # its state codebook, as a row of a table of them
    bounds: np.ndarray  # of each group
    first_bounds: np.ndarray  # those of its first groups, twice over
    kept: np.ndarray  # its `Kept`
    best: np.ndarray  # its 16 least keys, in order


@allocating
def surrounded_space(states: States, groups: Groups) -> Space:
    width = states.size + 15 & ~15
    return Space(
        width=width,
        scratch=rank_scratch(states.costs.shape[2]),
        rows=np.zeros(BATCH * width, np.uint16),
        bounds=np.empty(BATCH * groups.bounds.shape[2], np.int32),
        first_bounds=np.empty(BATCH * VECTOR, np.int32),
        kept=np.empty(BATCH * _KEPT * GROUP, np.int32),
        best=np.empty(BATCH * GROUP, np.int32),
    )


@inline
def _rows_from(groups: Groups, words: np.ndarray, table: int) -> Rows:
    """Returns the rows for a block's neighbours in four tables from this one on, counting through all tables."""
    rows = groups.bounds.shape[1]
    return (
        table * rows + words[u64(table)],
        (table + 1) * rows + words[u64(table + 1)],
        (table + 2) * rows + words[u64(table + 2)],
        (table + 3) * rows + words[u64(table + 3)],
    )


@inline
def _bound_groups(groups: Groups, words: np.ndarray, tables: int, block: int, space: Space) -> None:
    """Bound each group. Of the groups whose numbers are equal modulo 4, the one of least bound is a first group."""
    width = groups.bounds.shape[2]
    least = splat(HUGE)
    for table in range(0, tables, _SIDES):
        rows = _rows_from(groups, words, table)
        least = splat(HUGE)
        for group in range(0, width, VECTOR):
            bounds = load_ints(space.bounds, block * width + group) if table else splat(0)
            for row in rows:
                bounds = add(bounds, load_ints(groups.bounds, row * width + group))
            store(space.bounds, block * width + group, bounds)
            least = minimum(least, bounds)
    store(space.first_bounds, VECTOR * block, minimum(least, _swap_halves(least)))


@inline
def _group_keys(groups: Groups, words: np.ndarray, rows: Rows, tables: int, group: int) -> object:
    """Returns a block's keys for a group's codewords. `words` are its neighbours, and `rows` their first four rows."""
    width = GROUP * groups.keys.shape[2]
    keys = long_splat(0)
    for table in range(0, tables, _SIDES):
        for row in _rows_from(groups, words, table) if table else rows:
            keys = add(keys, load_long_ints(groups.keys, width * row + GROUP * group))
    return keys


@inline
def _keep(kept: Kept, keys: object) -> Kept:
    least, second, third = kept
    return minimum(least, keys), minimum(second, maximum(least, keys)), minimum(third, maximum(second, keys))


@inline
def _load_kept(block: int, space: Space) -> Kept:
    at = _KEPT * GROUP * block
    least = load_long_ints(space.kept, at)
    return least, load_long_ints(space.kept, at + GROUP), load_long_ints(space.kept, at + 2 * GROUP)


@inline
def _store_kept(kept: Kept, block: int, space: Space) -> None:
    at = _KEPT * GROUP * block
    store(space.kept, at, kept[0])
    store(space.kept, at + GROUP, kept[1])
    store(space.kept, at + 2 * GROUP, kept[2])


@inline
def _sort_least(count: int, space: Space) -> None:
    """Set each block's `best` to the least key of each element, in order."""
    for block in range(count):
        store(space.best, GROUP * block, in_order(_load_kept(block, space)[0]))


@inline
def _last(block: int, wanted: np.ndarray, space: Space) -> int:
    """Returns the last key of a block's `best` that is wanted."""
    return space.best[u64(GROUP * block + wanted[u64(block)] - 1)]


@inline
def _try_first_groups(groups: Groups, words: np.ndarray, tables: int, block: int, space: Space) -> None:
    rows = _rows_from(groups, words, i64(0))
    kept = long_splat(HUGE), long_splat(HUGE), long_splat(HUGE)
    for k in range(_FIRST_GROUPS):
        group = space.first_bounds[u64(VECTOR * block + k)] & groups.index_mask
        kept = _keep(kept, _group_keys(groups, words, rows, tables, group))
    _store_kept(kept, block, space)


@inline
def _try_other_groups(groups: Groups, words: np.ndarray, tables: int, block: int, last: int, space: Space) -> None:
    """Try each other group whose bound does not put it after the key `last`."""
    width = groups.bounds.shape[2]
    beyond = splat((last | groups.index_mask) + 1)
    tried = load_ints(space.first_bounds, VECTOR * block)
    rows = _rows_from(groups, words, i64(0))
    kept = _load_kept(block, space)
    for first in range(0, width, _WORD_BITS):
        hopeful = 0
        for k in range(0, min(_WORD_BITS, width - first), VECTOR):
            hopeful |= between(tried, load_ints(space.bounds, block * width + first + k), beyond) << k
        while hopeful:
            kept = _keep(kept, _group_keys(groups, words, rows, tables, first + first_bit(hopeful)))
            hopeful &= hopeful - 1  # clears the first bit
    _store_kept(kept, block, space)


@inline
def _insert(marks: int, start: int, block: int, space: Space) -> None:
    """Insert kept[start + k] in a block's `best`, for each bit k of `marks`."""
    best = load_long_ints(space.best, GROUP * block)
    while marks:
        best = inserted(best, space.kept[u64(start + first_bit(marks))])
        marks &= marks - 1  # clears the first bit
    store(space.best, GROUP * block, best)


@inline
def _add_later_keys(groups: Groups, words: np.ndarray, tables: int, block: int, last: int, space: Space) -> None:
    """Insert in `best` the keys before `last` that are not the least of their elements."""
    _, second, third = _load_kept(block, space)
    at = _KEPT * GROUP * block + GROUP
    _insert(long_below(second, long_splat(last)), at, block, space)
    if long_below(third, long_splat(last)):  # seldom: that element may have had more, so try the groups again
        width = groups.bounds.shape[2]
        rows = _rows_from(groups, words, i64(0))
        for group in range(width):
            if space.bounds[u64(block * width + group)] <= last | groups.index_mask:
                keys = _group_keys(groups, words, rows, tables, group)
                store(space.kept, at, keys)
                _insert(between(second, keys, long_splat(last)), at, block, space)


@inline
def _least_keys(
    groups: Groups, around: np.ndarray, slots: np.ndarray, wanted: np.ndarray, space: Space, tables: int
) -> None:
    """Write each block's `wanted` least keys to `best`."""
    for block, slot in enumerate(slots):
        _bound_groups(groups, around[u64(slot)], tables, block, space)
    for block, slot in enumerate(slots):
        _try_first_groups(groups, around[u64(slot)], tables, block, space)
    _sort_least(len(slots), space)
    for block, slot in enumerate(slots):
        _try_other_groups(groups, around[u64(slot)], tables, block, _last(block, wanted, space), space)
    _sort_least(len(slots), space)
    for block, slot in enumerate(slots):
        _add_later_keys(groups, around[u64(slot)], tables, block, _last(block, wanted, space), space)


@helper
def _rank_among_all(states: States, around: np.ndarray, block: int, first: int, space: Space, at: int) -> None:
    costs = space.scratch[0]
    for word in range(states.costs.shape[2]):
        costs[word] = 0
    for k in range(0, around.shape[1], 4):  # four neighbours at a time
        a = states.costs[k, around[block, k]]
        b = states.costs[k + 1, around[block, k + 1]]
        c = states.costs[k + 2, around[block, k + 2]]
        d = states.costs[k + 3, around[block, k + 3]]
        for word in range(len(a)):
            costs[word] += a[word] + b[word] + c[word] + d[word]
    if first >= 0:
        costs[first] = -1
    rank(space.scratch, states.size, space.rows, at)


@helper
def rank_surrounded(
    states: States,
    groups: Groups,
    around: np.ndarray,
    previous: np.ndarray,
    slots: np.ndarray,
    wanted: np.ndarray,
    space: Space,
) -> None:
    """Write the state codebooks of up to BATCH `slots` to `space.rows`, each as far as the count that is `wanted`.

    If `previous` has a codeword for each slot, that one comes first.
    """
    if len(groups.keys):
        if around.shape[1] == _SIDES:  # the same call, unrolled
            _least_keys(groups, around, slots, wanted, space, i64(_SIDES))
        else:
            _least_keys(groups, around, slots, wanted, space, around.shape[1])
    for block in range(len(slots)):
        first = i64(previous[u64(slots[block])]) if len(previous) else -1
        at = space.width * block
        if not len(groups.keys) or _last(block, wanted, space) >= groups.far:
            _rank_among_all(states, around, slots[block], first, space, at)
            continue
        word = first if first >= 0 else space.best[u64(GROUP * block)] & groups.index_mask
        store(space.rows, at, splat_words(entry_of(word)))  # so that a row is padded as `rank` pads it
        passed = 0  # 1 once the first codeword has come up among the keys
        for place in range(1, states.size):
            passed |= space.best[u64(GROUP * block + place - 1)] & groups.index_mask == word
            key = space.best[u64(GROUP * block + place - 1 + passed)]
            space.rows[u64(at + place)] = entry_of(key & groups.index_mask)
