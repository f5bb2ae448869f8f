"""A program's scratch: scratch memory in which its threads hand values on. Places count words of 32 bits."""

import itertools
from collections.abc import Iterator

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import MOST_KEPT
from smvq_torch.learned.trellis import STATES

MOST_HEADS = c.MODE_HEAD + 2 * c.ALPHABET
MOST_BLOCK_STEPS = 256  # scratch for a block's symbols and its pairs of levels
SLOTS_AT_ONCE, MOST_FINALISTS = 64, 32
LINE = 32  # words


def _laid_out(start: int, *sizes: int) -> Iterator[int]:
    """Where each part starts, and then where the last ends."""
    return itertools.accumulate((size + -size % LINE for size in sizes), initial=start)


# Two int16 share a word in these: the network's vectors, and a transform's rows, which are SUPERBLOCK_SIDE apart.
INPUTS, FEATURES, HIDDEN, SPREAD_FEATURES, BLOCK, HALF_DONE, SPECTRUM, RESIDUAL, _end = _laid_out(
    0, 64, 32, c.MAX_HIDDEN // 2, 8, 512, 512, 256, 256
)
EMBEDDED, HEADS, BUCKETS, VALUES, _end = _laid_out(
    _end, c.MAX_HIDDEN, MOST_HEADS * c.ALPHABET, c.MAX_COEFFICIENTS + 2, c.MAX_COEFFICIENTS
)
# A block keeps these while its quarters are tried, so each size has them, KEPT_WORDS apart. The first two are int16.
CONTEXT, SCALED, DECODER_WORDS = _laid_out(_end, 64, c.MAX_COEFFICIENTS // 2)
NUMBERS, STEPS, _end = _laid_out(DECODER_WORDS, 32, 2 * MOST_BLOCK_STEPS)
KEPT_WORDS = _end - CONTEXT
# The search's own. A slot is a mode's place among those that are tried. A candidate is a slot, or a slot with a gain.
TARGET, MODE_LENGTHS, MODES, ENERGIES, PIECE_ENERGIES, ORDERS, SIDE_COSTS, _end = _laid_out(
    CONTEXT + c.SIZES * KEPT_WORDS,
    c.MAX_FREQUENCIES,
    *[c.MAX_MODES] * 2,
    2 * c.MAX_MODES,
    2 * c.MAX_MODES * c.MAX_FREQUENCIES // min(c.BANDS) ** 2,
    3 * c.MAX_MODES,
    MOST_KEPT * c.GAINS,
)
KEYS, LENGTHS, OTHER_COSTS, COEFFICIENTS, ADJUSTMENTS, WAYS, LAST = _laid_out(
    _end, 2 * c.MAX_MODES, MOST_KEPT * c.GAINS, 2 * MOST_KEPT * c.GAINS, *[MOST_KEPT * c.MAX_COEFFICIENTS] * 2,
    c.MAX_COEFFICIENTS,
)  # fmt: skip
# The last part has every slot's residual, as int16. Later each finalist has the costs of its options and paths there.
RESIDUALS = OPTIONS = LAST
STRIDE = 8  # coefficients that the trellis fetches at once. It looks so far past the last.
OPTION_COUNT = 4  # of a coefficient: for each quantiser, the nearest even level and the nearest odd one
PATHS = OPTIONS + OPTION_COUNT * (c.MAX_COEFFICIENTS + STRIDE)
FINALIST_WORDS = PATHS - OPTIONS + STATES * (c.MAX_COEFFICIENTS + STRIDE)


@gpu_helper
def halves(scratch: Pointer, place: Tile) -> Pointer:
    return (scratch + place).to(tl.pointer_type(tl.int16))


@gpu_helper
def longs(scratch: Pointer, place: Tile) -> Pointer:
    return (scratch + place).to(tl.pointer_type(tl.int64))
