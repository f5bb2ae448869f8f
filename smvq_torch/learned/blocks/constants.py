"""The sizes, limits and fixed-point scales of format 3. docs/format.md uses the same names.

A quantity with `N_BITS` counts units of 2**-N_BITS.
"""

import numpy as np

from smvq_torch.entropy.fixed_point import TOTAL, exp2_table
from smvq_torch.learned.scales import BLOCK, SAMPLE_LIMIT

# A plane is cut into superblocks. A superblock is one block, or four quarters, each of which is one block or four.
SIZES = 3  # a block of size s has UNIT << s samples on a side
UNIT = BLOCK  # the side of the smallest block. Side information about blocks is kept for each square of this side.
UNIT_BITS = UNIT.bit_length() - 1
SUPERBLOCK_UNITS = 1 << SIZES - 1
SUPERBLOCK_SIDE = UNIT * SUPERBLOCK_UNITS
UNITS_IN_SUPERBLOCK = SUPERBLOCK_UNITS**2
# The units of a superblock, in the order in which they are coded.
UNIT_ROWS = np.array([0, 0, 1, 1, 0, 0, 1, 1, 2, 2, 3, 3, 2, 2, 3, 3])
UNIT_COLUMNS = np.array([0, 1, 0, 1, 2, 3, 2, 3, 0, 1, 0, 1, 2, 3, 2, 3])
# By size and by first unit: whether the block above and to the right is decoded before this one.
SEES_UPPER_RIGHT = np.array(
    [
        [1, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 0, 1, 0, 1, 0],
        [1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    ]
)

# Every symbol is one of 16. A mode is sent as its group, and then as its place in the group.
ALPHABET = 16
MAX_MODES = ALPHABET * ALPHABET
GAINS = ALPHABET  # gain 0 sends no coefficients
FIRST_SYMBOLS = 3  # every block that is not split starts with its group, its place in the group and its gain

# A block is coded as its band: the lowest frequencies of its DCT, band × band of them.
BANDS = (8, 16)
MAX_FREQUENCIES = max(BANDS) ** 2

# The context: two rows above a block and two columns to its left, averaged down to the band's resolution.
CONTEXT_SIDES = 6  # its length, in bands
MAX_CONTEXT = CONTEXT_SIDES * max(BANDS)
CONTEXT_LIMIT = 2 * SAMPLE_LIMIT

# What is kept for each unit of a decoded plane. The first two fields are rows of the network's embedding.
GAIN_TAG, MODE_TAG, GAIN_FIELD, SIZE_FIELD = range(4)
CFL_FIELD, CFL_SYMBOL_FIELD = 4, 6  # each for the first reference, and then for the second
UNIT_FIELDS = 8
MISSING_TAG, FLAT_TAG = 0, 1  # any other gain tag is GAINS * (size + 1) + gain
FIRST_MODE_TAG = GAINS * (SIZES + 1)
TOP_BORDER, LEFT_BORDER = 1, 2  # missing units around a plane's own
LUMA_SOURCES, CHROMA_SOURCES = 4, 7  # the units whose tags the network reads
OUTSIDE = -32767  # in place of the sample that fills a flat unit

# Chroma is coded less a multiple of each earlier plane. The multiple is called an alpha.
MAX_REFERENCES = 2
CFL_BITS = 8
CFL_LIMIT = 2 << CFL_BITS
DAMPING_SHIFT = 2  # the step -> the noise that an alpha's fit is damped by
NO_CFL = 0  # this symbol gives an alpha of 0. The others change the fitted alpha.
CFL_CHANGES = np.array([0, 0, 8, -8, 18, -18, 32, -32, 52, -52, 82, -82, 128, -128, 200, -200])

# The network, which gives the probabilities of a block's symbols and the features that set its coefficients' spread.
ACTIVATION_BITS = 4
INPUT_LIMIT, ACTIVATION_LIMIT = 127, 255  # inputs and side features have a sign, and the other activations have none
WEIGHT_BITS = 5
WEIGHT_LIMIT = 64  # so that two products fit in 16 bits
SUM_BITS = ACTIVATION_BITS + WEIGHT_BITS
MAGNITUDE_FACTOR, MAGNITUDE_SHIFT = 43, 11  # about 1/48, which takes the smallest context's sum to its mean
INVERSE_BITS = 13  # a division by the context's scale is a product with its inverse
SCALE_FLOOR_SHIFT, SCALE_FLOOR = 4, 3  # the step -> the least scale
FEATURE_BITS = 8  # a side feature is worked out in these units, and then rounded to an activation
ONE = 1 << FEATURE_BITS
REFERENCE_STEP = 640  # the network is told the step's logarithm less this one's
MEAN_SHIFT = 3  # the context's mean -> a side feature
WEIGHTING_FEATURE_UNIT = 64  # for each unit of frequency weighting
ACTIVITY_ROWS = 4  # so many rows of a reference's block are looked at to measure its activity
ACTIVITY_SHIFT = 2 + UNIT_BITS  # takes the sum over those rows of the smallest block to its mean
EDGE_FEATURES, SIDE_FEATURES = 48, 16  # the hidden layer's inputs
(
    SCALE_FEATURE,
    STEP_FEATURE,
    MEAN_FEATURE,
    WEIGHTING_FEATURE,
    DOWNSCALE_FEATURE,
    UPPER_RIGHT_FEATURE,
    TOP_FEATURE,
    LEFT_FEATURE,
) = range(8)
# These are the first reference's side features. The second's follow them.
FIT_FEATURE, BLOCK_ACTIVITY_FEATURE, CONTEXT_ACTIVITY_FEATURE, NEIGHBOURS_CFL_FEATURE = range(8, 12)
FEATURES_OF_REFERENCE = 4
HIDDEN_TILE, MAX_HIDDEN = 32, 128
USUAL_WIDTHS = (64, 32)  # hidden units for luma and for chroma. The CPU has a faster decoder for these.
SPREAD_FEATURES, SPREAD_BITS, SPREAD_LIMIT = 16, 8, 4095
# The last layer has a head of 16 outputs for each of these, and then for each group one of modes and one of gains.
GROUP_HEAD, SPREAD_HEAD, CFL_HEAD, MODE_HEAD, GAIN_HEAD = 0, 1, 2, 4, 5
LOGIT_BITS = 5  # of a bit
DEFICIT_LIMIT = 511  # how far a logit may lie under the greatest
TOP_WEIGHT_BITS = 14  # the greatest logit has a weight of 2**14
SHARE_BITS = 16  # of the factor that takes weights to frequencies
PARABOLA_BITS, PARABOLA = 16, (65536, 1375, 11)  # 2**(-f / 32) is about (a - b f + c f²) / 2**16

# Whether a block is split has a logit of its own: the sum of a weight for each tag around it.
SPLIT_LOGIT_LIMIT = 255
_SPLIT_LOGITS = np.arange(-SPLIT_LOGIT_LIMIT, SPLIT_LOGIT_LIMIT + 1)
_SPLIT_ODDS = exp2_table()[abs(_SPLIT_LOGITS)]
_LESS_LIKELY = _SPLIT_ODDS * TOTAL // (_SPLIT_ODDS + TOTAL)
SPLIT_FREQUENCIES = np.where(_SPLIT_LOGITS < 0, _LESS_LIKELY, TOTAL - _LESS_LIKELY).astype(np.int32)

# A block's spectrum is its orthonormal DCT times SPECTRUM_SCALE / side, limited to the range of int16.
SPECTRUM_SCALE = 4
DCT_BITS = 11
FORWARD_DCT_SHIFT = DCT_BITS + 2  # after each pass over a block of size 0. Each larger size adds 1.
INVERSE_DCT_SHIFT = DCT_BITS + 1
WORD_LIMITS = (-32768, 32767)
WORD_MAX = WORD_LIMITS[1]
FREQUENCY_WEIGHT_BITS = 12
WEIGHTING_BITS = 15

# Coefficients.
MAX_COEFFICIENTS = 128
VALUE_LIMIT = (1 << 17) - 1  # so that its product with a step fits in 32 bits
BASIS_BITS = 7
ROW_SCALE_BITS = 15  # a basis vector is int8, times its own scale
BUCKETS = 48  # code tables, by the coefficient's expected size: four to an octave, and one for each quantiser
PLACE_BITS = SPREAD_BITS + WEIGHT_BITS  # of a bucket. A coefficient's place is its bucket before rounding.
TABLE_BITS = 2  # of a bucket: the stored places
TABLE_ZERO = -64  # the stored place of bucket 0
LEAST_SENT = 2  # coefficients are sent in pairs, up to the last whose bucket is at least this
# A level is sent as a token with its sign, and then as the raw bits that the token leaves open.
TOKEN_RAW_BITS = np.array([0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 7, 8, 11])
TOKEN_BASES = np.cumsum(1 << TOKEN_RAW_BITS) - (1 << TOKEN_RAW_BITS)
FIRST_RAW_TOKEN = 6
LEVELS = 2048  # an encoder uses only the levels below this
TOKEN_OF = np.searchsorted(TOKEN_BASES, np.arange(LEVELS), side="right") - 1


def dct_matrix(side: int) -> np.ndarray:
    """Return the orthonormal DCT times √side, as int16 (frequencies, samples) in units of 2**-DCT_BITS."""
    k = np.arange(side)
    rows = np.sqrt(2) * np.cos((2 * k + 1) * k[:, None] * np.pi / (2 * side))
    rows[0] = 1
    return np.rint(rows * 2**DCT_BITS).astype(np.int16)  # no entry lies near a half, so every machine rounds alike
