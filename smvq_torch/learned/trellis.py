"""The eight-state trellis through which every generation quantises its coefficients.

Even states reconstruct at whole steps, and odd ones at zero and at odd half steps.
"""

import numpy as np

STATES = 8
NEXT_STATE = np.array([[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]])  # by state and level & 1
# Each state is entered from two others. For each state, these are their (state, level & 1), the lower first.
ENTERED_FROM = np.array([np.argwhere(state == NEXT_STATE).tolist() for state in range(STATES)])
UNREACHED = 1 << 28  # the cost of a state that no path has entered
