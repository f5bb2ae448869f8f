"""Finds each block's entry and levels of least D + λR on the CPU, and reconstructs the block from them."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i32, i64, inline, kernel, u32
from smvq_torch._runtime.numba.layers import Stack, multiply, multiply_row
from smvq_torch._runtime.numba.simd import (
    add,
    elements_below,
    first_bit,
    ints_of,
    least_element,
    load_ints,
    maximum,
    minimum,
    permutation,
    shift_right,
    splat,
    store,
    subtract,
)
from smvq_torch.learned.frozen.entry_tables import (
    COARSE_BIN_OFFSET,
    COARSE_BIN_SHIFT,
    COST_BINS,
    FINE_BIN_SHIFT,
    GAIN_ENERGY,
    GAINS,
    LEAST_CODED_BITS,
    MAGNITUDE_LIMIT,
    PLACE_BITS,
    EntryTables,
    FrozenEffort,
)
from smvq_torch.learned.frozen.kernels.numba.spread import SCRATCH_SHAPE, Spread, find_buckets
from smvq_torch.learned.frozen.kernels.records import Chosen, Expected
from smvq_torch.learned.frozen.shifts import (
    INVERSE_BITS,
    LOGIT_TO_LENGTH,
    RESIDUAL_SHIFT,
    SYNTHESIS_SHIFT,
    TOP_WEIGHT_LOG,
    WEIGHT_SUM_SHIFT,
    WEIGHTED_LIMIT,
)
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.kernels.numba.arithmetic import clip, rounded
from smvq_torch.learned.scales import COEFFICIENT_BITS, HALF_STEP, LOG_BITS, SAMPLE_LIMIT
from smvq_torch.learned.trellis import ENTERED_FROM, UNREACHED

_TILE = 16
_PLACE_MASK = (1 << PLACE_BITS) - 1
_TAKEN = 1 << 62
_START = np.array([0] + [UNREACHED] * 7, np.int32)
_first_paths, _second_paths = (permutation(ENTERED_FROM[:, way, 0].tolist()) for way in (0, 1))
_first_costs, _second_costs = (
    permutation((2 * (ENTERED_FROM[:, way, 0] & 1) + ENTERED_FROM[:, way, 1]).tolist()) for way in (0, 1)
)


@helper
def _rates(logits: np.ndarray, count: int, weight: int, exp2: np.ndarray, log2: np.ndarray) -> None:
    """Turn `logits` into λR, in place."""
    top, total = logits[0], 0
    for k in range(count):
        top = max(top, logits[k])
    for k in range(count):
        total += exp2[u32(min(top - logits[k], len(exp2) - 1))]
    norm = log2[total >> WEIGHT_SUM_SHIFT] - TOP_WEIGHT_LOG
    for k in range(count):
        logits[k] = (LOGIT_TO_LENGTH * (top - logits[k]) + norm) * weight >> LOG_BITS


@inline
def _estimate(codebook: EntryTables, basis: int, gain: int, bins: np.ndarray) -> int:
    total = 0
    for k in range(AREA):
        total += codebook.estimates[codebook.buckets[u32(basis), u32(gain), k], bins[u32(basis), k]]
    return total


@inline
def _take_least(keys: np.ndarray, count: int) -> int:
    """Remove the least key and return it."""
    least = keys[0]
    for k in range(count):
        least = min(least, keys[k])
    keys[least & _PLACE_MASK] = _TAKEN
    return least


@inline
def _level(magnitude: int, quantiser: int, parity: int) -> int:
    """Of the quantiser's two levels around `magnitude`, the one of this parity."""
    lower = (magnitude + HALF_STEP * quantiser) >> COEFFICIENT_BITS
    return lower + ((lower ^ parity) & 1)


@inline
def _cost(codebook: EntryTables, bucket: int, magnitude: int, quantiser: int, parity: int) -> int:
    table, level = u32(2 * bucket + quantiser), u32(_level(magnitude, quantiser, parity))
    error = magnitude - codebook.points[table, level]
    return error * error + codebook.rates[table, level]


@helper
def _trellis(codebook: EntryTables, buckets: np.ndarray, coefficients: np.ndarray, ways: np.ndarray) -> int:
    """The least cost of 64 coefficients. ways[k] says how each state was entered, and ways[64] is the last state."""
    paths = load_ints(_START, 0)
    for k in range(AREA):
        bucket, a = buckets[k], min(abs(coefficients[k]), MAGNITUDE_LIMIT)
        even = _cost(codebook, bucket, a, 0, 0), _cost(codebook, bucket, a, 0, 1)
        costs = ints_of((even[0], even[1], _cost(codebook, bucket, a, 1, 0), _cost(codebook, bucket, a, 1, 1)))
        first = add(_first_paths(paths), _first_costs(costs))
        second = add(_second_paths(paths), _second_costs(costs))
        ways[k], paths = elements_below(second, first), minimum(first, second)
    least = least_element(paths)
    ways[AREA] = first_bit(elements_below(paths, splat(least + 1)))
    return least


@helper
def _trace(
    codebook: EntryTables,
    buckets: np.ndarray,
    coefficients: np.ndarray,
    ways: np.ndarray,
    levels: np.ndarray,
    values: np.ndarray,
) -> None:
    state = i64(ways[AREA])
    for k in range(AREA - 1, -1, -1):
        way = ways[k] >> state & 1
        state, parity = ENTERED_FROM[state, way, 0], ENTERED_FROM[state, way, 1]
        level = _level(min(abs(coefficients[k]), MAGNITUDE_LIMIT), state & 1, parity)
        sign = -1 if coefficients[k] < 0 else 1
        levels[k], values[k] = sign * level, sign * codebook.points[2 * buckets[k] + (state & 1), level]


class Analysis(NamedTuple):
    transforms: Stack  # one layer: a weighted residual and the mean features -> the coefficients in every basis
    weightings: Stack  # a layer for each frequency weighting


@helper
def _residual(
    analysis: Analysis,
    source: np.ndarray,
    prediction: np.ndarray,
    step: int,
    weighting: int,
    scratch: np.ndarray,
    residual: np.ndarray,
) -> int:
    """Fill `residual`, in coefficient units and with its frequency weighting. Returns its energy."""
    inverse, energy = i32((1 << INVERSE_BITS) // step), 0
    for k in range(AREA):
        residual[k] = rounded(i32(source[k] - prediction[k]) * inverse, RESIDUAL_SHIFT)
    if weighting:
        multiply_row(analysis.weightings, weighting, residual, i64(0), scratch)
        for k in range(AREA):
            residual[k] = clip(scratch[k], WEIGHTED_LIMIT)
    for k in range(AREA):
        energy += residual[k] * residual[k]
    return energy


class Searcher(NamedTuple):
    """All that a plane's search looks up."""

    codebook: EntryTables
    analysis: Analysis
    spread: Spread
    effort: FrozenEffort
    exp2: np.ndarray
    log2: np.ndarray


class WaveBlocks(NamedTuple):
    """A wave's blocks. Every array has a row for each."""

    source: np.ndarray
    steps: np.ndarray
    weighting_strengths: np.ndarray
    expected: Expected


class Results(NamedTuple):
    """Every array has a row for each block of the wave."""

    chosen: Chosen
    levels: np.ndarray
    buckets: np.ndarray


class Scratch(NamedTuple):
    """Room for one block's search. The three rows of `rates` are for the gains around the likeliest."""

    rates: np.ndarray  # (3, bases): λR of each entry
    bins: np.ndarray  # (tried, 64): each coefficient's place in the table of estimates
    keys: np.ndarray  # a candidate's estimated cost, above its place
    shortlist: np.ndarray  # of bases
    spreads: np.ndarray
    tables: np.ndarray  # (2, 64): the buckets of the best finalist so far, and of the next
    ways: np.ndarray  # (2, 65): likewise, their ways through the trellis


@kernel
def _scratch(bases: int, tried: int, kept: int) -> Scratch:
    return Scratch(
        np.empty((3, bases), np.int64),
        np.empty((tried, AREA), np.uint16),
        np.empty(1 << PLACE_BITS, np.int64),
        np.empty(kept, np.int64),
        np.empty(SCRATCH_SHAPE, np.int32),
        np.empty((2, AREA), np.uint8),
        np.empty((2, AREA + 1), np.uint8),
    )


@inline
def _likeliest_gain(energy: int, gain_rates: np.ndarray, weight: int) -> int:
    """The middle one of the three gains to try, or 0 if no entry can beat sending nothing."""
    cheapest, guess = gain_rates[1], 1
    for gain in range(1, GAINS):
        cheapest = min(cheapest, gain_rates[gain])
    for threshold in GAIN_ENERGY:
        guess += energy > threshold
    return min(max(guess, 2), GAINS - 2) if energy + gain_rates[0] > cheapest + LEAST_CODED_BITS * weight else 0


@inline
def _fill_bins(coefficients: np.ndarray, bins: np.ndarray) -> None:
    for k in range(0, bins.size, 8):
        value = load_ints(coefficients, k)
        magnitude = maximum(value, subtract(splat(0), value))
        coarse = add(shift_right(magnitude, splat(COARSE_BIN_SHIFT)), splat(COARSE_BIN_OFFSET))
        store(bins, k, minimum(shift_right(magnitude, splat(FINE_BIN_SHIFT)), minimum(coarse, splat(COST_BINS - 1))))


@inline
def _fill_rates(searcher: Searcher, logits: np.ndarray, gain_rates: np.ndarray, centre: int, rates: np.ndarray) -> None:
    codebook, count = searcher.codebook, rates.shape[1]
    for g in range(3):
        for basis in range(count):
            rates[g, basis] = logits[GAINS + basis] + codebook.basis_bias[centre - 1 + g, basis]
        _rates(rates[g], count, codebook.rate_weight, searcher.exp2, searcher.log2)
        for basis in range(count):
            rates[g, basis] += gain_rates[centre - 1 + g]


@inline
def _shortlist(codebook: EntryTables, centre: int, scratch: Scratch) -> None:
    """Keep the best bases at the middle gain. Then `keys` holds their estimates at all three gains."""
    rates, bins, keys, shortlist = scratch.rates, scratch.bins, scratch.keys, scratch.shortlist
    for basis in range(len(bins)):
        keys[basis] = (_estimate(codebook, basis, centre, bins) + rates[1, basis]) << PLACE_BITS | basis
    for k in range(len(shortlist)):
        shortlist[k] = _take_least(keys, len(bins)) & _PLACE_MASK
    for k in range(3 * len(shortlist)):
        basis, g = shortlist[k // 3], k % 3
        keys[k] = (_estimate(codebook, basis, centre - 1 + g, bins) + rates[g, basis]) << PLACE_BITS | k


@inline
def _decide(
    searcher: Searcher,
    blocks: WaveBlocks,
    pending: np.ndarray,
    coefficients: np.ndarray,
    scratch: Scratch,
    into: Results,
) -> None:
    """The trellis prices each finalist. The cheapest wins, if it costs less than sending nothing."""
    codebook, tables, ways, (entries, values) = searcher.codebook, scratch.tables, scratch.ways, into.chosen
    block, best, centre = pending[0], pending[1], pending[2]
    candidates, spare, weighting, hints = (
        3 * len(scratch.shortlist),
        0,
        i64(blocks.weighting_strengths[block]),
        blocks.expected[2],
    )
    for _ in range(min(searcher.effort.finalists, candidates)):
        k = _take_least(scratch.keys, candidates) & _PLACE_MASK
        basis, g = scratch.shortlist[k // 3], k % 3
        find_buckets(searcher.spread, basis, centre - 1 + g, weighting, hints[block], scratch.spreads, tables[spare])
        cost = _trellis(codebook, tables[spare], coefficients[AREA * basis :], ways[spare]) + scratch.rates[g, basis]
        if cost < best:
            best, spare = cost, 1 - spare
            entries[block, 0], entries[block, 1] = centre - 1 + g, basis
    if entries[block, 0]:
        winner = coefficients[AREA * entries[block, 1] :]
        _trace(codebook, tables[1 - spare], winner, ways[1 - spare], into.levels[block], values[block])
        for k in range(AREA):
            into.buckets[block, k] = tables[1 - spare, k]


@kernel
def search(searcher: Searcher, blocks: WaveBlocks, into: Results) -> None:
    """Blocks that may be worth coding wait until there is a tile of them, which one product takes to every basis."""
    codebook, analysis, (prediction, logits, hints) = searcher.codebook, searcher.analysis, blocks.expected
    tried, width = min(searcher.effort.tried, len(codebook.bases)), analysis.transforms.layout[0, 2]
    scratch = _scratch(len(codebook.bases), tried, min(searcher.effort.kept, tried))
    residuals, coefficients = np.zeros((_TILE, width), np.int16), np.empty((_TILE, AREA * tried), np.int32)
    gain_rates = np.empty((_TILE, GAINS), np.int64)
    pending = np.empty((_TILE, 3), np.int64)  # a block, its cost if it sends nothing, and its likeliest gain
    waiting, entries, zero = 0, into.chosen[0], i64(0)
    for block in range(len(entries)):
        step, weighting, residual = i64(blocks.steps[block]), i64(blocks.weighting_strengths[block]), residuals[waiting]
        source, rates = blocks.source[block], gain_rates[waiting]
        energy = _residual(analysis, source, prediction[block], step, weighting, scratch.spreads[0], residual)
        for k in range(AREA, width):
            residual[k] = hints[block, hints.shape[1] - width + k]
        for gain in range(GAINS):
            rates[gain] = logits[block, gain]
        _rates(rates, i64(GAINS), codebook.rate_weight, searcher.exp2, searcher.log2)
        entries[block, 0] = entries[block, 1] = 0
        centre = _likeliest_gain(energy, rates, codebook.rate_weight)
        if centre:
            pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = block, energy + rates[0], centre
            waiting += 1
        if waiting < _TILE and block < len(entries) - 1:
            continue
        multiply(analysis.transforms, zero, AREA * tried, residuals, zero, width, waiting, i64(1), zero, coefficients)
        for row in range(waiting):
            _fill_bins(coefficients[row], scratch.bins)
            _fill_rates(searcher, logits[pending[row, 0]], gain_rates[row], pending[row, 2], scratch.rates)
            _shortlist(codebook, pending[row, 2], scratch)
            _decide(searcher, blocks, pending[row], coefficients[row], scratch, into)
        waiting = 0


@kernel
def reconstruct(
    synthesis: np.ndarray,
    means: Stack,
    steps: np.ndarray,
    weighting_strengths: np.ndarray,
    expected: Expected,
    chosen: Chosen,
    samples: np.ndarray,
    residuals: np.ndarray,
) -> None:
    """Every array from `steps` on has a row for each block of the wave, but `residuals` may be empty."""
    prediction, _, hints = expected
    entries, values = chosen
    total, mean = np.empty(AREA, np.int64), np.zeros(AREA, np.int32)
    for block in range(len(samples)):
        if entries[block, 0] == 0:
            for i in range(AREA):
                samples[block, i] = prediction[block, i]
            continue
        total[:] = 0
        basis, step = i64(entries[block, 1]), steps[block]
        if hints.shape[1]:
            multiply_row(means, basis, hints[block], hints.shape[1] - means.layout[0, 2], mean)
        vectors = synthesis[weighting_strengths[block], basis]
        for k in range(AREA):
            value = i32(values[block, k] + mean[k])
            if value:
                for i in range(AREA):
                    total[i] += value * vectors[k, i]
        for i in range(AREA):
            samples[block, i] = clip(prediction[block, i] + rounded(total[i] * step, SYNTHESIS_SHIFT), SAMPLE_LIMIT)
        for i in range(AREA if len(residuals) else 0):
            residuals[block, i] = samples[block, i] - prediction[block, i]
