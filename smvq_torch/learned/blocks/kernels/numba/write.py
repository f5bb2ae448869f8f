"""From an encoded plane to the steps of its code. A state depends only on decoded samples, so it is found again."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel
from smvq_torch._runtime.numba.simd import never_inline
from smvq_torch.entropy.coders.paired_rans import STEP_FIELDS
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding
from smvq_torch.learned.blocks.kernels.numba.buffers import (
    CHOICE,
    ENTRY_FIELDS,
    FREQUENCY,
    START,
    STATE,
    TOKEN_TABLE,
    Packed,
    Plane,
    Struct,
)
from smvq_torch.learned.blocks.kernels.numba.entropy_model import (
    Logits,
    find_buckets,
    gain_logits,
    logits_of,
    set_intervals,
)
from smvq_torch.learned.blocks.kernels.numba.reconstruction import is_sent
from smvq_torch.learned.blocks.kernels.numba.state import (
    codebook_of,
    find_state,
    gather_tags,
    largest_size,
    place_block,
    split_frequency,
)
from smvq_torch.learned.trellis import NEXT_STATE

MOST_BLOCKS = 1 + 4 + 16  # in a superblock, with those that are split
_MOST_BLOCK_SYMBOLS = 1 + c.FIRST_SYMBOLS + c.MAX_REFERENCES  # the first says whether the block is split
_MOST_STEPS = c.SUPERBLOCK_SIDE**2 + MOST_BLOCKS * _MOST_BLOCK_SYMBOLS  # in a superblock
_TOKEN_OF = c.TOKEN_OF.astype(np.uint8)


@inline
def _field(plane: Plane, state: Struct, field: int) -> int:
    return plane.units[plane.number, c.TOP_BORDER + state.row, c.LEFT_BORDER + state.column, field]


@inline
def _is_split(plane: Plane, state: Struct, size: int) -> bool:
    """Return whether a block of this size was split, which shows in the gain tag of its first unit."""
    return _field(plane, state, i64(c.GAIN_TAG)) // c.GAINS != size + 1


@helper
def list_blocks(plane: Plane, row: int, column: int, state: Struct, blocks: np.ndarray) -> int:
    """Fill `blocks` with (first unit, size) for each block of a superblock that has symbols. Returns their count."""
    unit = 0
    size = c.SIZES - 1
    count = 0
    while unit < c.UNITS_IN_SUPERBLOCK:
        place_block(plane, state, row, column, unit)
        if is_sent(plane, state, size):
            blocks[count, 0], blocks[count, 1] = unit, size
            count += 1
            if _is_split(plane, state, size):
                size -= 1
                continue
        unit += 1 << 2 * size
        size = largest_size(unit)
    return count


@helper
def recall(encoding: Encoding, codebook: Struct, unit: int, state: Struct, choice: Struct) -> None:
    """Find again the state and the choice of a block that has been placed."""
    plane = encoding.plane
    gather_tags(plane, codebook, state)
    state.split = _is_split(plane, state, codebook.size)
    if state.split:
        return
    find_state(encoding.model, codebook, plane, state, unit)
    choice.mode = _field(plane, state, i64(c.MODE_TAG)) - codebook.first_tag
    choice.gain = _field(plane, state, i64(c.GAIN_FIELD))
    for reference in range(c.MAX_REFERENCES):
        choice.cfl_symbols[reference] = _field(plane, state, c.CFL_SYMBOL_FIELD + reference)
    find_buckets(encoding.model, codebook, state, choice)
    levels = encoding.levels[state.row // c.SUPERBLOCK_UNITS, state.column // c.SUPERBLOCK_UNITS]
    for k in range(choice.length):
        choice.levels[k] = levels[c.UNIT**2 * unit + k]


@inline
def _put_one(start: int, frequency: int, steps: np.ndarray, count: int) -> int:
    """Append the step of a lone symbol, which is paired with a certain one. Returns the new count of steps."""
    steps[count, 0], steps[count, 1] = start, frequency
    steps[count, 2], steps[count, 3] = 0, TOTAL
    return count + 1


@helper
def _put_symbol(logits: Logits, symbol: int, starts: np.ndarray, steps: np.ndarray, count: int) -> int:
    never_inline()
    set_intervals(logits, starts)
    return _put_one(i64(starts[symbol]), starts[symbol + 1] - starts[symbol], steps, count)


@helper
def _put_levels(tables: np.ndarray, choice: Struct, steps: np.ndarray, count: int) -> int:
    """Append the steps of a choice's levels, and return the new count of steps.

    A pair of levels has a step of tokens, and then a step of raw bits if either token has any.
    """
    trellis = 0
    for pair in range(choice.length >> 1):
        has_raw_bits = False
        for half in range(2):
            k = 2 * pair + half
            level = abs(choice.levels[k])
            token = _TOKEN_OF[level]
            table = 2 * choice.buckets[k] + (trellis & 1)
            entry = TOKEN_TABLE * table + ENTRY_FIELDS * (2 * token - (choice.levels[k] > 0))
            spare_bits = PROBABILITY_BITS - c.TOKEN_RAW_BITS[token]
            steps[count, 2 * half] = tables[entry + START]
            steps[count, 2 * half + 1] = tables[entry + FREQUENCY]
            steps[count + 1, 2 * half] = (level - c.TOKEN_BASES[token]) << spare_bits
            steps[count + 1, 2 * half + 1] = 1 << spare_bits
            has_raw_bits |= token >= c.FIRST_RAW_TOKEN
            trellis = NEXT_STATE[trellis, level & 1]
        count += 1 + has_raw_bits
    return count


@helper
def _put_block(
    model: Packed, codebook: Struct, references: int, records: tuple[Struct, Struct], steps: np.ndarray, count: int
) -> int:
    state, choice = records
    if codebook.size:
        frequency = split_frequency(model, codebook, state)
        if state.split:
            return _put_one(i64(0), frequency, steps, count)
        count = _put_one(frequency, TOTAL - frequency, steps, count)
    group = choice.mode >> 4
    starts = state.starts
    logits = logits_of(model, codebook, state, i64(c.GROUP_HEAD))
    count = _put_symbol(logits, group, starts, steps, count)
    logits = logits_of(model, codebook, state, c.MODE_HEAD + 2 * group)
    count = _put_symbol(logits, choice.mode & (c.ALPHABET - 1), starts, steps, count)
    logits = gain_logits(model, codebook, state, choice.mode)
    count = _put_symbol(logits, choice.gain, starts, steps, count)
    for reference in range(references):
        logits = logits_of(model, codebook, state, c.CFL_HEAD + reference)
        count = _put_symbol(logits, choice.cfl_symbols[reference], starts, steps, count)
    return _put_levels(model.ints, choice, steps, count)


@helper
def _put_row(encoding: Encoding, row: int, work: tuple[np.ndarray, ...], steps: np.ndarray) -> int:
    plane = encoding.plane
    states, choices, blocks = work
    state = states[0]
    choice = choices[0]
    count = 0
    for column in range(plane.steps.shape[1]):
        for number in range(list_blocks(plane, row, column, state, blocks)):
            codebook = codebook_of(encoding.model, plane, blocks[number, 1])
            place_block(plane, state, row, column, blocks[number, 0])
            recall(encoding, codebook, blocks[number, 0], state, choice)
            count = _put_block(encoding.model, codebook, plane.number, (state, choice), steps, count)
    return count


@kernel
def row_steps(encoding: Encoding, row: int) -> np.ndarray:
    """Return the steps of a row of superblocks, as uint16 (n, STEP_FIELDS)."""
    work = np.zeros(1, STATE), np.zeros(1, CHOICE), np.empty((MOST_BLOCKS, 2), np.int64)
    steps = np.empty((encoding.plane.steps.shape[1] * _MOST_STEPS, STEP_FIELDS), np.uint16)
    count = _put_row(encoding, row, work, steps)
    return steps[:count].copy()
