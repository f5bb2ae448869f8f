"""From the network's hidden layer to the probabilities of a block's symbols, and to its coefficients' code tables."""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, u32
from smvq_torch._runtime.numba.narrow import saturated, words_above
from smvq_torch._runtime.numba.simd import (
    add,
    bit_length,
    bits_and,
    clipped,
    element_sum,
    greatest_element,
    load_ints,
    load_words,
    maximum,
    minimum,
    permutation,
    running_sums,
    shift_left,
    shift_right,
    splat,
    splat_words,
    store,
    subtract,
    times,
)
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import TILE, Packed, Struct
from smvq_torch.learned.blocks.kernels.numba.products import Tile, Vector, byte_product, load_tile, log2, tile_product
from smvq_torch.learned.scales import LOG_BITS

Logits = tuple[Vector, Vector]
_COUNTS = np.arange(1, c.ALPHABET + 1, dtype=np.int32)
_last_element = permutation([7] * 8)


@inline
def _head(model: Packed, codebook: Struct, state: Struct, head: int, shift: int) -> Tile:
    biases = load_tile(model.ints, codebook.head_bias + TILE * head)
    start = codebook.heads + TILE * head * codebook.width
    low, high = byte_product(model.bytes, start, state.hidden, codebook.width, biases, is_mild=i64(0))
    return shift_right(low, splat(shift)), shift_right(high, splat(shift))


@inline
def logits_of(model: Packed, codebook: Struct, state: Struct, head: int) -> Logits:
    return _head(model, codebook, state, head, i64(c.SUM_BITS - c.LOGIT_BITS))


@inline
def gain_logits(model: Packed, codebook: Struct, state: Struct, mode: int) -> Logits:
    low, high = logits_of(model, codebook, state, c.GAIN_HEAD + 2 * (mode >> 4))
    bias = codebook.gain_biases + c.GAINS * mode
    return add(low, load_ints(model.words, bias)), add(high, load_ints(model.words, bias + 8))


@inline
def _deficits(logits: Logits) -> Logits:
    """Return how far each logit lies under the greatest."""
    top = splat(greatest_element(maximum(logits[0], logits[1])))
    limit = splat(c.DEFICIT_LIMIT)
    return minimum(subtract(top, logits[0]), limit), minimum(subtract(top, logits[1]), limit)


@inline
def _weights(deficits: Vector) -> Vector:
    """Return about 2**(TOP_WEIGHT_BITS - deficit), from a parabola within each octave."""
    fraction = bits_and(deficits, splat((1 << c.LOGIT_BITS) - 1))
    slope = subtract(splat(c.PARABOLA[1]), times(splat(c.PARABOLA[2]), fraction))
    octaves = add(shift_right(deficits, splat(c.LOGIT_BITS)), splat(c.PARABOLA_BITS - c.TOP_WEIGHT_BITS))
    return shift_right(subtract(splat(c.PARABOLA[0]), times(fraction, slope)), octaves)


@inline
def set_intervals(logits: Logits, starts: np.ndarray) -> tuple[Vector, Vector]:
    """Fill `starts`, so that symbol k has the interval from starts[k] to starts[k + 1]. Returns the intervals' ends."""
    low, high = _deficits(logits)
    low, high = _weights(low), _weights(high)
    total = u32(element_sum(add(low, high)))  # the last running sum would come later
    low = running_sums(low)
    high = add(running_sums(high), _last_element(low))
    scale = splat(u32((TOTAL - c.ALPHABET) << c.SHARE_BITS) // total)
    shift = splat(c.SHARE_BITS)
    low = add(shift_right(times(low, scale), shift), load_ints(_COUNTS, 0))
    high = add(shift_right(times(high, scale), shift), load_ints(_COUNTS, 8))
    store(starts, 1, low)
    store(starts, 9, high)
    starts[0] = 0
    starts[c.ALPHABET] = TOTAL
    return low, high


@inline
def set_lengths(logits: Logits, before: int, lengths: np.ndarray, start: int) -> None:
    """Set the 16 lengths from `start` on to `before` plus each symbol's estimated code length, in 1/256 bit."""
    low, high = _deficits(logits)
    total = element_sum(add(_weights(low), _weights(high)))
    likeliest = splat(log2(total) - (c.TOP_WEIGHT_BITS << LOG_BITS))
    for deficits in (low, high):
        length = add(shift_left(deficits, splat(LOG_BITS - c.LOGIT_BITS)), likeliest)
        store(lengths, start, add(minimum(length, splat(PROBABILITY_BITS << LOG_BITS)), splat(before)))
        start += 8


@inline
def set_spread_features(model: Packed, codebook: Struct, state: Struct) -> None:
    low, high = _head(model, codebook, state, i64(c.SPREAD_HEAD), i64(c.SUM_BITS - c.SPREAD_BITS))
    store(state.spread_features, 0, clipped(saturated(low, high), splat_words(c.SPREAD_LIMIT)))


@inline
def set_adjustments(
    model: Packed, codebook: Struct, state: Struct, mode: int, count: int, adjustments: np.ndarray
) -> None:
    """Set what the state adds to the stored places of a mode's first `count` coefficients, whatever the gain."""
    shift = splat(c.PLACE_BITS - c.TABLE_BITS)
    for tile in range(count >> 4):
        start = codebook.spreads + (mode * codebook.coefficients + TILE * tile) * c.SPREAD_FEATURES
        low, high = tile_product(model.bytes, start, state.spread_features, i64(0), i64(c.SPREAD_FEATURES))
        store(adjustments, TILE * tile, saturated(shift_right(low, shift), shift_right(high, shift)))


@inline
def set_buckets(
    model: Packed, codebook: Struct, entry: int, count: int, adjustments: np.ndarray, buckets: np.ndarray
) -> int:
    """Set the buckets of the first `count` coefficients for `entry`, which is GAINS * mode + gain.

    Returns how many coefficients are sent.
    """
    length = 0
    for tile in range(count >> 4):
        k = TILE * tile
        stored = load_words(model.bytes, codebook.places + entry * codebook.coefficients + k)
        places = add(stored, load_words(adjustments, k))
        bucket = shift_right(subtract(places, splat_words(c.TABLE_ZERO)), splat_words(c.TABLE_BITS))
        sent = words_above(bucket, splat_words(c.LEAST_SENT - 1))  # a bit for each coefficient
        length = max(length, (k + bit_length(sent)) * (sent > 0))
        store(buckets, k, minimum(maximum(bucket, splat_words(0)), splat_words(c.BUCKETS - 1)))
    return (length + 1) & ~1  # in whole pairs


@inline
def find_buckets(model: Packed, codebook: Struct, state: Struct, choice: Struct) -> None:
    """Set the buckets and the length of a choice whose mode and gain are known."""
    choice.length = 0
    if choice.gain:
        set_spread_features(model, codebook, state)
        set_adjustments(model, codebook, state, choice.mode, codebook.coefficients, choice.buckets)
        entry = c.GAINS * choice.mode + choice.gain
        choice.length = set_buckets(model, codebook, entry, codebook.coefficients, choice.buckets, choice.buckets)
