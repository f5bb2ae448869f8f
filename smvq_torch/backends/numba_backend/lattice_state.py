"""`learned`: from decoded neighbours to a prediction of the block and the logits of its entry."""

import numpy as np

from smvq_torch.backends.numba_backend.gemm import Stack, multiply
from smvq_torch.backends.numba_backend.simd import add, load_ints, maximum, minimum, splat, store
from smvq_torch.core.jit import helper, i32, i64, inline, kernel, u32
from smvq_torch.core.lattice import (
    BORDER,
    CONTEXT,
    CONTEXT_SIZE,
    FEATURES,
    GAINS,
    LOGIT_LIMIT,
    MISSING,
    NEAR,
    SAMPLE_LIMIT,
)
from smvq_torch.core.layers import LIMIT

_TILE = 32  # blocks that share one pass over the weights


@inline
def clip(value: int, limit: int) -> int:
    return max(-limit, min(limit, value))


@helper
def _centred(samples: np.ndarray, around: np.ndarray, count: int, context: np.ndarray) -> int:
    """Fill `context` with the neighbours' samples less the border's mean, 0 where there is none. Returns the mean."""
    missing = len(samples) - 1  # the last block is all zeros
    for k in range(count):
        context[k] = samples[u32(around[u32(CONTEXT[k, 0])]), u32(CONTEXT[k, 1])]
    total = 0
    for k in range(BORDER):
        total += context[k]
    mean = (total * (2 if missing in (around[0], around[1]) else 1) + 8) >> 4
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
    scale = deviation // CONTEXT_SIZE + (step >> 4) + 1
    inverse = i32((1 << 22) // scale)
    for k in range(CONTEXT_SIZE):
        x[k] = clip(i32(own[k] * inverse) >> 13, LIMIT)
    x[CONTEXT_SIZE] = log2[scale] - log2[step]
    x[CONTEXT_SIZE + 1] = log2[step] - log2[640]
    x[CONTEXT_SIZE + 2] = mean >> 3
    damping = NEAR * ((step >> 3) ** 2 + 1)
    for guide in range(plane):  # a linear fit on the border says how the guide's block carries over to this plane
        guide_mean = _centred(samples[guide], around, NEAR, other)
        both, guide_energy, energy, activity = 0, damping, damping, 0
        for k in range(NEAR):
            both += own[k] * other[k]
            guide_energy += other[k] * other[k]
            energy += own[k] * own[k]
        slope = clip((both << 8) // guide_energy, 512)
        for k in range(64):
            detail = samples[guide, slot, k] - guide_mean
            activity += abs(detail)
            x[CONTEXT_SIZE + FEATURES + 64 * guide + k] = clip((slope * detail >> 8) * inverse >> 13, LIMIT)
        x[CONTEXT_SIZE + 3 + 2 * guide] = 2 * slope * both // energy
        x[CONTEXT_SIZE + 4 + 2 * guide] = log2[(activity >> 6) + (step >> 4) + 1] - log2[step]
    return mean, scale


@kernel
def predict(
    network: Stack,
    embedding: np.ndarray,
    log2: np.ndarray,
    samples: np.ndarray,
    entries: np.ndarray,
    plane: int,
    neighbours: np.ndarray,
    steps: np.ndarray,
    first: int,
    prediction: np.ndarray,
    logits: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """samples: int16 (planes, n + 1, 64). entries: uint8 (planes, n + 1, 2). Row 0 of the results is slot `first`."""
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
                    if source < 4 + plane:
                        where, slot = (
                            (plane, i64(neighbours[tile + r, source])) if source < 4 else (source - 4, tile + r)
                        )
                        gain, basis = entries[where, slot, 0], entries[where, slot, 1]
                    gain_row = (source * tags + gain) * width
                    basis_row = (source * tags + GAINS + 1 + (basis + 1 if 0 < gain < MISSING else 0)) * width
                    for k in range(0, width, 8):
                        both = add(load_ints(embedding, gain_row + k), load_ints(embedding, basis_row + k))
                        store(y, row + k, add(load_ints(y, row + k), both))
                for k in range(0, width, 8):
                    store(x, r * stride + inputs + k, minimum(maximum(load_ints(y, row + k), zero), top))
        multiply(network, last, layout[last, 3], x, i64(0), stride, count, i64(1), stride, y)
        for r in range(count):
            row, mean, scale = tile + r - first, frame[r, 0], frame[r, 1]
            for k in range(64):
                prediction[row, k] = clip(mean + ((y[r, k] * scale + 256) >> 9), SAMPLE_LIMIT)
            for k in range(logits.shape[1]):
                logits[row, k] = clip(y[r, 64 + k] >> 4, LOGIT_LIMIT)
