"""`SideMatchVQ` block by block, in exact fractions, on whole-numbered codebooks."""

from fractions import Fraction

import numpy as np


def _side_match(n, y, floor):
    return int(((n[:, -1] - y[:, 0]) ** 2).sum())


def _gradient(n, y, floor):
    return int(((n[:, -2] - 2 * n[:, -1] + y[:, 0]) ** 2 + (n[:, -1] - 2 * y[:, 0] + y[:, 1]) ** 2).sum())


def _smooth(n, y, floor):
    return int(abs(n[:, -2] - 3 * n[:, -1] + 3 * y[:, 0] - y[:, 1]).sum())


def _weighted(n, y, floor):
    roughness = int(abs(n[:, -4] - 3 * n[:, -3] + 3 * n[:, -2] - n[:, -1]).sum())
    return Fraction(_smooth(n, y, floor)) / max(roughness, floor)


COSTS = {"side-match": _side_match, "gradient": _gradient, "smooth": _smooth, "smooth-weighted": _weighted}


def quantise(picture, codebook, state_size, distortion):
    """(C, H, W) and (N, C, b, b), both integers -> the indices and the ranks."""
    cost, side = COSTS[distortion], codebook.shape[-1]
    floor = Fraction(1 << int(np.ptp(codebook)).bit_length(), 8)  # 32, for a range of 256
    indices = np.zeros((picture.shape[1] // side, picture.shape[2] // side), np.int64)
    ranks = indices.copy()
    for row, column in np.ndindex(indices.shape):
        block = picture[:, row * side : (row + 1) * side, column * side : (column + 1) * side]
        state = list(range(len(codebook)))
        if row and column and state_size:
            upper, left = codebook[indices[row - 1, column]], codebook[indices[row, column - 1]]
            costs = [cost(upper, word, floor) + cost(left.mT, word.mT, floor) for word in codebook]
            state = sorted(state, key=costs.__getitem__)[:state_size]
        distances = [((block - codebook[index]) ** 2).sum() for index in state]
        ranks[row, column] = distances.index(min(distances))
        indices[row, column] = state[ranks[row, column]]
    return indices, ranks
