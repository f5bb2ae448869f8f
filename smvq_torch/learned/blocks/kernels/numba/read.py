"""The decoder: it reads a superblock's symbols from a rANS code, and reconstructs its blocks."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.records import local_copy
from smvq_torch._runtime.numba.simd import count_above, splat
from smvq_torch.entropy.coders.paired_rans import LaneCursor, slots, take_one
from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import (
    CACHE_LINE,
    CHOICE,
    SCRATCH,
    STATE,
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
from smvq_torch.learned.blocks.kernels.numba.read_values import (
    PREDICTOR_LINES,
    prefetch_bytes,
    prefetch_run,
    read_and_predict,
)
from smvq_torch.learned.blocks.kernels.numba.reconstruction import (
    apply_alphas,
    fill_unsent,
    is_sent,
    predictor_of,
    reconstruct,
)
from smvq_torch.learned.blocks.kernels.numba.state import (
    codebook_of,
    find_state,
    gather_tags,
    largest_size,
    place_block,
    split_frequency,
)

_USUAL_LUMA_WIDTH, _USUAL_CHROMA_WIDTH = c.USUAL_WIDTHS
# So many cache lines are prefetched: once the mode is known, and once the gain is.
_SPREAD_LINES = 16
_PLACE_LINES, _SCALE_LINES = 2, 3
_INTS_IN_LINE = CACHE_LINE // 4


@inline
def _read_symbol(logits: Logits, starts: np.ndarray, data: np.ndarray, cursor: LaneCursor) -> tuple[int, LaneCursor]:
    low, high = set_intervals(logits, starts)
    slot = splat(slots(cursor)[0])
    symbol = min(c.ALPHABET - count_above(low, slot) - count_above(high, slot), c.ALPHABET - 1)
    start = i64(starts[u64(symbol)])
    return symbol, take_one(cursor, data, start, starts[u64(symbol + 1)] - start)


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
    """Read the mode, the gain and the alpha symbols of a block that is not split."""
    state, choice = records
    logits = logits_of(model, codebook, state, i64(c.GROUP_HEAD))
    group, cursor = _read_symbol(logits, state.starts, data, cursor)
    group = min(group, (codebook.modes >> 4) - 1)

    logits = logits_of(model, codebook, state, c.MODE_HEAD + 2 * group)
    member, cursor = _read_symbol(logits, state.starts, data, cursor)
    choice.mode = c.ALPHABET * group + member
    spreads = codebook.spreads + choice.mode * codebook.coefficients * c.SPREAD_FEATURES
    prefetch_bytes(model, spreads, i64(_SPREAD_LINES))

    logits = gain_logits(model, codebook, state, choice.mode)
    choice.gain, cursor = _read_symbol(logits, state.starts, data, cursor)
    places = codebook.places + (c.GAINS * choice.mode + choice.gain) * codebook.coefficients
    prefetch_bytes(model, places, i64(_PLACE_LINES))
    scales = codebook.row_scales + choice.mode * codebook.coefficients
    prefetch_run(model.ints, scales, i64(_SCALE_LINES), i64(_INTS_IN_LINE))
    prefetch_bytes(model, predictor_of(codebook, choice.mode, i64(0)), i64(PREDICTOR_LINES))

    for reference in range(references):
        logits = logits_of(model, codebook, state, c.CFL_HEAD + reference)
        symbol, cursor = _read_symbol(logits, state.starts, data, cursor)
        choice.cfl_symbols[reference] = symbol
    return cursor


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
    find_buckets(model, codebook, state, choice)
    apply_alphas(plane, codebook, state, choice)
    # `codebook` may be a local copy, which stays in registers only if no other function sees it.
    cursor = read_and_predict(model, codebook_of(model, plane, codebook.size), records, data, cursor)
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


@inline
def _prefetch_samples(plane: Plane, row: int, column: int) -> None:
    """Prefetch a superblock's samples. A context cannot be loaded while its samples' stores wait for the cache."""
    _, height, width = plane.samples.shape
    corner = (plane.number * height + c.SUPERBLOCK_SIDE * row) * width + c.SUPERBLOCK_SIDE * column
    prefetch_run(plane.samples, corner + c.SUPERBLOCK_SIDE - 1, i64(c.SUPERBLOCK_SIDE), width)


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
            _prefetch_samples(plane, row, min(column + 1, superblocks.right - 1))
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
