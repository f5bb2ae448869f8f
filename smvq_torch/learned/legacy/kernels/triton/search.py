"""Chooses between a block's finalists with the trellis, and reconstructs the block.

              state 0 ... state 7      A program owns one block, and walks its 64 coefficients. Each cell carries its
finalist 0  |  path  |     |  path |   path's cost, and a bit for each level's parity and for each odd state on the
finalist 1  |  path  |     |  path |   way, so nothing is traced back.
"""

import triton.language as tl

from smvq_torch.learned import scales, trellis
from smvq_torch.learned.kernels.triton.arithmetic import fetch, rounded
from smvq_torch.learned.legacy import entry_tables, shifts
from smvq_torch.learned.legacy.kernels.protocol import Expected
from smvq_torch.learned.legacy.kernels.triton.estimate import BASIS, FINALIST, GAIN, RATE, Shortlist
from smvq_torch.learned.legacy.kernels.triton.spread import (
    Target,
    buckets_of,
    hints_of,
    means_of,
    projected,
    reconstruct,
)
from smvq_torch.learned.legacy.kernels.triton.state import EMPHASIS, SETTINGS, Plane
from smvq_torch.learned.legacy.kernels.triton.tiling import AREA
from smvq_torch.learned.legacy.kernels.triton.weights import DeviceEntries, Tables
from smvq_torch.runtime.triton.jit import HUGE, Count, Pointer, Tile, gpu_helper, gpu_kernel

_STATES = tl.constexpr(len(trellis.NEXT_STATE))
_BUCKET_BITS, _BUCKET_MASK = tl.constexpr(6), tl.constexpr(63)  # a coefficient is packed above its bucket
_CELL_BITS, _CELL_MASK = tl.constexpr(8), tl.constexpr(255)  # a path's cost is packed above its cell


@gpu_helper
def _level(packed: Tile, odd: Tile, parity: Tile) -> tuple[Tile, Tile, Tile]:
    """A coefficient's magnitude, its nearest level of this parity, and that level's place in the tables."""
    magnitude = tl.minimum(tl.abs(packed >> _BUCKET_BITS), entry_tables.MAGNITUDE_LIMIT)
    lower = (magnitude + scales.HALF_STEP * odd) >> scales.COEFFICIENT_BITS
    level = lower + ((lower ^ parity) & 1)
    return magnitude, level, (2 * (packed & _BUCKET_MASK) + odd) * entry_tables.LEVELS + level


@gpu_helper
def _branch(packed: Tile, source: Tile, parity: Tile, entries: DeviceEntries) -> Tile:
    magnitude, _, cell = _level(packed, source & 1, parity)
    error = magnitude - tl.load(entries.points + cell)
    return error * error + tl.load(entries.rates + cell)


@gpu_helper
def _trellis(packed: Tile, entries: DeviceEntries, tables: Tables) -> tuple[Tile, Tile, Tile]:
    """(finalists, 64) -> for each last state the cost, the bits of parity and the bits of odd states."""
    state = tl.arange(0, _STATES)[None, :] + tl.zeros((packed.shape[0], _STATES), tl.int32)
    ways = tables.entered_from + 4 * state
    first, first_parity, second, second_parity = tl.load(ways), tl.load(ways + 1), tl.load(ways + 2), tl.load(ways + 3)
    paths = tl.where(state == 0, 0, trellis.UNREACHED)
    parities, odds = tl.zeros(state.shape, tl.int64), tl.zeros(state.shape, tl.int64)
    for k in range(AREA):
        own = tl.sum(tl.where(tl.arange(0, AREA)[None, :] == k, packed, 0), 1)[:, None]
        by_first = tl.gather(paths, first, 1) + _branch(own, first, first_parity, entries)
        by_second = tl.gather(paths, second, 1) + _branch(own, second, second_parity, entries)
        better = by_second < by_first
        source, paths = tl.where(better, second, first), tl.minimum(by_first, by_second)
        parities = tl.gather(parities, source, 1) << 1 | tl.where(better, second_parity, first_parity)
        odds = tl.gather(odds, source, 1) << 1 | source & 1
    return paths, parities, odds


@gpu_helper
def _bits(words: Tile, chosen: Tile) -> Tile:
    """The chosen cell's, from the first coefficient's on."""
    word = tl.sum(tl.where(chosen, words, 0))
    return (word >> (AREA - 1 - tl.arange(0, AREA)) & 1).to(tl.int32)


@gpu_kernel
def search(
    plane: Plane,
    first: Count,
    expected: Expected[Pointer],
    shortlist: Shortlist,
    finalists: Count,
    entries: DeviceEntries,
    tables: Tables,
    target: Target,
    all_levels: Pointer,
    all_buckets: Pointer,
    SIZES: tl.constexpr,
    FINALISTS: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    place = tl.program_id(0).to(tl.int64)
    slot, limit, hints = first + place, tl.load(shortlist.limit + place), hints_of(expected, place, SIZES)
    own, row = shortlist.finalists + FINALIST * finalists * place, tl.arange(0, FINALISTS)[:, None]
    zeros = tl.zeros((AREA,), tl.int32)
    gain, basis, levels, values, buckets = 0 * limit, 0 * limit, zeros, zeros, zeros
    if limit > 0:
        packed, emphasis = (
            tl.zeros((FINALISTS, AREA), tl.int32),
            tl.load(plane.settings + SETTINGS * slot + EMPHASIS),
        )
        for number in range(finalists):
            its_basis, its_gain = tl.load(own + FINALIST * number + BASIS), tl.load(own + FINALIST * number + GAIN)
            total = projected(shortlist.residual + AREA * place, its_basis, entries, SPAN)
            if SIZES.means > 0:
                total -= means_of(hints, its_basis, entries, SIZES) << shifts.BASIS_BITS - shifts.MEAN_BITS
            its_buckets = buckets_of(hints, its_basis, its_gain, emphasis, entries, tables, SIZES, SPAN)
            packed = tl.where(
                row == number, (rounded(total, shifts.BASIS_BITS) << _BUCKET_BITS | its_buckets)[None, :], packed
            )
        paths, parities, odds = _trellis(packed, entries, tables)
        costs = tl.where(row < finalists, paths + fetch(own + FINALIST * row + RATE, row < finalists), HUGE)
        keys = costs.to(tl.int64) << _CELL_BITS | _STATES * row + tl.arange(0, _STATES)[None, :]
        best = tl.min(keys)
        if best >> _CELL_BITS < limit:
            winner = (best & _CELL_MASK) // _STATES
            basis, gain = tl.load(own + FINALIST * winner + BASIS), tl.load(own + FINALIST * winner + GAIN)
            chosen = tl.sum(tl.where(row == winner, packed, 0), 0)
            _, level, cell = _level(chosen, _bits(odds, keys == best), _bits(parities, keys == best))
            sign = tl.where(chosen < 0, -1, 1)
            levels, values, buckets = (
                sign * level,
                sign * tl.load(entries.points + cell),
                chosen & _BUCKET_MASK,
            )
    tl.store(all_levels + AREA * slot + tl.arange(0, AREA), levels.to(tl.int16))
    tl.store(all_buckets + AREA * slot + tl.arange(0, AREA), buckets.to(tl.uint8))
    reconstruct(target, plane, slot, expected, place, gain, basis, values, entries, SIZES, SPAN)
