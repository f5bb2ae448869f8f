"""The fixed-point scales that only the first two generations' block coder has. docs/format.md uses the same names."""

from smvq_torch.learned.scales import ACTIVATION_BITS, COEFFICIENT_BITS, LOG_BITS

# The network's inputs.
INVERSE_BITS = 22  # a division by a scale or a step is a product with its inverse
CONTEXT_SHIFT = INVERSE_BITS - ACTIVATION_BITS  # samples × the scale's inverse -> activations
SCALE_FLOOR_SHIFT = 4  # the step -> the least scale
MEAN_SHIFT = 3  # the mean -> an activation
DAMPING_SHIFT = 3  # the step -> the noise that a reference's alpha is damped by
CFL_BITS = 8
CFL_LIMIT = 2 << CFL_BITS

# Probabilities.
LOGIT_BITS = 5  # of a bit
LOGIT_SHIFT = ACTIVATION_BITS - LOGIT_BITS
LOGIT_LIMIT = 2047
LOGIT_TO_LENGTH = 1 << LOG_BITS - LOGIT_BITS
WEIGHT_SUM_SHIFT = 6  # brings a sum of the logits' weights into `log2_table`
TOP_WEIGHT_LOG = 15 - WEIGHT_SUM_SHIFT << LOG_BITS  # the logarithm of the largest weight, shifted likewise

# Coefficients.
BASIS_BITS = 13
RESIDUAL_SHIFT = INVERSE_BITS - COEFFICIENT_BITS  # samples × the step's inverse -> coefficient units
SYNTHESIS_SHIFT = BASIS_BITS + COEFFICIENT_BITS  # coefficients × a basis × the step -> samples

# The second generation's refinements of an entry.
MEAN_BITS = 7  # the matrix that gives each coefficient's mean
SPREAD_BITS = 8  # of a bucket
SPREAD_WEIGHT_BITS = 5  # of a bucket: the matrix that gives each coefficient's spread
SPREAD_SHIFT = SPREAD_WEIGHT_BITS + ACTIVATION_BITS - SPREAD_BITS
LIKENESS_BITS = 6  # the weight of each likely block
LIKENESS_FLOOR = 16  # in coefficient units
LIKENESS_LIMIT = 65535
WEIGHTING_BITS = 12  # the matrices that emphasise low frequencies
UNWEIGHTING_BITS = 14  # and their inverses
WEIGHTED_LIMIT = 16383
