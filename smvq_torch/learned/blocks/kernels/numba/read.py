"""The decoder: it reads a superblock's symbols from a rANS code, and reconstructs its blocks."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.records import local_copy
from smvq_torch._runtime.numba.simd import count_above, load_words, never_inline, prefetch, splat, splat_words
from smvq_torch.entropy.coders.paired_rans import LaneCursor, slots, take_one, take_two
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import (
    CACHE_LINE,
    CHOICE,
    SCRATCH,
    STATE,
    TOKEN_TABLE,
    Packed,
    Plane,
    Struct,
    Superblocks,
)
from smvq_torch.learned.blocks.kernels.numba.entropy_model import (
    Logits,
    find_buckets,
    gain_logits,
    logits_of,
    set_intervals,
)
from smvq_torch.learned.blocks.kernels.numba.reconstruction import apply_alphas, fill_unsent, is_sent, reconstruct
from smvq_torch.learned.blocks.kernels.numba.state import (
    codebook_of,
    find_state,
    gather_tags,
    largest_size,
    place_block,
    split_frequency,
)
from smvq_torch.learned.scales import STEP
from smvq_torch.learned.trellis import NEXT_STATE

_AFTER_PAIR = NEXT_STATE[NEXT_STATE].astype(np.uint8)  # by state, and by the parities of two levels
# Bit s says whether the state after state s is odd. That does not depend on the level.
_NEXT_IS_ODD = sum(int(state) % 2 << place for place, state in enumerate(NEXT_STATE[:, 0]))
_USUAL_LUMA_WIDTH, _USUAL_CHROMA_WIDTH = c.USUAL_WIDTHS
# So many cache lines are prefetched: once the mode is known, once the gain is, and for each pair of levels.
_SPREAD_LINES = 12
_PLACE_LINES = 2
_PREDICTOR_LINES, _BASIS_LINES = 3, 2


@inline
def _prefetch_run(array: np.ndarray, start: int, lines: int) -> None:
    for line in range(lines):
        prefetch(array, start + CACHE_LINE * line)


@inline
def _read_symbol(logits: Logits, starts: np.ndarray, data: np.ndarray, cursor: LaneCursor) -> tuple[int, LaneCursor]:
    low, high = set_intervals(logits, starts)
    slot = splat(slots(cursor)[0])
    symbol = min(c.ALPHABET - count_above(low, slot) - count_above(high, slot), c.ALPHABET - 1)
    start = i64(starts[u64(symbol)])
    return symbol, take_one(cursor, data, start, starts[u64(symbol + 1)] - start)


@inline
def _find_token(tables: np.ndarray, points: np.ndarray, table: int, slot: int) -> tuple[int, int, int, tuple[int, int]]:
    """Return the token that holds a slot, its least magnitude, its sign as 0 or -1, and its interval."""
    at = TOKEN_TABLE * table
    token = c.ALPHABET - 1 - count_above(load_words(tables, at), splat_words(slot))
    start = i64(tables[u64(at + token)])
    frequency = i64(tables[u64(at + c.ALPHABET + token)])
    sign = (start + frequency - 1 - slot) >> 63
    magnitude = i64(points[u64(c.ALPHABET * table + token)])
    interval = start + (frequency & sign), frequency  # the negative interval follows the positive one
    return token, magnitude, sign, interval


@inline
def _find_raw_bits(token: int, slot: int) -> tuple[int, tuple[int, int]]:
    """Return what the raw bits add to a token's least level, and their interval."""
    spare_bits = PROBABILITY_BITS - c.TOKEN_RAW_BITS[u64(token)]
    extra = slot >> spare_bits
    return extra, (extra << spare_bits, 1 << spare_bits)


@helper
def _read_values(
    model: Packed, matrices: tuple[int, int], choice: Struct, data: np.ndarray, cursor: LaneCursor
) -> LaneCursor:
    """Read the choice's values, a pair `a` and `b` at a time.

    Each step waits for the last. That leaves time to prefetch the predictor and the basis, which start at `matrices`.
    """
    never_inline()
    tables = model.words
    points = model.ints
    trellis = 0
    buckets = choice.buckets
    values = choice.values
    for pair in range(choice.length >> 1):
        k = u64(2 * pair)
        a_slot, b_slot = slots(cursor)
        _prefetch_run(model.bytes, matrices[0] + _PREDICTOR_LINES * CACHE_LINE * pair, i64(_PREDICTOR_LINES))
        _prefetch_run(model.bytes, matrices[1] + _BASIS_LINES * CACHE_LINE * pair, i64(_BASIS_LINES))
        a_table = 2 * buckets[k] + (trellis & 1)
        b_table = 2 * buckets[k + u64(1)] + (_NEXT_IS_ODD >> trellis & 1)
        a, a_value, a_sign, a_interval = _find_token(tables, points, a_table, a_slot)
        b, b_value, b_sign, b_interval = _find_token(tables, points, b_table, b_slot)
        cursor = take_two(cursor, data, a_interval, b_interval)
        if max(a, b) >= c.FIRST_RAW_TOKEN:
            a_slot, b_slot = slots(cursor)
            a_extra, a_interval = _find_raw_bits(a, a_slot)
            b_extra, b_interval = _find_raw_bits(b, b_slot)
            cursor = take_two(cursor, data, a_interval, b_interval)
            a = c.TOKEN_BASES[u64(a)] + a_extra
            a_value = a_value + STEP * a_extra
            b = c.TOKEN_BASES[u64(b)] + b_extra
            b_value = b_value + STEP * b_extra
        values[k] = (a_value ^ a_sign) - a_sign  # a sign of -1 negates the value, without a branch
        values[k + u64(1)] = (b_value ^ b_sign) - b_sign
        trellis = i64(_AFTER_PAIR[u64(trellis), u64(a & 1), u64(b & 1)])
    return cursor


@inline
def _read_split(frequency: int, data: np.ndarray, cursor: LaneCursor) -> tuple[bool, LaneCursor]:
    if slots(cursor)[0] < frequency:
        return True, take_one(cursor, data, i64(0), frequency)
    return False, take_one(cursor, data, frequency, TOTAL - frequency)


@inline
def _read_choice(
    model: Packed,
    codebook: Struct,
    references: int,
    records: tuple[Struct, Struct],
    data: np.ndarray,
    cursor: LaneCursor,
) -> LaneCursor:
    """Read the symbols of a block that is not split."""
    state, choice = records
    logits = logits_of(model, codebook, state, i64(c.GROUP_HEAD))
    group, cursor = _read_symbol(logits, state.starts, data, cursor)
    group = min(group, (codebook.modes >> 4) - 1)

    logits = logits_of(model, codebook, state, c.MODE_HEAD + 2 * group)
    member, cursor = _read_symbol(logits, state.starts, data, cursor)
    choice.mode = c.ALPHABET * group + member
    spreads = codebook.spreads + choice.mode * codebook.coefficients * c.SPREAD_FEATURES
    _prefetch_run(model.bytes, spreads, i64(_SPREAD_LINES))

    logits = gain_logits(model, codebook, state, choice.mode)
    choice.gain, cursor = _read_symbol(logits, state.starts, data, cursor)
    places = codebook.places + (c.GAINS * choice.mode + choice.gain) * codebook.coefficients
    _prefetch_run(model.bytes, places, i64(_PLACE_LINES))

    for reference in range(references):
        logits = logits_of(model, codebook, state, c.CFL_HEAD + reference)
        symbol, cursor = _read_symbol(logits, state.starts, data, cursor)
        choice.cfl_symbols[reference] = symbol

    find_buckets(model, codebook, state, choice)
    predictor = codebook.predictors + choice.mode * codebook.frequencies * codebook.context_size
    basis = codebook.bases + choice.mode * codebook.frequencies * codebook.coefficients
    return _read_values(model, (predictor, basis), choice, data, cursor) if choice.length else cursor


@inline
def _read_block(
    model: Packed,
    codebook: Struct,
    plane: Plane,
    unit: int,
    records: tuple[Struct, ...],
    data: np.ndarray,
    cursor: LaneCursor,
) -> LaneCursor:
    state, choice, scratch = records
    find_state(model, codebook, plane, state, unit)
    cursor = _read_choice(model, codebook, plane.number, (state, choice), data, cursor)
    apply_alphas(plane, codebook, state, choice)
    reconstruct(model, codebook, plane, state, choice, scratch)
    return cursor


@inline
def _restate(codebook: Struct, width: int, sources: int) -> None:
    """Write constants over the equal numbers in a local copy of a codebook, so that the compiler knows them."""
    codebook.band = c.UNIT
    codebook.frequencies = c.UNIT**2
    codebook.context_size = c.CONTEXT_SIDES * c.UNIT
    codebook.width = width
    codebook.sources = sources
    codebook.is_mild = 1


@inline
def _read_any_block(
    model: Packed,
    codebook: Struct,
    plane: Plane,
    unit: int,
    records: tuple[Struct, ...],
    data: np.ndarray,
    cursor: LaneCursor,
) -> LaneCursor:
    """Read and reconstruct a block that is not split.

    The commonest codebooks of the usual architecture get code of their own, whose loops have fixed lengths.
    """
    known = local_copy(codebook)
    is_small = codebook.band == c.UNIT and codebook.is_mild
    if is_small and plane.number > 0 and codebook.width == _USUAL_CHROMA_WIDTH:
        _restate(known, i64(_USUAL_CHROMA_WIDTH), i64(c.CHROMA_SOURCES))
        return _read_block(model, known, plane, unit, records, data, cursor)
    is_whole = codebook.size == 0 and codebook.coefficients == c.UNIT**2
    if is_small and is_whole and plane.number == 0 and codebook.width == _USUAL_LUMA_WIDTH:
        _restate(known, i64(_USUAL_LUMA_WIDTH), i64(c.LUMA_SOURCES))
        known.size = 0
        known.halvings = 0
        known.side = c.UNIT
        known.coefficients = c.UNIT**2
        return _read_block(model, known, plane, unit, records, data, cursor)
    return _read_block(model, codebook, plane, unit, records, data, cursor)


@inline
def read_superblock(
    model: Packed,
    plane: Plane,
    superblock: tuple[int, int],
    records: tuple[Struct, ...],
    data: np.ndarray,
    cursor: LaneCursor,
) -> LaneCursor:
    state = records[0]
    unit = 0
    size = c.SIZES - 1
    while unit < c.UNITS_IN_SUPERBLOCK:
        place_block(plane, state, superblock[0], superblock[1], unit)
        if is_sent(plane, state, size):
            codebook = codebook_of(model, plane, size)
            gather_tags(plane, codebook, state)
            if size:
                is_split, cursor = _read_split(split_frequency(model, codebook, state), data, cursor)
                if is_split:
                    size -= 1
                    continue
            cursor = _read_any_block(model, codebook, plane, unit, records, data, cursor)
        else:
            fill_unsent(plane, state, size)
        unit += 1 << 2 * size
        size = largest_size(unit)
    return cursor


@helper
def _read_superblocks(
    model: Packed,
    plane: Plane,
    superblocks: Superblocks,
    work: tuple[np.ndarray, ...],
    data: np.ndarray,
    cursors: np.ndarray,
) -> None:
    """Read a rectangle of superblocks. `work` has arrays of one STATE, one CHOICE and one SCRATCH.

    They come as arrays since only a kernel can allocate, and are copied since only copies stay in registers.
    """
    states, choices, scratches = work
    records = local_copy(states[0]), local_copy(choices[0]), local_copy(scratches[0])
    for row in range(superblocks.top, superblocks.bottom):
        lane = (plane.rows_before + row) % len(cursors)
        cursor = cursors[lane, 0], cursors[lane, 1]
        if cursor[1] > len(data):  # the stream is damaged, and need not be read to its end
            return
        for column in range(superblocks.left, superblocks.right):
            cursor = read_superblock(model, plane, (row, column), records, data, cursor)
        cursors[lane, 0], cursors[lane, 1] = cursor


@kernel
def read_superblocks(
    model: Packed, plane: Plane, data: np.ndarray, cursors: np.ndarray, superblocks: Superblocks
) -> None:
    """Read and reconstruct some superblocks of a plane, and move the cursors on.

    Row i of the picture's superblocks, counted over all planes, is in lane i % len(cursors).
    """
    work = np.zeros(1, STATE), np.zeros(1, CHOICE), np.empty(1, SCRATCH)
    _read_superblocks(model, plane, superblocks, work, data, cursors)
