"""The encoder's search for one block. Each stage keeps fewer candidates, and prices them more exactly.

1. Predict with every mode that is likely enough, and price the residual by its energy.
2. If more modes come close than are kept, price their first coefficients at a guessed gain.
3. For the best of those, price all coefficients at several gains.
4. Send the best pairs of a mode and a gain through the trellis.
"""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u32
from smvq_torch._runtime.numba.simd import absolute, add, bit_length, load_ints, minimum, shift_right, splat, store
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts
from smvq_torch.learned.blocks.kernels.numba.analysis import (
    Encoding,
    cost_of_length,
    load_block,
    rough_cost,
    set_coefficients,
    set_residual,
    set_target,
)
from smvq_torch.learned.blocks.kernels.numba.buffers import NO_COST, Struct
from smvq_torch.learned.blocks.kernels.numba.chroma_from_luma import choose_alphas
from smvq_torch.learned.blocks.kernels.numba.entropy_model import (
    gain_logits,
    logits_of,
    set_adjustments,
    set_buckets,
    set_lengths,
    set_spread_features,
)
from smvq_torch.learned.blocks.kernels.numba.reconstruction import apply_alphas
from smvq_torch.learned.blocks.kernels.numba.state import find_state
from smvq_torch.learned.blocks.kernels.numba.trellis import least_cost, trace
from smvq_torch.learned.blocks.tables import COARSE_BIN_OFFSET, COARSE_BIN_SHIFT, COST_BINS, FINE_BIN_SHIFT
from smvq_torch.learned.scales import LOG_BITS

_INDEX_MASK = (1 << efforts.INDEX_BITS) - 1
_first_coefficients = inline(efforts.first_coefficients)


@inline
def _offer(keys: np.ndarray, count: int, cost: int, index: int) -> None:
    """Insert a candidate into `keys`, which holds the `count` least keys so far, in order."""
    key = cost << efforts.INDEX_BITS | index
    place = count - 1
    if key >= keys[place]:
        return
    while place and keys[place - 1] > key:
        keys[place] = keys[place - 1]
        place -= 1
    keys[place] = key


@inline
def _guessed_gain(codebook: Struct, energy: int) -> int:
    octave = bit_length(energy // efforts.FIRST_GAIN_ENERGY)
    extra = min(max(octave - efforts.STEEP_OCTAVE, 0), codebook.size + (codebook.size > 0))
    return min(max(octave + extra, efforts.LEAST_GUESS), c.GAINS - 1)


@inline
def _set_bins(coefficients: np.ndarray, bins: np.ndarray) -> None:
    for run in range(len(coefficients) >> 3):
        magnitudes = absolute(load_ints(coefficients, 8 * run))
        fine = shift_right(magnitudes, splat(FINE_BIN_SHIFT))
        coarse = add(shift_right(magnitudes, splat(COARSE_BIN_SHIFT)), splat(COARSE_BIN_OFFSET))
        store(bins, 8 * run, minimum(minimum(fine, coarse), splat(COST_BINS - 1)))


@inline
def _estimate(encoding: Encoding, search: Struct, length: int) -> int:
    """Estimate the cost of the first `length` coefficients from their buckets and bins, without the trellis."""
    total = 0
    buckets = search.buckets
    bins = search.bins
    for k in range(length):
        total += encoding.prices.estimates[u32(buckets[k]), u32(bins[k])]
    return total


@helper
def _price_modes(encoding: Encoding, codebook: Struct, state: Struct, search: Struct) -> int:
    """Set each mode's code length. Returns the likeliest mode."""
    logits = logits_of(encoding.model, codebook, state, i64(c.GROUP_HEAD))
    set_lengths(logits, before=i64(0), lengths=search.group_lengths, start=i64(0))
    for group in range(codebook.modes >> 4):
        logits = logits_of(encoding.model, codebook, state, c.MODE_HEAD + 2 * group)
        set_lengths(logits, i64(search.group_lengths[group]), search.mode_lengths, c.ALPHABET * group)
    likeliest = 0
    for mode in range(codebook.modes):
        likeliest = mode if search.mode_lengths[mode] < search.mode_lengths[likeliest] else likeliest
    return likeliest


@helper
def _predict(encoding: Encoding, codebook: Struct, state: Struct, likeliest: int, search: Struct) -> int:
    """Stage 1: give each mode that is likely enough a rough cost. Returns the greatest that goes on to stage 2."""
    effort = encoding.effort
    lengths = search.mode_lengths
    count = codebook.coefficients >> efforts.ROUGH_COUNT_SHIFT
    first_cost = rough_cost(encoding, set_residual(encoding, codebook, state, likeliest, search), count)
    affordable = (first_cost << LOG_BITS) // encoding.prices.rate_weight
    longest = lengths[likeliest] + min(effort.reach << LOG_BITS, affordable)
    least = NO_COST
    for mode in range(codebook.modes):
        search.rough_costs[mode] = NO_COST
        if lengths[mode] <= longest:
            energy = set_residual(encoding, codebook, state, mode, search)
            search.energies[mode] = energy
            cost = rough_cost(encoding, energy, count) + cost_of_length(encoding, i64(lengths[mode]))
            search.rough_costs[mode] = cost
            least = min(least, cost)
    return least + (least * effort.margin >> efforts.SHARE_BITS) + efforts.MARGIN_BITS * encoding.prices.rate_weight


@helper
def _keep_modes(encoding: Encoding, codebook: Struct, state: Struct, threshold: int, search: Struct) -> None:
    """Stage 2: fill `search.kept` with the best of the modes whose rough cost is within the threshold."""
    model = encoding.model
    count = _first_coefficients(codebook.coefficients)
    kept = encoding.effort.kept
    coefficients = search.sums[:count]
    coded_cost = efforts.CODED_BITS * encoding.prices.rate_weight
    for place in range(kept):
        search.kept[place] = NO_COST
    close = 0
    for mode in range(codebook.modes):
        close += search.rough_costs[mode] <= threshold
    for mode in range(codebook.modes):
        if search.rough_costs[mode] > threshold:
            continue
        if close <= kept:  # all are kept, in the order of their numbers
            _offer(search.kept, kept, 0, mode)
            continue
        energy = search.energies[mode]
        cost = energy
        if energy >= efforts.LEAST_CODED_ENERGY:
            set_coefficients(encoding, codebook, state, mode, search, coefficients)
            set_adjustments(model, codebook, state, mode, count, search.adjustments)
            entry = c.GAINS * mode + _guessed_gain(codebook, energy)
            length = set_buckets(model, codebook, entry, count, search.adjustments, search.buckets)
            rest = energy
            _set_bins(coefficients, search.bins)
            for k in range(length):
                rest -= i64(coefficients[k]) ** 2
            rest = max(rest, 0)
            if length > count - efforts.FEW_UNSENT:
                rest = rough_cost(encoding, rest, count)
            cost = min(cost, coded_cost + _estimate(encoding, search, length) + rest)
        _offer(search.kept, kept, cost + cost_of_length(encoding, i64(search.mode_lengths[mode])), mode)


@inline
def _set_tails(codebook: Struct, energy: int, coefficients: np.ndarray, tails: np.ndarray) -> None:
    """Set tails[k] to the error that is left however well the coefficients before k are sent."""
    total = 0
    for k in range(len(coefficients) - 1, -1, -1):
        tails[k + 1] = total
        total += i64(coefficients[k]) ** 2
    spans_band = codebook.coefficients >= codebook.frequencies
    lost = 0 if spans_band else max(energy - total, 0)
    tails[0] = total
    if total > efforts.MAGNITUDE_LIMIT**2:
        for coefficient in coefficients:
            lost += max(abs(coefficient) - efforts.MAGNITUDE_LIMIT, 0) ** 2
    for k in range(len(coefficients) + 1):
        tails[k] += lost


@inline
def _side_cost(encoding: Encoding, search: Struct, place: int, gain: int) -> int:
    return cost_of_length(encoding, i64(search.gain_lengths[place, gain]))


@helper
def _keep_finalists(encoding: Encoding, codebook: Struct, state: Struct, choice: Struct, search: Struct) -> int:
    """Stage 3: fill `search.finalists` with the best pairs of a kept mode and a gain.

    The choice becomes the best mode that sends no coefficients, and its cost is returned.
    """
    model = encoding.model
    effort = encoding.effort
    count = codebook.coefficients
    least = NO_COST
    for place in range(effort.finalists):
        search.finalists[place] = NO_COST
    for place in range(effort.kept):
        if search.kept[place] == NO_COST:
            break
        mode = search.kept[place] & _INDEX_MASK
        energy = search.energies[mode]
        logits = gain_logits(model, codebook, state, mode)
        set_lengths(logits, i64(search.mode_lengths[mode]), search.gain_lengths, c.GAINS * place)
        cost = energy + _side_cost(encoding, search, place, i64(0))
        if cost < least:
            least = cost
            choice.mode = mode
            choice.gain = 0
            choice.length = 0
        if energy < efforts.LEAST_CODED_ENERGY:
            continue
        coefficients = search.coefficients[place, :count]
        guess = _guessed_gain(codebook, energy)
        set_coefficients(encoding, codebook, state, mode, search, coefficients)
        _set_tails(codebook, energy, coefficients, search.tails[place])
        _set_bins(coefficients, search.bins)
        set_adjustments(model, codebook, state, mode, count, search.adjustments)
        for gain in range(max(guess - effort.gains, 1), min(guess + effort.gains + 1, c.GAINS)):
            length = set_buckets(model, codebook, c.GAINS * mode + gain, count, search.adjustments, search.buckets)
            cost = _estimate(encoding, search, length) + search.tails[place, length]
            cost += _side_cost(encoding, search, place, gain)
            _offer(search.finalists, effort.finalists, cost, c.GAINS * place + gain)
    return least


@helper
def _quantise(encoding: Encoding, codebook: Struct, state: Struct, choice: Struct, search: Struct, least: int) -> int:
    """Stage 4: send the finalists through the trellis, and return the choice's cost.

    A finalist replaces the choice if it costs less than `least`.
    """
    model = encoding.model
    count = codebook.coefficients
    for number in range(encoding.effort.finalists):
        if search.finalists[number] == NO_COST:
            break
        place, gain = divmod(search.finalists[number] & _INDEX_MASK, c.GAINS)
        mode = search.kept[place] & _INDEX_MASK
        coefficients = search.coefficients[place]
        set_adjustments(model, codebook, state, mode, count, search.adjustments)
        length = set_buckets(model, codebook, c.GAINS * mode + gain, count, search.adjustments, search.buckets)
        cost = least_cost(encoding.prices, search.buckets, coefficients, length, search.ways)
        cost += search.tails[place, length] + _side_cost(encoding, search, place, gain)
        if cost < least:
            least = cost
            choice.mode = mode
            choice.gain = gain
            choice.length = length
            trace(encoding.prices, search.buckets, coefficients, search.ways, choice)
    return least


@helper
def search_block(encoding: Encoding, codebook: Struct, unit: int, records: tuple[Struct, ...]) -> int:
    """Find the state and the choice of a block whose tags are gathered, and return its cost."""
    state, choice, scratch, search = records
    find_state(encoding.model, codebook, encoding.plane, state, unit)
    set_spread_features(encoding.model, codebook, state)
    likeliest = _price_modes(encoding, codebook, state, search)
    cost = choose_alphas(encoding, codebook, records, likeliest) if encoding.plane.number else 0
    apply_alphas(encoding.plane, codebook, state, choice)
    load_block(encoding, codebook.side, state, scratch)
    cost += set_target(encoding, codebook, state, scratch, search)
    threshold = _predict(encoding, codebook, state, likeliest, search)
    _keep_modes(encoding, codebook, state, threshold, search)
    uncoded_cost = _keep_finalists(encoding, codebook, state, choice, search)
    return cost + _quantise(encoding, codebook, state, choice, search, uncoded_cost)
