"""Chooses the indices that decide when `fit` stops. They should be like the rest, and like grids yet to come."""

import numpy as np

from smvq_torch.prior.mixed_grids import MixedGrids

_MOST_EXCESS = 2  # whole grids may make up this many times the share that was asked for


def _whole_grids(sizes: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Return a flag for each grid: random ones are set, until they have that share of the indices."""
    wanted = share * sizes.sum()
    most = min(_MOST_EXCESS * wanted, sizes.sum() - 1)
    is_held = np.zeros(len(sizes), bool)
    held = 0
    for grid in np.random.default_rng(seed).permutation(len(sizes)):
        if held >= wanted:
            break
        if held + sizes[grid] <= most:
            is_held[grid] = True
            held += sizes[grid]
    return is_held if _MOST_EXCESS * held >= wanted else np.zeros_like(is_held)


def _end_of(shape: np.ndarray, share: float) -> np.ndarray:
    """Return a flag for each index of a grid: those at the end of its longest axis are set, but never all."""
    axis = shape.argmax()
    kept = max(shape[axis] - max(round(share * shape[axis]), 1), 1)
    is_held = np.zeros(shape, bool)
    np.moveaxis(is_held, axis, 0)[kept:] = True
    return is_held.ravel()


def held_out_flags(grids: MixedGrids, share: float, seed: int) -> np.ndarray:
    """Return a flag for each index. Whole grids are held out, or where they are too few, the end of each."""
    if not share:
        return np.zeros(grids.count, bool)
    whole = _whole_grids(grids.sizes, share, seed)
    if whole.any():
        return np.repeat(whole, grids.sizes)
    return np.concatenate([_end_of(shape, share) for shape in grids.shapes])
