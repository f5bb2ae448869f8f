"""Where each input and output of `learned`'s networks lies. docs/format.md uses the same names."""

import numpy as np

from smvq_torch.learned.scales import BLOCK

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


# The state network's inputs: the context, FEATURES features, and a block for each reference.
CONTEXT = _context()
CONTEXT_SIZE = len(CONTEXT)
BORDER_BITS = 4
BORDER = 1 << BORDER_BITS  # the context's first samples, which touch the block
NEAR = 3 * BORDER  # its three nearest rows and columns
FEATURES = 16
SCALE_INPUT = CONTEXT_SIZE
STEP_INPUT = CONTEXT_SIZE + 1
MEAN_INPUT = CONTEXT_SIZE + 2
FIT_INPUT = CONTEXT_SIZE + 3  # of reference g: add REFERENCE_FEATURES × g
ACTIVITY_INPUT = CONTEXT_SIZE + 4  # likewise
REFERENCE_FEATURES = 2
DOWNSCALE_INPUT = CONTEXT_SIZE + 7
WEIGHTING_INPUT = CONTEXT_SIZE + 8
REFERENCE_INPUT = CONTEXT_SIZE + FEATURES  # of reference g: add AREA × g

# Its outputs: a prediction of AREA samples, the logits of the gains and of the bases, and in the second generation
# features for the coefficients' spreads and then for their means.
LOGIT_OUTPUT = AREA

# A block's hints: LIKELY blocks that it may resemble, then those features.
LIKELY = 4  # the upper block, the left one, the upper right one or the last reference, and the prediction
FEATURE_HINT = LIKELY * AREA


def input_count(references: int) -> int:
    return REFERENCE_INPUT + AREA * references
