"""Where each input and output of `learned`'s networks lies. docs/format.md uses the same names."""

import numpy as np

BLOCK = 8
AREA = BLOCK * BLOCK
AREA_BITS = 6
UPPER, LEFT, UPPER_RIGHT, UPPER_LEFT = range(4)
NEIGHBOURS = 4


def _context() -> np.ndarray:
    """(neighbour, sample) pairs, with the rows and columns nearest to the block first."""
    samples = np.arange(AREA).reshape(BLOCK, BLOCK)
    half, runs = BLOCK // 2, []
    for line in reversed(range(BLOCK)):
        runs += [(UPPER, samples[line]), (LEFT, samples[:, line])]
    runs += [(UPPER_RIGHT, samples[half:]), (UPPER_LEFT, samples[half:, half:])]
    return np.array([(neighbour, sample) for neighbour, run in runs for sample in run.ravel()])


# The state network's inputs: the context, FEATURES features, and a block for each guide.
CONTEXT = _context()
CONTEXT_SIZE = len(CONTEXT)
BORDER_BITS = 4
BORDER = 1 << BORDER_BITS  # the context's first samples, which touch the block
NEAR = 3 * BORDER  # its three nearest rows and columns
FEATURES = 16
SCALE_SLOT = CONTEXT_SIZE
STEP_SLOT = CONTEXT_SIZE + 1
MEAN_SLOT = CONTEXT_SIZE + 2
FIT_SLOT = CONTEXT_SIZE + 3  # of guide g: add GUIDE_FEATURES × g
ACTIVITY_SLOT = CONTEXT_SIZE + 4  # likewise
GUIDE_FEATURES = 2
SHRINK_SLOT = CONTEXT_SIZE + 7
EMPHASIS_SLOT = CONTEXT_SIZE + 8
GUIDE_SLOT = CONTEXT_SIZE + FEATURES  # of guide g: add AREA × g

# Its outputs: a prediction of AREA samples, the logits of the gains and of the bases, and in the second generation
# features for the coefficients' spreads and then for their means.
LOGIT_SLOT = AREA

# A block's hints: LIKELY blocks that it may resemble, then those features.
LIKELY = 4  # the upper block, the left one, the upper right one or the last guide, and the prediction
FEATURE_HINT = LIKELY * AREA

# The filter's channels, for each cell of 2×2 samples. The planes' samples come first, in and out.
CELL_AREA = 4
BLOCK_CELLS = BLOCK // 2  # on a side
GAIN_CHANNEL = 12  # of plane p: add p
CODED_CHANNEL = 15  # likewise
STEP_CHANNEL = 18
LEFT_CHANNEL, RIGHT_CHANNEL, TOP_CHANNEL, BOTTOM_CHANNEL = range(19, 23)  # marks on a block's edges
INSIDE_CHANNEL = 23  # marks the picture, which the zeros around it lack
RESIDUAL_CHANNEL = 24  # from here on, the second generation's: what the stream added to luma's prediction
SHRINK_CHANNEL = 28  # of luma, and then of chroma
EMPHASIS_CHANNEL = 30
CHROMA_STEP_CHANNEL = 31
FILTER_INPUTS = {1: 24, 2: 32}  # by generation
FILTER_OUTPUTS = 16


def input_count(guides: int) -> int:
    return GUIDE_SLOT + AREA * guides
