"""The rules of masking in plain NumPy, on whole arrays."""

import numpy as np

from smvq_torch.entropy.fixed_point import log2_table

FULL = 1 << 15


def weights(variances, floor):
    return 16 * floor * FULL // (variances.astype(np.int64) + 16 * floor)


def cell_means(windows, texture):
    rows, columns = texture.shades.shape
    side = len(windows) // rows
    return windows.reshape(rows, side, columns, side).sum((1, 3)) // side**2


def detail_of(texture):
    return FULL - weights(texture.variances[1], 8)


def step_change(texture, masking):
    detail = detail_of(texture)
    if not detail.any():
        return 0
    exposure = (weights(texture.variances[1], masking.floor) * detail).sum() // detail.sum()
    return (3539 - int(log2_table()[exposure])) * masking.picture_power >> 8


def aq_map(texture, masking):
    log2, detail = log2_table(), cell_means(detail_of(texture), texture) + 1
    means = [cell_means(weights(variances, masking.floor), texture) for variances in texture.variances]
    darkness = log2[512] - log2[texture.shades + 64]
    logs = log2[np.tensordot(masking.scales, means, 1) // sum(masking.scales)] + (darkness * masking.darkness >> 8)
    thirds = (3 * masking.cell_power * ((logs * detail).sum() // detail.sum() - logs) + (1 << 15)) >> 16
    return np.clip(12 + thirds, 0, 24) if thirds.any() else None
