"""The nearest codeword, found without measuring most of the others.

For blocks of d pixels, (Σx − Σc)² / d is at most the squared distance from x to c. So with the codebook sorted by its
sums, a block first tries a short run of codewords around its own sum. The best of those says how far from that sum a
better one could lie, and only those are tried next. The result is that of an exhaustive search, with its ties.
"""

import math
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import allocating, helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.simd import (
    add,
    aligned,
    element_sum,
    elements_below,
    first_bit,
    least_element,
    load_ints,
    load_pair,
    load_words,
    minimum,
    never_inline,
    pair_products,
    shift_left,
    splat,
    splat_words,
    store,
)
from smvq_torch.side_match.numba.ranking import HUGE
from smvq_torch.side_match.states import FAST_AREA

_LEAST_AREA = 4
LARGEST_AREA = 64  # a larger block's keys would pass 32 bits
_GROUP = 8  # codewords that are tried at once, one in each element of a vector
_WORDS = 16  # pixels in a vector
_FIRST_GROUPS = 4  # that every block tries
_BATCH = 64  # blocks that take each step together, so that the processor overlaps their work
# A key is (|c|² − 2 c·x) << _TIE_BITS, above the codeword's place among those of its element, in order of index.
_TIE_BITS = 9
_TIE_MASK = (1 << _TIE_BITS) - 1
_SCALE_BITS = (_TIE_BITS + 1) // 2  # codewords and blocks each take half of that shift, and of the doubling


class SortedCodebook(NamedTuple):
    """A codebook in order of its sums, and in groups of eight codewords."""

    words: np.ndarray  # int16 (groups, d / 2, 8, 2): a group's codewords lie side by side, two pixels at a time
    keys: np.ndarray  # int32 (groups, 8): the keys for a block of zeros
    indices: np.ndarray  # uint16 (groups, 8): the index for a key's place and its element
    least_sum: int
    # These have an entry for each sum from `least_sum` on, to one past the greatest.
    below: np.ndarray  # uint16: how many codewords have a lesser sum
    first_tried: np.ndarray  # uint16: the first of the groups that a block with this sum tries first
    outside: np.ndarray  # int32: no codeword of the other groups is nearer than this, squared


class Space(NamedTuple):
    """The arrays in which a batch of blocks is searched."""

    pixels: np.ndarray
    sums: np.ndarray
    norms: np.ndarray
    keys: np.ndarray  # each block's least key in each element
    least: np.ndarray  # the least of those
    unfinished: np.ndarray  # the blocks that must try more groups
    starts: np.ndarray  # of their runs of groups
    stops: np.ndarray


def sorted_codebook(codebook: np.ndarray, reserved: int = 0) -> SortedCodebook:
    """Lay out int16 (N, d) for `nearest`, without the `reserved` codewords at each end."""
    usable = np.arange(reserved, len(codebook) - reserved)
    order = usable[codebook[usable].sum(1).argsort(kind="stable")]
    groups = max(math.ceil(len(order) / _GROUP), _FIRST_GROUPS)
    order = np.pad(order, (0, _GROUP * groups - len(order)), "edge").reshape(groups, _GROUP)
    words = codebook[order]
    places = order.argsort(0).argsort(0)
    keys = np.square(words, dtype=np.int32).sum(2) << _TIE_BITS | places
    pairs = (-words << _SCALE_BITS).reshape(groups, _GROUP, -1, 2).swapaxes(1, 2)

    word_sums = words.sum(2).ravel()
    sums = np.arange(word_sums[0], word_sums[-1] + 2)
    below = word_sums.searchsorted(sums)
    first_tried = np.clip((below + _GROUP // 2) // _GROUP - _FIRST_GROUPS // 2, 0, groups - _FIRST_GROUPS)
    fenced = np.concatenate([[-np.inf], word_sums, [np.inf]])
    gap_before = sums - fenced[_GROUP * first_tried]
    gap_after = fenced[_GROUP * (first_tried + _FIRST_GROUPS) + 1] - sums
    outside = np.minimum(gap_before, gap_after) ** 2 / codebook.shape[1]
    return SortedCodebook(
        words=aligned(pairs),
        keys=aligned(keys.astype(np.int32)),
        indices=np.sort(order, 0).astype(np.uint16),
        least_sum=int(sums[0]),
        below=below.astype(np.uint16),
        first_tried=first_tried.astype(np.uint16),
        outside=np.ceil(outside).clip(max=HUGE).astype(np.int32),
    )


@allocating
def nearest_space(area: int) -> Space:
    return Space(
        pixels=np.empty(_BATCH * area, np.int16),
        sums=np.empty(_BATCH, np.int32),
        norms=np.empty(_BATCH, np.int32),
        keys=np.empty(_BATCH * _GROUP, np.int32),
        least=np.empty(_BATCH, np.int32),
        unfinished=np.empty(_BATCH, np.uint32),
        starts=np.empty(_BATCH, np.int32),
        stops=np.empty(_BATCH, np.int32),
    )


@inline
def _entry(codebook: SortedCodebook, total: int) -> int:
    """Returns the entry of the codebook's tables for a sum. Any sum beyond their ends may count as that end."""
    return u64(min(max(total - codebook.least_sum, 0), len(codebook.below) - 1))


@inline
def _group_keys(codebook: SortedCodebook, group: int, space: Space, block: int, area: int) -> object:
    """Returns the keys of a group's codewords, for one block of the batch."""
    keys = load_ints(codebook.keys, _GROUP * group)
    for pixel in range(0, area, 2):
        pair = load_pair(space.pixels, area * block + pixel)
        words = load_words(codebook.words, _GROUP * (area * group + pixel))
        keys = add(keys, pair_products(pair, words))
    return keys


@inline
def _take_block(blocks: np.ndarray, slot: int, space: Space, block: int, area: int) -> tuple[int, int]:
    """Copy a block into the batch, and return its sum and its squared norm."""
    if area < _WORDS:
        total = 0
        norm = 0
        for pixel in range(area):
            value = i64(blocks[u64(slot), pixel])
            space.pixels[area * block + pixel] = value << _SCALE_BITS
            total += value
            norm += value * value
        return total, norm
    totals = splat(0)
    squares = splat(0)
    for pixel in range(0, area, _WORDS):
        values = load_words(blocks, area * slot + pixel)
        store(space.pixels, area * block + pixel, shift_left(values, splat_words(_SCALE_BITS)))
        totals = add(totals, pair_products(values, splat_words(1)))
        squares = add(squares, pair_products(values, values))
    return element_sum(totals), element_sum(squares)


@inline
def _try_first_groups(codebook: SortedCodebook, count: int, space: Space, area: int) -> int:
    """Try the groups around each block's own sum. Lists the blocks that this does not settle, and returns how many."""
    listed = 0
    for block in range(count):
        entry = _entry(codebook, space.sums[block])
        best = splat(HUGE)
        for step in range(_FIRST_GROUPS):
            best = minimum(best, _group_keys(codebook, codebook.first_tried[entry] + step, space, block, area))
        store(space.keys, _GROUP * block, best)
        space.least[block] = least_element(best)
    for block in range(count):
        distance = (space.least[block] >> _TIE_BITS) + space.norms[block]
        space.unfinished[u64(listed)] = block  # without a branch: the next block overwrites one that is settled
        listed += distance >= codebook.outside[_entry(codebook, space.sums[block])]
    return listed


@inline
def _try_other_groups(codebook: SortedCodebook, listed: int, space: Space, area: int) -> None:
    """Try every other group whose sums are near enough to hold a codeword as good as a listed block's best."""
    for k in range(listed):
        block = space.unfinished[k]
        distance = (space.least[block] >> _TIE_BITS) + space.norms[block]
        reach = i64(math.sqrt(area * distance))
        space.starts[k] = codebook.below[_entry(codebook, space.sums[block] - reach)] // _GROUP
        space.stops[k] = (codebook.below[_entry(codebook, space.sums[block] + reach + 1)] + _GROUP - 1) // _GROUP
    for k in range(listed):
        block = space.unfinished[k]
        tried = i64(codebook.first_tried[_entry(codebook, space.sums[block])])
        best = load_ints(space.keys, _GROUP * block)
        for step in range(min(space.starts[k], tried), max(space.stops[k] - _FIRST_GROUPS, tried)):
            group = step if step < tried else step + _FIRST_GROUPS
            best = minimum(best, _group_keys(codebook, group, space, i64(block), area))
        store(space.keys, _GROUP * block, best)
        space.least[block] = least_element(best)


@inline
def _lowest_index(codebook: SortedCodebook, space: Space, block: int) -> int:
    """Returns the lowest index among the elements that hold a block's least distance."""
    farther = splat((space.least[block] | _TIE_MASK) + 1)
    elements = elements_below(load_ints(space.keys, _GROUP * block), farther)
    index = HUGE
    while elements:
        element = first_bit(elements)
        place = space.keys[u64(_GROUP * block + element)] & _TIE_MASK
        index = min(index, i64(codebook.indices[u64(place), u64(element)]))
        elements &= elements - 1  # clears the first bit
    return index


@inline
def _search(
    codebook: SortedCodebook, blocks: np.ndarray, slots: np.ndarray, space: Space, index: np.ndarray, area: int
) -> None:
    """Set index[slot] to the nearest codeword of blocks[slot]. `area` is a constant, so that its loops unroll."""
    for start in range(0, len(slots), _BATCH):
        batch = slots[start : start + _BATCH]
        for block in range(len(batch)):
            space.sums[block], space.norms[block] = _take_block(blocks, batch[block], space, block, area)
        listed = _try_first_groups(codebook, len(batch), space, area)
        _try_other_groups(codebook, listed, space, area)
        for block in range(len(batch)):
            index[u64(batch[block])] = _lowest_index(codebook, space, block)


@helper
def nearest(codebook: SortedCodebook, blocks: np.ndarray, slots: np.ndarray, space: Space, index: np.ndarray) -> None:
    """Set index[slot] to the nearest codeword of the 4×4 block blocks[slot], for each of the `slots`."""
    never_inline()
    _search(codebook, blocks, slots, space, index, i64(FAST_AREA))


@kernel
def search_span(codebook: SortedCodebook, blocks: np.ndarray, index: np.ndarray, start: int, stop: int) -> None:
    """Set index[start:stop] to the nearest codewords of those 4×4 blocks."""
    nearest(codebook, blocks, np.arange(start, stop), nearest_space(i64(FAST_AREA)), index)


@kernel
def search_other_span(codebook: SortedCodebook, blocks: np.ndarray, index: np.ndarray, start: int, stop: int) -> None:
    """`search_span` for blocks of 2×2 or 8×8. It is apart, so that it is compiled only for those who use them."""
    slots = np.arange(start, stop)
    space = nearest_space(blocks.shape[1])
    if blocks.shape[1] == LARGEST_AREA:
        _search(codebook, blocks, slots, space, index, i64(LARGEST_AREA))
    else:
        _search(codebook, blocks, slots, space, index, i64(_LEAST_AREA))
