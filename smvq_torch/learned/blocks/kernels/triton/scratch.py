"""The layout of a program's scratch: the memory in which its threads hand values on. Places count 32-bit words."""

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import MOST_KEPT
from smvq_torch.learned.trellis import STATES

MOST_HEADS = c.MODE_HEAD + 2 * c.ALPHABET
MOST_BLOCK_STEPS = 256  # room for a block's symbols and its pairs of levels
SLOTS_AT_ONCE = 64
MOST_FINALISTS = 32
LINE = 32  # the words of a cache line


class _Layout:
    """Lays parts end to end, each from a whole cache line on."""

    def __init__(self) -> None:
        self.end = 0

    def add(self, words: int) -> int:
        """Make room for a part, and return where it starts."""
        start = self.end
        self.end += words + -words % LINE
        return start


_layout = _Layout()

# Two int16 share a word in these: the network's vectors, and a transform's rows, which are SUPERBLOCK_SIDE apart.
INPUTS = _layout.add(64)
FEATURES = _layout.add((c.EDGE_FEATURES + c.SIDE_FEATURES) // 2)
HIDDEN = _layout.add(c.MAX_HIDDEN // 2)
SPREAD_FEATURES = _layout.add(c.SPREAD_FEATURES // 2)
BLOCK = _layout.add(c.SUPERBLOCK_SIDE**2 // 2)
HALF_DONE = _layout.add(c.SUPERBLOCK_SIDE**2 // 2)
SPECTRUM = _layout.add(max(c.BANDS) * c.SUPERBLOCK_SIDE // 2)
RESIDUAL = _layout.add(max(c.BANDS) * c.SUPERBLOCK_SIDE // 2)

HEADS = _layout.add(MOST_HEADS * c.ALPHABET)
BUCKETS = _layout.add(c.MAX_COEFFICIENTS + 2)  # the decoder fetches a pair ahead
VALUES = _layout.add(c.MAX_COEFFICIENTS)

# A block keeps these while its quarters are tried, so each size has them, KEPT_WORDS apart. The first two are int16.
CONTEXT = _layout.add(64)
SCALED = _layout.add(c.MAX_COEFFICIENTS // 2)
DECODER_WORDS = _layout.end  # the decoder needs no more
NUMBERS = _layout.add(LINE)
STEPS = _layout.add(2 * MOST_BLOCK_STEPS)
KEPT_WORDS = _layout.end - CONTEXT
_layout.add((c.SIZES - 1) * KEPT_WORDS)

# The search's own. A slot is a mode's place among those that are tried. A candidate is a slot, or a slot with a gain.
# Energies, keys and OTHER_COSTS are int64, and take two words each.
TARGET = _layout.add(c.MAX_FREQUENCIES)
MODE_LENGTHS = _layout.add(c.MAX_MODES)
MODES = _layout.add(c.MAX_MODES)
ENERGIES = _layout.add(2 * c.MAX_MODES)
PIECE_ENERGIES = _layout.add(2 * c.MAX_MODES * c.MAX_FREQUENCIES // min(c.BANDS) ** 2)
ORDERS = _layout.add(3 * c.MAX_MODES)  # three lists: the close slots, the kept slots and the finalists
SIDE_COSTS = _layout.add(MOST_KEPT * c.GAINS)
KEYS = _layout.add(2 * c.MAX_MODES)
LENGTHS = _layout.add(MOST_KEPT * c.GAINS)
OTHER_COSTS = _layout.add(2 * MOST_KEPT * c.GAINS)
COEFFICIENTS = _layout.add(MOST_KEPT * c.MAX_COEFFICIENTS)
ADJUSTMENTS = _layout.add(MOST_KEPT * c.MAX_COEFFICIENTS)
WAYS = _layout.add(c.MAX_COEFFICIENTS)
LAST = _layout.end

# The last part has every slot's residual, as int16. Later each finalist has the costs of its options and paths there.
RESIDUALS = OPTIONS = LAST
STRIDE = 8  # coefficients that the trellis fetches at once. It looks so far past the last.
OPTION_COUNT = 4  # of a coefficient: for each quantiser, the nearest even level and the nearest odd one
PATHS = OPTIONS + OPTION_COUNT * (c.MAX_COEFFICIENTS + STRIDE)
FINALIST_WORDS = PATHS - OPTIONS + STATES * (c.MAX_COEFFICIENTS + STRIDE)


@gpu_helper
def halves(scratch: Pointer, place: Tile) -> Pointer:
    """Return a pointer to int16 at this place of the scratch."""
    return (scratch + place).to(tl.pointer_type(tl.int16))


@gpu_helper
def longs(scratch: Pointer, place: Tile) -> Pointer:
    """Return a pointer to int64 at this place of the scratch."""
    return (scratch + place).to(tl.pointer_type(tl.int64))
