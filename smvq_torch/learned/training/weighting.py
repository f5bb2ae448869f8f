"""Frequency weighting: a residual's low frequencies are amplified before coding, which gives them finer steps."""

# For each strength, what is added to the DC's weight of 1.
STRENGTHS = (0.0, 0.125, 0.25, 0.5, 0.8, 1.2, 1.7, 2.4)
REACH = 1.5  # the standard deviation, in frequencies, of the Gaussian that shapes it
