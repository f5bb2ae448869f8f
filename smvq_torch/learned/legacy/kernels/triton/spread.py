"""Works out what follows from a block's entry: its probability, its coefficients' code tables, and its samples.

The helpers for one block hold a tile of 64 coefficients by SPAN samples.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from smvq_torch.bitstream import fixed_point
from smvq_torch.learned import scales
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.legacy import entry_tables, shifts, wiring
from smvq_torch.learned.legacy.kernels.protocol import Expected
from smvq_torch.learned.legacy.kernels.triton.state import EMPHASIS, SETTINGS, STEP, Plane
from smvq_torch.learned.legacy.kernels.triton.tiling import AREA
from smvq_torch.learned.legacy.kernels.triton.weights import DeviceEntries, Tables
from smvq_torch.runtime.triton.jit import HUGE, Pointer, Tile, gpu_helper

_LAST_WEIGHT = tl.constexpr(len(fixed_point.exp2_table()) - 1)
_FEATURE_SPAN = tl.constexpr(16)  # counts of features are multiples of it


@gpu_helper
def logits_of(expected: Expected[Pointer], place: Tile, SIZES: tl.constexpr) -> Pointer:
    return expected.logits + (entry_tables.GAINS + SIZES.bases) * place


@gpu_helper
def hints_of(expected: Expected[Pointer], place: Tile, SIZES: tl.constexpr) -> Pointer:
    return expected.hints + (wiring.FEATURE_HINT + SIZES.spreads + SIZES.means) * place


@gpu_helper
def basis_logits(logits: Pointer, gain: Tile, basis: Tile, entries: DeviceEntries, SIZES: tl.constexpr) -> Tile:
    exists = basis < SIZES.bases
    return fetch(logits + entry_tables.GAINS + basis, exists) + fetch(
        entries.basis_bias + SIZES.bases * gain + basis, exists
    )


@gpu_helper
def softmax_weights(logits: Tile, COUNT: tl.constexpr, tables: Tables) -> tuple[Tile, Tile]:
    """For the first COUNT columns: how far each logit lies below the greatest, and its weight."""
    exists = tl.arange(0, logits.shape[1])[None, :] < COUNT
    below = tl.where(exists, tl.max(tl.where(exists, logits, -HUGE), 1)[:, None] - logits, _LAST_WEIGHT)
    return below, tl.load(tables.exp2 + tl.minimum(below, _LAST_WEIGHT))


@gpu_helper
def _times(matrix: Pointer, vector: Pointer, LENGTH: tl.constexpr, SPAN: tl.constexpr) -> Tile:
    """(64, LENGTH) and (LENGTH,) -> (64,)"""
    total, rows = tl.zeros((AREA,), tl.int32), matrix + LENGTH * tl.arange(0, AREA)[:, None]
    for start in range(0, LENGTH, SPAN):
        column = start + tl.arange(0, SPAN)[None, :]
        total += tl.sum(fetch(rows + column) * fetch(vector + column), 1)
    return total


@gpu_helper
def projected(block: Pointer, basis: Tile, entries: DeviceEntries, SPAN: tl.constexpr) -> Tile:
    return _times(entries.bases + AREA * AREA * basis, block, AREA, SPAN)


@gpu_helper
def means_of(hints: Pointer, basis: Tile, entries: DeviceEntries, SIZES: tl.constexpr) -> Tile:
    """Before their shift."""
    features = hints + wiring.FEATURE_HINT + SIZES.spreads
    return _times(entries.means + AREA * SIZES.means * basis, features, SIZES.means, _FEATURE_SPAN)


@gpu_helper
def buckets_of(
    hints: Pointer,
    basis: Tile,
    gain: Tile,
    emphasis: Tile,
    entries: DeviceEntries,
    tables: Tables,
    SIZES: tl.constexpr,
    SPAN: tl.constexpr,
) -> Tile:
    coefficient = tl.arange(0, AREA)
    cell = (basis * entry_tables.GAINS + gain) * AREA + coefficient
    if SIZES.spreads == 0:
        buckets = fetch(entries.buckets + cell)
    else:
        total = tl.zeros((AREA,), tl.int32)
        for number in range(wiring.LIKELY):
            likely = rounded(projected(hints + AREA * number, basis, entries, SPAN), shifts.BASIS_BITS)
            total += fetch(entries.likeness + number) * tl.abs(likely)
        magnitude = tl.minimum(shifts.LIKENESS_FLOOR + (total >> shifts.LIKENESS_BITS), shifts.LIKENESS_LIMIT)
        doublings = tl.load(tables.log2 + magnitude) - tl.load(tables.log2 + shifts.LIKENESS_FLOOR)
        matrix = entries.spreads + AREA * SIZES.spreads * basis
        place = rounded(_times(matrix, hints + wiring.FEATURE_HINT, SIZES.spreads, _FEATURE_SPAN), shifts.SPREAD_SHIFT)
        place += fetch(entries.table + cell) + emphasis * fetch(entries.tilt + AREA * basis + coefficient)
        place += fetch(entries.slope + AREA * gain + coefficient) * doublings >> scales.LOG_BITS
        buckets = clamped(rounded(place, shifts.SPREAD_BITS), 0, entry_tables.BUCKETS - 1)
    return buckets


class Target(NamedTuple):
    """Where the present plane's decoded blocks go, by slot."""

    samples: Tensor
    entries: Tensor
    residuals: Tensor | None


@gpu_helper
def reconstruct(
    target: Target,
    plane: Plane,
    slot: Tile,
    expected: Expected[Pointer],
    place: Tile,
    gain: Tile,
    basis: Tile,
    values: Tile,
    entries: DeviceEntries,
    SIZES: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    if SIZES.means > 0:
        means = rounded(means_of(hints_of(expected, place, SIZES), basis, entries, SIZES), shifts.MEAN_BITS)
        values += tl.where(gain > 0, means, 0)
    settings = plane.settings + SETTINGS * slot
    vectors = (tl.load(settings + EMPHASIS) * SIZES.bases + basis) * AREA + tl.arange(0, AREA)[:, None]
    for start in range(0, AREA, SPAN):
        sample = start + tl.arange(0, SPAN)
        total = tl.sum(values[:, None].to(tl.int64) * fetch(entries.synthesis + AREA * vectors + sample[None, :]), 0)
        prediction = fetch(expected.prediction + AREA * place + sample)
        block = within(
            prediction + rounded(total * tl.load(settings + STEP), shifts.SYNTHESIS_SHIFT), scales.SAMPLE_LIMIT
        )
        tl.store(target.samples + AREA * slot + sample, block.to(tl.int16))
        if target.residuals is not None:
            tl.store(target.residuals + AREA * slot + sample, (block - prediction).to(tl.int16))
    tl.store(target.entries + 2 * slot, gain.to(tl.uint8))
    tl.store(target.entries + 2 * slot + 1, basis.to(tl.uint8))
