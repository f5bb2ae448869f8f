"""The convolutional filter's inputs and outputs, and their scales. docs/format.md uses the same names."""

from smvq_torch.learned.scales import BLOCK

BOX_SAMPLES = 36  # a sample's box is the 3×3 quads around its own
DETAIL_BITS = 10  # of a step: the filter's inputs
DETAIL_INVERSE_BITS = 16
GAIN_ACTIVATION = 64  # for each unit of a block's gain
CHANGE_BITS = 12  # of a step: the filter's outputs

# The filter's channels, for each quad, which is a square of 2×2 samples. The planes' samples come first, in and out.
QUAD_AREA = 4
BLOCK_QUADS = BLOCK // 2  # on a side
GAIN_CHANNEL = 12  # of plane p: add p
CODED_CHANNEL = 15  # likewise
STEP_CHANNEL = 18
LEFT_CHANNEL, RIGHT_CHANNEL, TOP_CHANNEL, BOTTOM_CHANNEL = range(19, 23)  # marks on a block's edges
INSIDE_CHANNEL = 23  # marks the picture, which the zeros around it lack
RESIDUAL_CHANNEL = 24  # from here on, the second generation's: what the stream added to luma's prediction
DOWNSCALE_CHANNEL = 28  # of luma, and then of chroma
WEIGHTING_CHANNEL = 30
CHROMA_STEP_CHANNEL = 31
FILTER_INPUTS = {1: 24, 2: 32, 3: 32}  # by generation
FILTER_OUTPUTS = 16


def detail_inverse(step: int) -> int:
    """Return the factor that takes BOX_SAMPLES × a sample's difference from its box's mean to a filter's input."""
    return (1 << (DETAIL_BITS + DETAIL_INVERSE_BITS)) // (BOX_SAMPLES * step)
