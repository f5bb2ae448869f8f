"""Reads a block's values from a rANS code, and predicts the block meanwhile."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u64
from smvq_torch._runtime.numba.records import local_copy
from smvq_torch._runtime.numba.simd import count_above, load_words, never_inline, prefetch, splat_words
from smvq_torch.entropy.coders.paired_rans import LaneCursor, slots, take_two
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import (
    CACHE_LINE,
    ENTRY_FIELDS,
    FREQUENCY,
    SHORT_TABLE,
    START,
    TOKEN,
    TOKEN_TABLE,
    VALUE,
    WIDE_TILE,
    Packed,
    Struct,
)
from smvq_torch.learned.blocks.kernels.numba.products import wide_product
from smvq_torch.learned.blocks.kernels.numba.reconstruction import basis_of, first_sums, predictor_of, store_prediction
from smvq_torch.learned.scales import STEP
from smvq_torch.learned.trellis import NEXT_STATE

Found = tuple[int, int, tuple[int, int]]  # a token or a level, its value, and its interval's start and frequency
Progress = tuple[LaneCursor, int, int]  # through a block's values: the cursor, the trellis's state and the next value
PREDICTOR_LINES = 24  # so many cache lines ahead of its use, a predictor is prefetched
_PREDICTED_RUN = 4  # so many samples of the context go into the prediction beside each pair of values
_INPUT_LINES = WIDE_TILE // CACHE_LINE  # that a wide tile has for each input
_AFTER_PAIR = NEXT_STATE[NEXT_STATE].astype(np.uint8)  # by state, and by the parities of two levels
# Bit s says whether the state after state s is odd. That does not depend on the level.
_NEXT_IS_ODD = sum(int(state) % 2 << place for place, state in enumerate(NEXT_STATE[:, 0]))


@inline
def prefetch_run(array: np.ndarray, start: int, lines: int, stride: int) -> None:
    """Prefetch some cache lines, which lie `stride` elements apart."""
    for line in range(lines):
        prefetch(array, start + stride * line)


@inline
def prefetch_bytes(model: Packed, start: int, lines: int) -> None:
    prefetch_run(model.bytes, start, lines, i64(CACHE_LINE))


@inline
def _find_rare_token(tables: np.ndarray, table: int, slot: int) -> Found:
    """Do `_find_token` for a slot that lies in the short table's last entry or beyond it."""
    entry = TOKEN_TABLE * table + ENTRY_FIELDS * (c.ALPHABET - 1)
    while tables[u64(entry + START)] + tables[u64(entry + FREQUENCY)] <= slot:  # the intervals cover all slots
        entry += ENTRY_FIELDS
    interval = i64(tables[u64(entry + START)]), i64(tables[u64(entry + FREQUENCY)])
    return i64(tables[u64(entry + TOKEN)]), i64(tables[u64(entry + VALUE)]), interval


@inline
def _find_token(model: Packed, table: int, slot: int) -> Found:
    """Return the token that holds a slot, its least level's value with the sign, and its interval."""
    tables = model.words
    at = SHORT_TABLE * table
    count = count_above(splat_words(slot), load_words(tables, at))  # of the intervals up to the slot's
    if count == c.ALPHABET:
        return _find_rare_token(model.ints, table, slot)
    before = i64(tables[u64(at + count - 1)])
    last = i64(tables[u64(at + count)])
    value = i64(tables[u64(at + c.ALPHABET + count - 1)])
    return count >> 1, value, (before + 1, last - before)


@inline
def _find_raw_bits(token: int, value: int, slot: int) -> Found:
    """Add the raw bits that hold a slot to a token's least level. Returns the level, its value and their interval."""
    spare_bits = PROBABILITY_BITS - c.TOKEN_RAW_BITS[u64(token)]
    extra = slot >> spare_bits
    change = -STEP * extra if value < 0 else STEP * extra
    return c.TOKEN_BASES[u64(token)] + extra, value + change, (extra << spare_bits, 1 << spare_bits)


@inline
def _prefetch_basis(model: Packed, codebook: Struct, mode: int, k: int) -> None:
    """Prefetch a mode's basis vectors k and k + 1."""
    prefetch_bytes(model, basis_of(codebook, mode, i64(0)) + WIDE_TILE * k, i64(2 * _INPUT_LINES))
    if codebook.frequencies == c.MAX_FREQUENCIES:
        for frequency in range(WIDE_TILE, c.MAX_FREQUENCIES, WIDE_TILE):
            prefetch_bytes(model, basis_of(codebook, mode, frequency) + WIDE_TILE * k, i64(2 * _INPUT_LINES))


@inline
def _read_pair(model: Packed, codebook: Struct, choice: Struct, data: np.ndarray, progress: Progress) -> Progress:
    """Read the choice's next two values, `a` and `b`, and prefetch their basis vectors."""
    cursor, trellis, k = progress
    a_slot, b_slot = slots(cursor)
    _prefetch_basis(model, codebook, choice.mode, k)
    a_table = 2 * choice.buckets[u64(k)] + (trellis & 1)
    b_table = 2 * choice.buckets[u64(k + 1)] + (_NEXT_IS_ODD >> trellis & 1)
    a, a_value, a_interval = _find_token(model, a_table, a_slot)
    b, b_value, b_interval = _find_token(model, b_table, b_slot)
    cursor = take_two(cursor, data, a_interval, b_interval)
    if max(a, b) >= c.FIRST_RAW_TOKEN:
        a_slot, b_slot = slots(cursor)
        a, a_value, a_interval = _find_raw_bits(a, a_value, a_slot)
        b, b_value, b_interval = _find_raw_bits(b, b_value, b_slot)
        cursor = take_two(cursor, data, a_interval, b_interval)
    choice.values[u64(k)] = a_value
    choice.values[u64(k + 1)] = b_value
    return cursor, i64(_AFTER_PAIR[u64(trellis), u64(a & 1), u64(b & 1)]), k + 2


@helper
def read_and_predict(
    model: Packed, codebook: Struct, records: tuple[Struct, ...], data: np.ndarray, cursor: LaneCursor
) -> LaneCursor:
    """Read the choice's values, and do `predict` meanwhile.

    Each pair of values has to wait for the last, which leaves the processor's vector units free for the prediction.
    """
    never_inline()
    state, choice, scratch = records
    codebook = local_copy(codebook)
    length = choice.length
    last_run = predictor_of(codebook, choice.mode, codebook.frequencies) - WIDE_TILE * _PREDICTED_RUN
    progress = cursor, i64(0), i64(0)
    for part in range(codebook.frequencies >> 6):
        k = WIDE_TILE * part
        start = predictor_of(codebook, choice.mode, k)
        sums = first_sums(model, codebook, k)
        for first in range(0, codebook.context_size, _PREDICTED_RUN):
            ahead = min(start + WIDE_TILE * first + CACHE_LINE * PREDICTOR_LINES, last_run)
            prefetch_bytes(model, ahead, i64(_PREDICTED_RUN * _INPUT_LINES))
            if progress[2] < length:
                progress = _read_pair(model, codebook, choice, data, progress)
            sums = wide_product(model.bytes, start, state.context, first, i64(_PREDICTED_RUN), sums)
        store_prediction(model, codebook, sums, k, scratch.spectrum)
    while progress[2] < length:
        progress = _read_pair(model, codebook, choice, data, progress)
    return progress[0]
