"""`learned`: from decoded neighbours to a prediction of the block and the logits of its entry."""

from typing import NamedTuple

import numpy as np

from smvq_torch.learned.kernels.numba.arithmetic import clip, rounded
from smvq_torch.learned.kernels.numba.layers import Stack, multiply
from smvq_torch.learned.kernels.protocol import Expected
from smvq_torch.learned.lattice import FIRST_BASIS_TAG, MISSING, NO_BASIS_TAG
from smvq_torch.learned.scales import (
    ACTIVATION_BITS,
    CONTEXT_SHIFT,
    DAMPING_SHIFT,
    INVERSE_BITS,
    LIMIT,
    LOGIT_LIMIT,
    LOGIT_SHIFT,
    MEAN_SHIFT,
    REFERENCE_STEP,
    SAMPLE_LIMIT,
    SCALE_FLOOR_SHIFT,
    SLOPE_BITS,
    SLOPE_LIMIT,
)
from smvq_torch.learned.slots import (
    ACTIVITY_SLOT,
    AREA,
    BORDER,
    BORDER_BITS,
    CONTEXT,
    CONTEXT_SIZE,
    FIT_SLOT,
    GUIDE_FEATURES,
    GUIDE_SLOT,
    LEFT,
    LOGIT_SLOT,
    MEAN_SLOT,
    NEAR,
    NEIGHBOURS,
    SCALE_SLOT,
    STEP_SLOT,
    UPPER,
)
from smvq_torch.runtime.jit import helper, i32, i64, kernel, u32
from smvq_torch.runtime.simd import add, load_ints, maximum, minimum, splat, store

_TILE = 32  # blocks that share one pass over the weights


class Decoded(NamedTuple):
    """A batch's blocks by slot, as far as they are decoded."""

    samples: np.ndarray  # int16 (planes, n + 1, 64)
    entries: np.ndarray  # uint8 (planes, n + 1, 2)


@helper
def _centred(samples: np.ndarray, around: np.ndarray, count: int, context: np.ndarray) -> int:
    """Fill `context` with the neighbours' samples less the border's mean, 0 where there is none. Returns the mean."""
    missing = len(samples) - 1  # the last block is all zeros
    for k in range(count):
        context[k] = samples[u32(around[u32(CONTEXT[k, 0])]), u32(CONTEXT[k, 1])]
    total = 0
    for k in range(BORDER):
        total += context[k]
    mean = rounded(total * (2 if missing in (around[UPPER], around[LEFT]) else 1), BORDER_BITS)
    if max(around[0], around[1], around[2], around[3]) < missing:
        for k in range(count):
            context[k] -= mean
    else:
        for k in range(count):
            context[k] -= mean * (around[CONTEXT[k, 0]] < missing)
    return mean


@helper
def _inputs(
    samples: np.ndarray,
    plane: int,
    slot: int,
    around: np.ndarray,
    step: int,
    log2: np.ndarray,
    scratch: np.ndarray,
    x: np.ndarray,
) -> tuple[int, int]:
    """The network's inputs for one block. Returns the mean and the scale that they are relative to."""
    own, other = scratch[0], scratch[1]
    mean = _centred(samples[plane], around, CONTEXT_SIZE, own)
    deviation = 0
    for k in range(CONTEXT_SIZE):
        deviation += abs(own[k])
    floor = (step >> SCALE_FLOOR_SHIFT) + 1
    scale = deviation // CONTEXT_SIZE + floor
    inverse = i32((1 << INVERSE_BITS) // scale)
    for k in range(CONTEXT_SIZE):
        x[k] = clip(i32(own[k] * inverse) >> CONTEXT_SHIFT, LIMIT)
    x[SCALE_SLOT] = log2[scale] - log2[step]
    x[STEP_SLOT] = log2[step] - log2[REFERENCE_STEP]
    x[MEAN_SLOT] = mean >> MEAN_SHIFT
    damping = NEAR * ((step >> DAMPING_SHIFT) ** 2 + 1)
    for guide in range(plane):  # a linear fit on the border says how the guide's block carries over to this plane
        guide_mean = _centred(samples[guide], around, NEAR, other)
        both, guide_energy, energy, activity = 0, damping, damping, 0
        for k in range(NEAR):
            both += own[k] * other[k]
            guide_energy += other[k] * other[k]
            energy += own[k] * own[k]
        slope = clip((both << SLOPE_BITS) // guide_energy, SLOPE_LIMIT)
        for k in range(AREA):
            detail = samples[guide, slot, k] - guide_mean
            activity += abs(detail)
            carried = slope * detail >> SLOPE_BITS
            x[GUIDE_SLOT + AREA * guide + k] = clip(carried * inverse >> CONTEXT_SHIFT, LIMIT)
        x[FIT_SLOT + GUIDE_FEATURES * guide] = 2 * slope * both // energy
        x[ACTIVITY_SLOT + GUIDE_FEATURES * guide] = log2[activity // AREA + floor] - log2[step]
    return mean, scale


@kernel
def predict(
    network: Stack,
    embedding: np.ndarray,
    log2: np.ndarray,
    decoded: Decoded,
    plane: int,
    neighbours: np.ndarray,
    steps: np.ndarray,
    first: int,
    expected: Expected[np.ndarray],
    start: int,
    stop: int,
) -> None:
    """Fill `expected`, whose row 0 is slot `first`, for slots start:stop."""
    samples, entries = decoded
    prediction, logits = expected
    layout = network.layout
    last, inputs = len(layout) - 1, layout[0, 2]
    sources, tags, width = embedding.shape
    stride = inputs + width
    x = np.zeros((_TILE, stride), np.int16)  # the inputs, then the latest hidden layer
    y = np.empty((_TILE, max(width, layout[last, 3])), np.int32)
    scratch, frame = np.empty((2, CONTEXT_SIZE), np.int32), np.empty((_TILE, 2), np.int64)
    zero, top = splat(0), splat(LIMIT)
    for tile in range(start, stop, _TILE):
        count = min(_TILE, stop - tile)
        for r in range(count):
            slot = tile + r
            frame[r, 0], frame[r, 1] = _inputs(samples, plane, slot, neighbours[slot], steps[slot], log2, scratch, x[r])
        for layer in range(last):
            multiply(network, i64(layer), width, x, inputs if layer else 0, stride, count, i64(1), stride, y)
            for r in range(count):
                row = r * y.shape[1]
                for source in range(sources if layer == 0 else 0):
                    gain, basis = MISSING, 0
                    if source < NEIGHBOURS + plane:
                        where, slot = source - NEIGHBOURS, tile + r  # the same block in a guide
                        if source < NEIGHBOURS:
                            where, slot = plane, i64(neighbours[tile + r, source])
                        gain, basis = entries[where, slot, 0], entries[where, slot, 1]
                    gain_row = (source * tags + gain) * width
                    basis_tag = FIRST_BASIS_TAG + basis if 0 < gain < MISSING else NO_BASIS_TAG
                    basis_row = (source * tags + basis_tag) * width
                    for k in range(0, width, 8):
                        both = add(load_ints(embedding, gain_row + k), load_ints(embedding, basis_row + k))
                        store(y, row + k, add(load_ints(y, row + k), both))
                for k in range(0, width, 8):
                    store(x, r * stride + inputs + k, minimum(maximum(load_ints(y, row + k), zero), top))
        multiply(network, last, layout[last, 3], x, i64(0), stride, count, i64(1), stride, y)
        for r in range(count):
            row, mean, scale = tile + r - first, frame[r, 0], frame[r, 1]
            for k in range(AREA):
                prediction[row, k] = clip(mean + rounded(y[r, k] * scale, ACTIVATION_BITS), SAMPLE_LIMIT)
            for k in range(logits.shape[1]):
                logits[row, k] = clip(y[r, LOGIT_SLOT + k] >> LOGIT_SHIFT, LOGIT_LIMIT)
