"""Codes samples that vary smoothly, by predicting each from its neighbours. docs/format.md has the same steps.

    o o o o           A sample is predicted from its decoded neighbours, and from those around it in up to two earlier
  o o o o o o o o     channels, by weights that learn as they go. The errors that were made there choose its code.
o o o o X             Each channel runs one row behind the one before it.
"""

from typing import Any, NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.simd import (
    add,
    bit_length,
    clipped,
    element_sum,
    load_ints,
    load_quads,
    shift_right,
    splat,
    store,
    subtract,
    times,
)
from smvq_torch.entropy.coders.binary import READING, Coder, code_raw, overrun
from smvq_torch.entropy.models.adaptive import EVEN, NUMBER_CONTEXTS, code_bit, code_number, fold, unfold

# The taps lie in quads: runs of four, from (channels back, rows down, columns across). Two quads make a vector.
_OWN = ((0, 0, -4), (0, -1, -3), (0, -1, 1), (0, -2, -2))
_FIRST_GUIDE = ((1, 0, -2), (1, -1, -1), (1, 1, -1), (1, -2, -1))
_SECOND_GUIDE = ((2, 0, -2), (2, -1, -1))
_FURTHER = ((0, -2, 2), (0, -3, -2))
# A row for each number of guides, which are the earlier channels that a sample is predicted from.
_QUADS = np.array([_OWN + _OWN + _FURTHER, _OWN + _FIRST_GUIDE + _FURTHER, _OWN + _FIRST_GUIDE + _SECOND_GUIDE])
_MOST_GUIDES = len(_QUADS) - 1
_LANES = 8  # taps in a vector
_TAPS = 4 * _QUADS.shape[1]
_WEST, _NORTH_WEST, _NORTH, _NORTH_EAST = 3, 6, 7, 8  # taps
_RING = 8  # rows that are kept of each channel
_MARGIN = 6  # columns on each side of them

_FRACTION_BITS = 4  # of a prediction, and of an error
_WEIGHT_BITS = 16  # of a weight's fraction
_PRODUCT_BITS = 11  # how many of those a product uses
_GAIN_BITS = 10  # by which a gain times an input is finer than a weight
_INPUT_LIMIT = 2047
_GAIN_LIMIT = (1 << 19) - 1
_UNSCALED_BITS = 9  # with a longer expected error, the inputs are scaled down
_FIRST_WEIGHTS = np.zeros(_TAPS, np.int32)
_FIRST_WEIGHTS[[_WEST, _NORTH_WEST, _NORTH, _NORTH_EAST]] = np.array([2, -4, 2, 3]) << (_WEIGHT_BITS - 4)  # in 1/16
# The pace of learning is in 1/256. Its early part halves each time that the samples seen double, from 2**_EARLY_BITS.
_PACE_BITS = 8
_PACE = 16
_EARLY_PACE = 80
_EARLY_BITS = 11
_DAMPING = 512  # added to the inputs' energy
_OUTLIER_MARGIN = 8  # the weights learn from no more than twice the expected error, plus this
# Inputs count halves, which is the 1 in both of these.
_SUM_SHIFT = _PRODUCT_BITS + 1 - _FRACTION_BITS  # from a sum of products to a prediction
_GAIN_SHIFT = _WEIGHT_BITS + _GAIN_BITS + 1 - _FRACTION_BITS - _PACE_BITS  # from an error times the pace to a gain

# What each tap's error counts for in the expected one, in 1/256, by the number of guides.
_SHARE_BITS = 8
# fmt: off
_SHARES = np.array([
    [5, 10, 23, 53, 0, 7, 20, 44, 30, 16, 7, 4, 1, 6, 16, 9,
     0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 5, 1, 0, 0, 0, 0, 4, 1],
    [4, 9, 23, 50, 0, 4, 14, 41, 24, 11, 5, 3, 0, 4, 16, 7,
     0, 0, 8, 1, 0, 0, 0, 0, 0, 2, 1, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 7, 1],
    [4, 7, 19, 42, 0, 3, 11, 39, 24, 9, 5, 3, 0, 4, 17, 7,
     0, 2, 20, 6, 0, 2, 0, 0, 0, 8, 3, 0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, 0, 0],
], np.int32)
# fmt: on

_LEVELS = 80  # of the expected error, in quarters of an octave
_SHAPES = 5  # of the prediction: four for the size of its fraction, and one for lying at an end of the range
_AT_LIMIT = _SHAPES - 1
_FIRST_SHIFTED = 15  # the level from which each octave sets one more low bit apart
_UNARY = 12  # the most ones in the unary code of an error's high part
_MET = 4  # the ways in which two values can have been met or not
_NODES = _MET * (2 * _UNARY + 1)  # contexts for each level and shape
_PALETTE_SIZE = 1 << 20  # flags, at a hash of a pixel's earlier channels plus this channel's value
_BASE_FACTOR, _LAST_FACTOR = 40503, 257  # of that hash, for channel 0 and for the last channel
_MEMORY = 1000  # the most that a context counts
_CONTEXTS = _LEVELS * _SHAPES * _NODES + NUMBER_CONTEXTS


class _Channel(NamedTuple):
    """What `_code_row` needs of a channel, for one of its rows."""

    line: np.ndarray  # the row's samples
    base: np.ndarray  # channel 0's line
    before: np.ndarray  # and the last channel's
    subtracts: int  # 1 if the channel is predicted less channel 0, and else 0
    guides: int  # how many earlier channels its taps reach
    weights: np.ndarray
    contexts: np.ndarray
    quads: np.ndarray  # where each starts in the rings, for the row's first sample


@inline
def _level(expected: int) -> int:
    """Returns the logarithm of the expected error, in quarters of an octave."""
    length = bit_length(expected + 4)
    octave = length - 3
    quarter = ((expected + 4) >> octave) & 3  # the two bits after the leading 1
    return min(4 * octave + quarter, _LEVELS - 1)


@inline
def _met(palette: np.ndarray, centre: int, sign: int, folded: int) -> int:
    """Returns 1 if the value that this folded error would give has been met, and else 0."""
    return i64(palette[u64((centre + sign * unfold(folded)) & (_PALETTE_SIZE - 1))])


@inline
def _code_error(
    coder: Coder, contexts: np.ndarray, first: int, shift: int, palette: np.ndarray, centre: int, sign: int, folded: int
) -> int:
    """Write or read a folded error, in the contexts from `first` on, and return it.

    Its high part, `folded >> shift`, goes in unary, its next bit in that part's context, and the rest raw. Where errors
    are small, a context also says which of the next two values have been met in such a pixel.
    """
    high = met = 0
    while high < _UNARY:
        if shift < 2:
            met = _met(palette, centre, sign, high << shift) + 2 * _met(palette, centre, sign, (high << shift) + 1)
        if not code_bit(coder, contexts, first + _MET * high + met, folded >> shift > high, _MEMORY):
            break
        high += 1
    node = first + _MET * (_UNARY + high) + met
    if high == _UNARY:
        high += code_number(coder, contexts, _CONTEXTS - NUMBER_CONTEXTS, (folded >> shift) - _UNARY, i64(_MEMORY))
    if shift:
        high = 2 * high + code_bit(coder, contexts, node, (folded >> (shift - 1)) & 1, _MEMORY)
    if shift > 1:
        return high << (shift - 1) | code_raw(coder, shift - 1, folded)
    return high


@inline
def _code_sample(
    coder: Coder, contexts: np.ndarray, palette: np.ndarray, key: int, fine: int, expected: int, most: int, sample: int
) -> int:
    """Write or read a sample, and return it. `fine` is its prediction, and `key` the hash of its earlier channels.

    Errors are folded so that the likelier sign comes first. Arithmetic on flags is deliberate: it takes no branch.
    """
    prediction = (fine + (1 << (_FRACTION_BITS - 1))) >> _FRACTION_BITS
    level = _level(expected)
    fraction = fine - (prediction << _FRACTION_BITS)
    shift = max((level - _FIRST_SHIFTED + 4) >> 2, 0)
    shape = min(abs(fraction) >> 1, _AT_LIMIT - 1) * (shift < 2)
    shape = _AT_LIMIT if (prediction == 0) | (prediction == most) else shape
    is_lower_likelier = ((fraction < 0) & (prediction > 0)) | (prediction == most)
    sign = 1 - 2 * is_lower_likelier
    error = sign * (sample - prediction)
    context = (level * _SHAPES + shape) * _NODES
    folded = _code_error(coder, contexts, context, shift, palette, key + prediction, sign, fold(error))
    sample = min(max(prediction + sign * unfold(folded), 0), most)
    palette[u64((key + sample) & (_PALETTE_SIZE - 1))] = 1
    return sample


@inline
def _vector(ring: np.ndarray, quads: np.ndarray, number: int, x: int) -> Any:
    """Load the vector of taps with this number, for the sample in column x."""
    return load_quads(ring, quads[2 * number] + x, quads[2 * number + 1] + x)


@inline
def _inputs(values: np.ndarray, quads: np.ndarray, number: int, x: int, centre: int, scale: int, limit: int) -> Any:
    """Returns a vector of the filter's inputs: twice its taps less `centre`, shifted down and clipped to ±limit."""
    taps = _vector(values, quads, number, x)
    scaled = shift_right(subtract(add(taps, taps), splat(centre)), splat(scale))
    return clipped(scaled, splat(limit))


@inline
def _weighted(weights: np.ndarray, number: int, inputs: Any) -> Any:
    shortened = shift_right(load_ints(weights, _LANES * number), splat(_WEIGHT_BITS - _PRODUCT_BITS))
    return times(shortened, inputs)


@inline
def _learn(weights: np.ndarray, number: int, inputs: Any, gain: int) -> None:
    """Add the inputs times the gain, rounded, to a vector of weights."""
    products = times(inputs, splat(gain))
    change = shift_right(add(products, splat(1 << (_GAIN_BITS - 1))), splat(_GAIN_BITS))
    store(weights, _LANES * number, add(load_ints(weights, _LANES * number), change))


@inline
def _sum(a: Any, b: Any, c: Any, d: Any, e: Any) -> int:
    """Returns the sum of all elements of five vectors. It wraps at 32 bits."""
    return element_sum(add(add(add(b, c), add(d, e)), a))


@inline
def _expected(errors: np.ndarray, quads: np.ndarray, guides: int, x: int) -> int:
    """Returns the error that is expected in column x: a weighted mean of the errors at its taps."""
    total = splat(0)
    for number in range(_TAPS // _LANES):
        shares = load_ints(_SHARES, _TAPS * guides + _LANES * number)
        total = add(total, times(_vector(errors, quads, number, x), shares))
    return element_sum(total) >> _SHARE_BITS


@inline
def _first_places(quads: np.ndarray) -> tuple[int, int]:
    """Returns where a row's first sample lies in the rings, and where the one above it does."""
    return quads[0] + 4, quads[1] + 3  # the first two quads of _OWN start so many columns before them


@helper
def _code_row(
    coder: Coder, channel: _Channel, values: np.ndarray, errors: np.ndarray, palette: np.ndarray, seen: int, most: int
) -> None:
    """Write or read one row of a channel, of which `seen` samples came before.

    `values` and `errors` are the rings of recent rows. Products with a flag are deliberate: they take no branch.
    """
    line, base, before, subtracts, guides, weights, contexts, quads = channel
    here, north = _first_places(quads)
    guided = _INPUT_LIMIT * (guides > 0)  # without a guide, its inputs are clipped to 0
    # The last vector of taps lies in the second guide, or else in this channel.
    last_west, last_north = (quads[8] + 1, quads[9] + 1) if guides == _MOST_GUIDES else (here - 1, north)
    for x in range(len(line)):
        expected = _expected(errors, quads, guides, x)
        scale = max(bit_length(expected) - _UNSCALED_BITS, 0)
        # Each channel's taps count from the mean of its western and northern samples, in halves.
        centre = i64(values[u64(here + x - 1)] + values[u64(north + x)])
        first = values[u64(quads[4] + 1 + x)] + values[u64(quads[5] + 1 + x)]
        last = values[u64(last_west + x)] + values[u64(last_north + x)]
        a = _inputs(values, quads, 0, x, centre, scale, _INPUT_LIMIT)
        b = _inputs(values, quads, 1, x, centre, scale, _INPUT_LIMIT)
        c = _inputs(values, quads, 2, x, first, scale, guided)
        d = _inputs(values, quads, 3, x, first, scale, guided)
        e = _inputs(values, quads, 4, x, last, scale, _INPUT_LIMIT)
        total = _sum(
            _weighted(weights, 0, a),
            _weighted(weights, 1, b),
            _weighted(weights, 2, c),
            _weighted(weights, 3, d),
            _weighted(weights, 4, e),
        )
        energy = _sum(times(a, a), times(b, b), times(c, c), times(d, d), times(e, e)) + _DAMPING
        offset = subtracts * i64(base[x])
        mean = (2 * offset + centre) << (_FRACTION_BITS - 1)
        correction = ((total << scale) + (1 << (_SUM_SHIFT - 1))) >> _SUM_SHIFT
        fine = min(max(mean + correction, 0), most << _FRACTION_BITS)

        key = (_BASE_FACTOR * i64(base[x]) + _LAST_FACTOR * guides * i64(before[x])) * (guides > 0)
        sample = _code_sample(coder, contexts, palette, key, fine, expected, most, i64(line[x]))
        if coder.numbers[READING]:
            line[x] = sample
        miss = (sample << _FRACTION_BITS) - fine
        values[u64(here + x)] = sample - offset
        errors[u64(here + x)] = abs(miss)

        # Normalised least mean squares, with the energy rounded to a power of two and outliers cut.
        pace = _PACE + (_EARLY_PACE >> bit_length((seen + x) >> _EARLY_BITS))
        bound = 2 * expected + _OUTLIER_MARGIN
        gain = (min(max(miss, -bound), bound) * pace) << _GAIN_SHIFT
        gain >>= bit_length(energy) + scale
        gain = min(max(gain, -_GAIN_LIMIT), _GAIN_LIMIT)
        _learn(weights, 0, a, gain)
        _learn(weights, 1, b, gain)
        _learn(weights, 2, c, gain)
        _learn(weights, 3, d, gain)
        _learn(weights, 4, e, gain)


@kernel
def code_smooth(coder: Coder, samples: np.ndarray, subtracts: int, most: int) -> None:
    """Write or read uint16 samples (channels, H, W), of which none is greater than `most`.

    Bit c of `subtracts` says that channel c is predicted less channel 0.
    """
    channels, height, width = samples.shape
    stride = width + 2 * _MARGIN
    values = np.zeros(channels * _RING * stride, np.int32)
    errors = np.zeros(channels * _RING * stride, np.int32)
    contexts = np.full((min(channels, _MOST_GUIDES + 1), _CONTEXTS), EVEN, np.uint32)
    weights = np.empty((channels, _TAPS), np.int32)
    palette = np.zeros(_PALETTE_SIZE, np.uint8)
    quads = np.empty(_QUADS.shape[1], np.int64)
    for channel in range(channels):
        for tap in range(_TAPS):
            weights[channel, tap] = _FIRST_WEIGHTS[tap]
    for turn in range(height + channels - 1):
        for channel in range(max(turn - height + 1, 0), min(turn + 1, channels)):
            y = turn - channel
            guides = min(channel, _MOST_GUIDES)
            for k in range(len(quads)):
                back, down, across = _QUADS[guides, k, 0], _QUADS[guides, k, 1], _QUADS[guides, k, 2]
                row = (channel - back) * _RING + (min(y + down, height - 1) & (_RING - 1))
                quads[k] = row * stride + _MARGIN + across
            start, north = _first_places(quads)
            end = start + width
            for k in range(1, _MARGIN + 1):  # the left margin repeats the first sample of the row above
                values[start - k], errors[start - k] = values[north], errors[north]
            view = _Channel(
                line=samples[channel, y],
                base=samples[0, y],
                before=samples[channel - 1, y],
                subtracts=(subtracts >> channel) & 1,
                guides=guides,
                weights=weights[channel],
                contexts=contexts[guides],
                quads=quads,
            )
            _code_row(coder, view, values, errors, palette, seen=y * width, most=most)
            for k in range(_MARGIN):  # the right margin repeats this row's last sample
                values[end + k], errors[end + k] = values[end - 1], errors[end - 1]
        if overrun(coder):
            return
