"""Picks each block's few best entries, its finalists, from an estimate of D + λR under every basis.

           basis 0  basis 1  ...      A program owns ROWS blocks of a wave. It transforms them by GROUP bases at a
block 0  |   3    |   3    |          time, and keeps three costs for each basis, one for each gain that it tries.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from smvq_torch.learned import scales
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, placed, rounded, within
from smvq_torch.learned.kernels.triton.layers import product
from smvq_torch.learned.legacy import entry_tables, shifts, wiring
from smvq_torch.learned.legacy.kernels.protocol import Expected
from smvq_torch.learned.legacy.kernels.triton.spread import basis_logits, hints_of, logits_of, softmax_weights
from smvq_torch.learned.legacy.kernels.triton.state import (
    EMPHASIS,
    SETTINGS,
    STEP,
    Plane,
    in_coefficient_units,
    wave_rows,
)
from smvq_torch.learned.legacy.kernels.triton.tiling import AREA, ROWS
from smvq_torch.learned.legacy.kernels.triton.weights import Analysis, DeviceEntries, Tables
from smvq_torch.runtime.triton.jit import HUGE, Count, Pointer, Tile, gpu_helper, gpu_kernel

BASIS, GAIN, RATE, FINALIST = map(tl.constexpr, range(4))  # the columns of a finalist
_TRIED_GAINS = tl.constexpr(3)
_PLACES = tl.constexpr(1 << entry_tables.PLACE_BITS)  # more than any model has bases


class Shortlist(NamedTuple):
    """For each block of a wave."""

    residual: Tensor  # int16 (k, 64), in coefficient units and with its emphasis
    finalists: Tensor  # int32 (k, finalists, FINALIST)
    limit: Tensor  # int32 (k,): the cost that coding it has to beat, or 0 if nothing could


@gpu_helper
def _weighted(residual: Tile, emphasis: Tile, weightings: Pointer) -> Tile:
    result = residual
    for degree in range(1, scales.EMPHASES):
        if tl.sum((emphasis == degree).to(tl.int32)) > 0:
            total = product(residual, weightings, AREA * degree + tl.arange(0, AREA), True)
            weighted = within(rounded(total, shifts.WEIGHTING_BITS), shifts.WEIGHTED_LIMIT)
            result = tl.where(emphasis == degree, weighted, result)
    return result


@gpu_helper
def _rates(logits: Tile, COUNT: tl.constexpr, weight: Tile, tables: Tables) -> Tile:
    """λR of each of the first COUNT symbols."""
    below, weights = softmax_weights(logits, COUNT, tables)
    norm = tl.load(tables.log2 + (tl.sum(weights, 1)[:, None] >> shifts.WEIGHT_SUM_SHIFT)) - shifts.TOP_WEIGHT_LOG
    return (shifts.LOGIT_TO_LENGTH * below + norm) * weight >> scales.LOG_BITS


@gpu_helper
def _entry_rates(
    logits: Pointer,
    gain: Tile,
    gain_rates: Tile,
    entries: DeviceEntries,
    weight: Tile,
    tables: Tables,
    SIZES: tl.constexpr,
) -> Tile:
    basis = tl.arange(0, _PLACES)[None, :]
    own = basis_logits(logits, gain, basis, entries, SIZES)
    gain_rate = tl.sum(tl.where(tl.arange(0, entry_tables.GAINS)[None, :] == gain, gain_rates, 0), 1)[:, None]
    return _rates(own, SIZES.bases, weight, tables) + gain_rate


@gpu_helper
def _estimates(bins: Tile, outputs: Tile, gain: Tile, entries: DeviceEntries) -> Tile:
    """The coefficients' bins (ROWS, GROUP × 64) -> (ROWS, GROUP)"""
    basis, coefficient = outputs[None, :] // AREA, outputs[None, :] % AREA
    buckets = fetch(entries.buckets + (basis * entry_tables.GAINS + gain) * AREA + coefficient)
    costs = fetch(entries.estimates + entry_tables.COST_BINS * buckets + bins)
    return tl.sum(tl.reshape(costs, (ROWS, bins.shape[1] // AREA, AREA)), 2)


@gpu_helper
def _ranks(costs: Tile, tried: Tile, kept: Tile) -> Tile:
    """Each basis's rank among the `kept` cheapest, or -1."""
    basis = tl.arange(0, _PLACES)[None, :]
    keys, ranks = (
        tl.where(basis < tried, (costs << entry_tables.PLACE_BITS) + basis, HUGE),
        tl.full(costs.shape, -1, tl.int32),
    )
    for rank in range(kept):
        least = keys == tl.min(keys, 1)[:, None]
        keys, ranks = tl.where(least, HUGE, keys), tl.where(least, rank, ranks)
    return ranks


@gpu_helper
def _keys(costs: Tile, ranks: Tile, OFFSET: tl.constexpr) -> Tile:
    return tl.where(ranks >= 0, (costs << entry_tables.PLACE_BITS) + _TRIED_GAINS * ranks + OFFSET, HUGE)


@gpu_kernel
def estimate(
    plane: Plane,
    first: Count,
    count: Count,
    source: Pointer,
    expected: Expected[Pointer],
    entries: DeviceEntries,
    analysis: Analysis,
    tables: Tables,
    weight: Count,
    tried: Count,
    kept: Count,
    finalists: Count,
    shortlist: Shortlist,
    SIZES: tl.constexpr,
    MEAN_INPUTS: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    place, slot, exists = wave_rows(first, count)
    sample, settings = tl.arange(0, AREA)[None, :], plane.settings + SETTINGS * slot
    residual = fetch(source + AREA * slot + sample) - fetch(expected.prediction + AREA * place + sample)
    residual = in_coefficient_units(residual, tl.load(settings + STEP)).to(tl.int32)
    if SIZES.means > 0:
        residual = _weighted(residual, tl.load(settings + EMPHASIS), analysis.weightings)
        feature, hints = tl.arange(0, MEAN_INPUTS)[None, :], hints_of(expected, place, SIZES)
        features = fetch(hints + wiring.FEATURE_HINT + SIZES.spreads + feature, feature < SIZES.means)
    tl.store(shortlist.residual + AREA * place + sample, residual.to(tl.int16), mask=exists)

    gain, logits = tl.arange(0, entry_tables.GAINS)[None, :], logits_of(expected, place, SIZES)
    gain_rates = _rates(fetch(logits + gain), entry_tables.GAINS, weight, tables)
    energy = tl.sum(residual.to(tl.int64) * residual, 1)[:, None]
    passed = (gain < entry_tables.GAINS - 2) & (
        energy > fetch(tables.gain_energy + gain, gain < entry_tables.GAINS - 2)
    )
    centre = clamped(1 + tl.sum(passed.to(tl.int32), 1)[:, None], 2, entry_tables.GAINS - 2)
    nothing = energy + tl.sum(tl.where(gain == 0, gain_rates, 0), 1)[:, None]
    least = tl.min(tl.where(gain > 0, gain_rates, HUGE), 1)[:, None] + entry_tables.LEAST_CODED_BITS * weight
    tl.store(shortlist.limit + place, tl.where(nothing > least, tl.minimum(nothing, HUGE), 0).to(tl.int32), mask=exists)

    lower = tl.zeros((ROWS, _PLACES), tl.int32)
    middle, upper = lower, lower
    for group in range(tried // GROUP):
        outputs = GROUP * AREA * group + tl.arange(0, GROUP * AREA)
        total = product(residual, analysis.bases, outputs, True)
        if SIZES.means > 0:
            total -= product(features, analysis.means, outputs, False) << shifts.BASIS_BITS - shifts.MEAN_BITS
        magnitude = tl.abs(rounded(total, shifts.BASIS_BITS))
        coarse = (magnitude >> entry_tables.COARSE_BIN_SHIFT) + entry_tables.COARSE_BIN_OFFSET
        bins = tl.minimum(tl.minimum(magnitude >> entry_tables.FINE_BIN_SHIFT, coarse), entry_tables.COST_BINS - 1)
        lower = placed(lower, _estimates(bins, outputs, centre - 1, entries), group)
        middle = placed(middle, _estimates(bins, outputs, centre, entries), group)
        upper = placed(upper, _estimates(bins, outputs, centre + 1, entries), group)

    lower_rates = _entry_rates(logits, centre - 1, gain_rates, entries, weight, tables, SIZES)
    middle_rates = _entry_rates(logits, centre, gain_rates, entries, weight, tables, SIZES)
    upper_rates = _entry_rates(logits, centre + 1, gain_rates, entries, weight, tables, SIZES)
    ranks = _ranks(middle + middle_rates, tried, kept)
    lower, middle = _keys(lower + lower_rates, ranks, 0), _keys(middle + middle_rates, ranks, 1)
    upper = _keys(upper + upper_rates, ranks, 2)
    for number in range(finalists):
        keys = tl.minimum(tl.minimum(lower, middle), upper)
        best = tl.min(keys, 1)[:, None]
        offset = (best & _PLACES - 1) % _TRIED_GAINS
        rates = tl.where(offset == 0, lower_rates, tl.where(offset == 1, middle_rates, upper_rates))
        finalist = shortlist.finalists + FINALIST * (finalists * place + number)
        tl.store(
            finalist + BASIS, tl.sum(tl.where(keys == best, tl.arange(0, _PLACES)[None, :], 0), 1)[:, None], mask=exists
        )
        tl.store(finalist + GAIN, centre - 1 + offset, mask=exists)
        tl.store(finalist + RATE, tl.sum(tl.where(keys == best, rates, 0), 1)[:, None], mask=exists)
        lower, middle = tl.where(lower == best, HUGE, lower), tl.where(middle == best, HUGE, middle)
        upper = tl.where(upper == best, HUGE, upper)
