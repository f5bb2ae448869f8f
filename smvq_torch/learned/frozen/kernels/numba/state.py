"""Runs the network that predicts a block, and the probabilities of its entry, from its decoded neighbours."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i32, i64, inline, kernel, u32
from smvq_torch._runtime.numba.layers import Stack, multiply
from smvq_torch._runtime.numba.simd import (
    add,
    clipped,
    element_sum,
    load_ints,
    maximum,
    minimum,
    shift_right,
    splat,
    store,
    subtract,
    times,
)
from smvq_torch.learned.frozen.entry_tables import FIRST_BASIS_TAG, GAINS, MISSING, NO_BASIS_TAG
from smvq_torch.learned.frozen.kernels.records import Expected, PlaneSet
from smvq_torch.learned.frozen.layout import Settings
from smvq_torch.learned.frozen.shifts import (
    CFL_BITS,
    CFL_LIMIT,
    CONTEXT_SHIFT,
    DAMPING_SHIFT,
    INVERSE_BITS,
    LOGIT_LIMIT,
    LOGIT_SHIFT,
    MEAN_SHIFT,
    RESIDUAL_SHIFT,
    SCALE_FLOOR_SHIFT,
)
from smvq_torch.learned.frozen.wiring import (
    ACTIVITY_INPUT,
    AREA,
    AREA_BITS,
    BORDER,
    BORDER_BITS,
    CONTEXT,
    CONTEXT_SIZE,
    DOWNSCALE_INPUT,
    FEATURE_HINT,
    FIT_INPUT,
    LEFT,
    LOGIT_OUTPUT,
    MEAN_INPUT,
    NEAR,
    NEIGHBOURS,
    REFERENCE_FEATURES,
    REFERENCE_INPUT,
    SCALE_INPUT,
    STEP_INPUT,
    UPPER,
    UPPER_RIGHT,
    WEIGHTING_INPUT,
)
from smvq_torch.learned.kernels.numba.arithmetic import clip, rounded
from smvq_torch.learned.planning.by_block import NOT_FLAT
from smvq_torch.learned.scales import ACTIVATION_BITS, BLOCK, LEVEL_ACTIVATION, LIMIT, REFERENCE_STEP, SAMPLE_LIMIT

_TILE = 32  # blocks that share one pass over the weights


@helper
def _centred(samples: np.ndarray, around: np.ndarray, count: int, context: np.ndarray) -> int:
    """Fill `context` with the neighbours' samples less the border's mean, 0 where there is none. Returns the mean."""
    missing = len(samples) - 1  # the last block is all zeros
    upper = AREA * i64(around[UPPER])
    for depth in range(min(count // BORDER, BLOCK)):  # as `CONTEXT` has them
        line = BLOCK - 1 - depth
        store(context, BORDER * depth, load_ints(samples, upper + BLOCK * line))
        column = samples[around[LEFT], line:]
        for y in range(BLOCK):
            context[u32(BORDER * depth + BLOCK + y)] = column[BLOCK * y]
    for k in range(2 * AREA, count):
        context[u32(k)] = samples[u32(around[CONTEXT[u32(k), 0]]), u32(CONTEXT[u32(k), 1])]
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
    context, other = scratch[0], scratch[1]
    mean = _centred(samples[plane], around, CONTEXT_SIZE, context)
    deviation = 0
    for k in range(CONTEXT_SIZE):
        deviation += abs(context[k])
    floor = (step >> SCALE_FLOOR_SHIFT) + 1
    scale = deviation // CONTEXT_SIZE + floor
    inverse = i32((1 << INVERSE_BITS) // scale)
    for k in range(0, CONTEXT_SIZE, 8):
        value = shift_right(times(load_ints(context, k), splat(inverse)), splat(CONTEXT_SHIFT))
        store(x, k, clipped(value, splat(LIMIT)))
    x[SCALE_INPUT] = log2[scale] - log2[step]
    x[STEP_INPUT] = log2[step] - log2[REFERENCE_STEP]
    x[MEAN_INPUT] = mean >> MEAN_SHIFT
    damping = NEAR * ((step >> DAMPING_SHIFT) ** 2 + 1)
    for reference in range(
        plane
    ):  # a linear fit on the border says how the reference's block carries over to this plane
        reference_mean = _centred(samples[reference], around, NEAR, other)
        both, reference_energy, energy = 0, damping, damping
        for k in range(NEAR):
            both += context[k] * other[k]
            reference_energy += other[k] * other[k]
            energy += context[k] * context[k]
        alpha = clip((both << CFL_BITS) // reference_energy, CFL_LIMIT)
        block, magnitudes = samples[reference, slot], splat(0)
        reach = splat((LIMIT + 1 << CONTEXT_SHIFT) // inverse + 1)  # past which the input is clipped anyway
        for k in range(0, AREA, 8):
            detail = subtract(load_ints(block, k), splat(reference_mean))
            magnitudes = add(magnitudes, maximum(detail, subtract(splat(0), detail)))
            carried = shift_right(times(detail, splat(alpha)), splat(CFL_BITS))
            carried = clipped(carried, reach)
            value = shift_right(times(carried, splat(inverse)), splat(CONTEXT_SHIFT))
            store(x, REFERENCE_INPUT + AREA * reference + k, clipped(value, splat(LIMIT)))
        activity = element_sum(magnitudes)
        x[FIT_INPUT + REFERENCE_FEATURES * reference] = 2 * alpha * both // energy
        x[ACTIVITY_INPUT + REFERENCE_FEATURES * reference] = log2[activity // AREA + floor] - log2[step]
    return mean, scale


@inline
def _likely(source: np.ndarray, start: int, inverse: int, hints: np.ndarray, place: int) -> None:
    """The block at `start` less its own mean, in coefficient units."""
    total = splat(0)
    for k in range(0, AREA, 8):
        total = add(total, load_ints(source, start + k))
    offset = splat((1 << RESIDUAL_SHIFT - 1) - rounded(element_sum(total), AREA_BITS) * inverse)
    for k in range(0, AREA, 8):
        value = shift_right(add(times(load_ints(source, start + k), splat(inverse)), offset), splat(RESIDUAL_SHIFT))
        store(hints, AREA * place + k, clipped(value, splat(LIMIT)))


@helper
def _hints(
    samples: np.ndarray,
    plane: int,
    slot: int,
    around: np.ndarray,
    step: int,
    scale: int,
    prediction: np.ndarray,
    features: np.ndarray,
    spread_count: int,
    hints: np.ndarray,
) -> None:
    inverse = i32((1 << INVERSE_BITS) // step)
    plane_start = plane * samples.shape[1]
    third = plane_start - samples.shape[1] + slot if plane else around[UPPER_RIGHT]
    _likely(samples, AREA * (plane_start + around[UPPER]), inverse, hints, 0)
    _likely(samples, AREA * (plane_start + around[LEFT]), inverse, hints, 1)
    _likely(samples, AREA * third, inverse, hints, 2)
    _likely(prediction, i64(0), inverse, hints, 3)
    for k in range(spread_count):
        hints[FEATURE_HINT + k] = clip(features[k], LIMIT)
    for k in range(spread_count, len(hints) - FEATURE_HINT):
        in_samples = rounded(clip(features[k], LIMIT) * scale, ACTIVATION_BITS)
        hints[FEATURE_HINT + k] = clip(rounded(in_samples * inverse, RESIDUAL_SHIFT), LIMIT)


@helper
def _outputs(y: np.ndarray, mean: int, scale: int, prediction: np.ndarray, logits: np.ndarray) -> None:
    for k in range(AREA):
        prediction[k] = clip(mean + rounded(y[k] * i32(scale), ACTIVATION_BITS), SAMPLE_LIMIT)
    for k in range(0, len(logits), 8):
        value = shift_right(load_ints(y, LOGIT_OUTPUT + k), splat(LOGIT_SHIFT))
        store(logits, k, clipped(value, splat(LOGIT_LIMIT)))


@kernel
def predict(
    network: Stack,
    embedding: np.ndarray,
    spread_count: int,
    log2: np.ndarray,
    decoded: PlaneSet[np.ndarray],
    plane: int,
    neighbours: np.ndarray,
    settings: Settings,
    first: int,
    expected: Expected,
    start: int,
    stop: int,
) -> None:
    """Fill `expected`, whose row 0 is slot `first`, for slots start:stop."""
    samples, entries = decoded
    prediction, logits, hints = expected
    steps = settings.steps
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
            x[r, DOWNSCALE_INPUT] = LEVEL_ACTIVATION * settings.downscales[slot]
            x[r, WEIGHTING_INPUT] = LEVEL_ACTIVATION * settings.weighting_strengths[slot]
        for layer in range(last):
            multiply(network, i64(layer), width, x, inputs if layer else 0, stride, count, i64(1), stride, y)
            for r in range(count):
                row = r * y.shape[1]
                for source in range(sources if layer == 0 else 0):
                    gain, basis = MISSING, 0
                    if source < NEIGHBOURS + plane:
                        where, slot = source - NEIGHBOURS, tile + r  # the same block in a reference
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
            _outputs(y[r], mean, scale, prediction[row], logits[row])
            slot = tile + r
            if settings.flat[slot] != NOT_FLAT:
                for k in range(AREA):
                    prediction[row, k] = settings.flat[slot]
                for k in range(GAINS):
                    logits[row, k] = -LOGIT_LIMIT if k else LOGIT_LIMIT
            if hints.shape[1]:
                features, step = y[r, LOGIT_OUTPUT + logits.shape[1] :], i64(steps[slot])
                around = neighbours[slot]
                _hints(samples, plane, slot, around, step, scale, prediction[row], features, spread_count, hints[row])
