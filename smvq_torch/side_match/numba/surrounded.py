"""The state codebooks of blocks whose neighbours are all known, found without summing most codewords' costs.

The sum of a group's least costs on each side is a lower bound for all its codewords. The groups with the least bounds
give a first state codebook, and only a group whose bound is within that one's last cost can change it.
"""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import allocating, helper, i64, inline, u64
from smvq_torch._runtime.numba.long_vectors import load_long_ints, long_below, long_splat
from smvq_torch._runtime.numba.narrow import first_words, words_above
from smvq_torch._runtime.numba.simd import (
    add,
    first_bit,
    load_ints,
    load_words,
    minimum,
    minimum_unsigned,
    splat,
    splat_words,
    store,
)
from smvq_torch._runtime.numba.sorting import between, in_order, inserted
from smvq_torch.side_match.numba.cost_groups import FIRST_GROUPS, GROUP, Groups
from smvq_torch.side_match.numba.ranking import HUGE, entry_of, rank, rank_scratch
from smvq_torch.side_match.numba.state_table import States

BATCH = 16  # blocks that take each step together, so that their cache misses overlap
_SIDES = 4
_MARKS = 64  # bits in a word


class Space(NamedTuple):
    """The arrays in which a batch of blocks is ranked. A block's number counts from the start of the batch."""

    width: int  # of a row
    rows: np.ndarray  # each block's state codebook, as a row of a table of them
    scratch: np.ndarray  # for `rank`
    table_rows: np.ndarray  # for each block, its row of each table
    bounds: np.ndarray  # for each block, of each group
    least_bounds: np.ndarray  # for each block, the least of those in each element of a vector
    firsts: np.ndarray  # for each block, the least key of its first groups in each element
    best: np.ndarray  # for each block, its 16 least keys so far
    last: np.ndarray  # for each block, the last of those that is wanted
    # These have an entry for each group that a block tries. The first groups of all blocks come first.
    block: np.ndarray
    group: np.ndarray
    keys: np.ndarray  # 16 each
    marks: np.ndarray  # a bit for each key that `best` lacks and may need


@allocating
def surrounded_space(states: States, groups: Groups) -> Space:
    width = states.size + 15 & ~15
    tried = BATCH * groups.bounds.shape[1]
    return Space(
        width=width,
        rows=np.zeros(BATCH * width, np.uint16),
        scratch=rank_scratch(states.costs.shape[2]),
        table_rows=np.empty(BATCH * len(groups.rows), np.int32),
        bounds=np.empty(tried, np.int32),
        least_bounds=np.empty(BATCH * FIRST_GROUPS, np.int32),
        firsts=np.empty(BATCH * GROUP, np.int32),
        best=np.empty(BATCH * GROUP, np.int32),
        last=np.empty(BATCH, np.int32),
        block=np.empty(tried, np.int64),
        group=np.empty(tried, np.int64),
        keys=np.empty(tried * GROUP, np.int32),
        marks=np.empty(tried, np.uint16),
    )


@inline
def _four_rows(space: Space, block: int, first: int, tables: int) -> tuple[int, int, int, int]:
    """Returns a block's rows in four tables, from the `first` on."""
    at = tables * block + first
    return (
        i64(space.table_rows[u64(at)]),
        i64(space.table_rows[u64(at + 1)]),
        i64(space.table_rows[u64(at + 2)]),
        i64(space.table_rows[u64(at + 3)]),
    )


@inline
def _four_bounds(bounds: np.ndarray, rows: tuple[int, int, int, int], group: int) -> object:
    """Returns the sum of four rows' bounds, for eight groups from this one on."""
    width = bounds.shape[1]
    upper = add(load_ints(bounds, width * rows[0] + group), load_ints(bounds, width * rows[1] + group))
    lower = add(load_ints(bounds, width * rows[2] + group), load_ints(bounds, width * rows[3] + group))
    return add(upper, lower)


@inline
def _four_keys(keys: np.ndarray, rows: tuple[int, int, int, int], group: int) -> object:
    """Returns the sum of four rows' keys, for a group's codewords."""
    at = GROUP * group * keys.shape[1]
    upper = add(load_long_ints(keys, at + GROUP * rows[0]), load_long_ints(keys, at + GROUP * rows[1]))
    lower = add(load_long_ints(keys, at + GROUP * rows[2]), load_long_ints(keys, at + GROUP * rows[3]))
    return add(upper, lower)


@inline
def _bound_groups(groups: Groups, count: int, space: Space, tables: int) -> None:
    width = groups.bounds.shape[1]
    for block in range(count):
        least = splat(HUGE)
        for table in range(0, tables, _SIDES):
            rows = _four_rows(space, i64(block), table, tables)
            least = splat(HUGE)
            for group in range(0, width, 8):
                bounds = _four_bounds(groups.bounds, rows, group)
                if table:
                    bounds = add(bounds, load_ints(space.bounds, block * width + group))
                store(space.bounds, block * width + group, bounds)
                least = minimum(least, bounds)
        store(space.least_bounds, FIRST_GROUPS * block, least)


@inline
def _try_first_groups(groups: Groups, count: int, space: Space, tables: int) -> None:
    """Sum the keys of the groups that `least_bounds` names. The least in each element goes to `firsts`."""
    for block in range(count):
        least = long_splat(HUGE)
        for table in range(0, tables, _SIDES):
            rows = _four_rows(space, i64(block), table, tables)
            least = long_splat(HUGE)
            for k in range(FIRST_GROUPS):
                entry = FIRST_GROUPS * block + k
                space.block[u64(entry)] = block
                group = space.least_bounds[u64(entry)] & groups.index_mask
                keys = _four_keys(groups.keys, rows, group)
                if table:
                    keys = add(keys, load_long_ints(space.keys, GROUP * entry))
                store(space.keys, GROUP * entry, keys)
                least = minimum(least, keys)
        store(space.firsts, GROUP * block, least)


@inline
def _sort_first_keys(wanted: np.ndarray, space: Space) -> None:
    """Sort `best`, and mark the first groups' other keys that come before its last."""
    for block in range(len(wanted)):
        store(space.best, GROUP * block, in_order(load_long_ints(space.firsts, GROUP * block)))
    for block in range(len(wanted)):
        space.last[block] = space.best[u64(GROUP * block + wanted[block] - 1)]
        firsts = load_long_ints(space.firsts, GROUP * block)
        last = long_splat(space.last[block])
        for k in range(FIRST_GROUPS):
            entry = FIRST_GROUPS * block + k
            space.marks[u64(entry)] = between(firsts, load_long_ints(space.keys, GROUP * entry), last)


@inline
def _list_other_groups(groups: Groups, count: int, space: Space) -> int:
    """Add an entry for each other group that its bound does not rule out, and return where the entries end."""
    width = groups.bounds.shape[1]
    entry = FIRST_GROUPS * count
    for block in range(count):
        beyond = splat((space.last[block] | groups.index_mask) + 1)
        tried = load_ints(space.least_bounds, FIRST_GROUPS * block)
        for first in range(0, width, _MARKS):
            hopeful = 0
            for k in range(0, min(_MARKS, width - first), 8):
                hopeful |= between(tried, load_ints(space.bounds, block * width + first + k), beyond) << k
            while hopeful:
                space.block[u64(entry)] = block
                space.group[u64(entry)] = first + first_bit(hopeful)
                entry += 1
                hopeful &= hopeful - 1  # clears the first bit
    return entry


@inline
def _try_other_groups(groups: Groups, start: int, stop: int, space: Space, tables: int) -> None:
    """Sum the keys of these entries, and mark those that come before their block's last."""
    for entry in range(start, stop):
        block = i64(space.block[u64(entry)])
        keys = long_splat(0)
        for table in range(0, tables, _SIDES):
            rows = _four_rows(space, block, table, tables)
            keys = add(keys, _four_keys(groups.keys, rows, space.group[u64(entry)]))
        store(space.keys, GROUP * entry, keys)
        space.marks[u64(entry)] = long_below(keys, long_splat(space.last[u64(block)]))


@inline
def _insert_marked(entries: int, space: Space) -> None:
    for first in range(0, entries, 16):
        unmarked = splat_words(0)
        marks = first_words(entries - first, load_words(space.marks, first), unmarked)
        marked = words_above(minimum_unsigned(marks, splat_words(1)), unmarked)
        while marked:
            entry = first + first_bit(marked)
            at = GROUP * space.block[u64(entry)]
            best = load_long_ints(space.best, at)
            keys = i64(space.marks[u64(entry)])
            while keys:
                best = inserted(best, space.keys[u64(GROUP * entry + first_bit(keys))])
                keys &= keys - 1  # clears the first bit
            store(space.best, at, best)
            marked &= marked - 1


@inline
def _least_keys(groups: Groups, wanted: np.ndarray, space: Space, tables: int) -> None:
    """Write each block's least keys to `best`. Those that are `wanted` are right, unless `last` is far."""
    count = len(wanted)
    _bound_groups(groups, count, space, tables)
    _try_first_groups(groups, count, space, tables)
    _sort_first_keys(wanted, space)
    entries = _list_other_groups(groups, count, space)
    _try_other_groups(groups, FIRST_GROUPS * count, entries, space, tables)
    _insert_marked(entries, space)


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
        tables = around.shape[1]
        for block, slot in enumerate(slots):
            for table in range(tables):
                space.table_rows[u64(tables * block + table)] = groups.rows[table, around[u64(slot), table]]
        if tables == _SIDES:  # the same call, unrolled
            _least_keys(groups, wanted[: len(slots)], space, i64(_SIDES))
        else:
            _least_keys(groups, wanted[: len(slots)], space, tables)
    for block in range(len(slots)):
        first = i64(previous[u64(slots[block])]) if len(previous) else -1
        at = space.width * block
        if not len(groups.keys) or space.last[block] >= groups.far:
            _rank_among_all(states, around, slots[block], first, space, at)
            continue
        word = first if first >= 0 else space.best[u64(GROUP * block)] & groups.index_mask
        store(space.rows, at, splat_words(entry_of(word)))  # so that a row is padded as `rank` pads it
        passed = 0  # 1 once the first codeword has come up among the keys
        for place in range(1, states.size):
            passed |= space.best[u64(GROUP * block + place - 1)] & groups.index_mask == word
            key = space.best[u64(GROUP * block + place - 1 + passed)]
            space.rows[u64(at + place)] = entry_of(key & groups.index_mask)
