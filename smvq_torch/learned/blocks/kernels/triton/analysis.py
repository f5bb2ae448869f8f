"""The encoder's view of a block: its spectrum, its modes' residuals and coefficients, and the choice of slopes."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts, tables
from smvq_torch.learned.blocks.kernels.triton import odds
from smvq_torch.learned.blocks.kernels.triton import room as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.planes import Area, sample_place
from smvq_torch.learned.blocks.kernels.triton.room import halves, longs
from smvq_torch.learned.blocks.kernels.triton.state import WIDTH, Block, State, context_under, guide_details, guided
from smvq_torch.learned.blocks.kernels.triton.synthesis import ROW_QUADS, predicted, word
from smvq_torch.learned.blocks.kernels.triton.weights import Book, log2, long_product
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.runtime.triton.jit import Tile, gpu_helper, zero

SYMBOLS, FREQUENCIES = tl.constexpr(c.ALPHABET), tl.constexpr(c.MAX_FREQUENCIES)
_MODES_AT_ONCE, _NEIGHBOURS, _EACH = map(tl.constexpr, (16, 8, 4))  # so many threads share a mode, with so many each
_ITEMS = tl.constexpr(256)  # coefficients at once
_MOST_WORD, _PROBE = tl.constexpr(c.WORD_LIMITS[1]), tl.constexpr(1 << efforts.PROBE_BITS)


class Search(NamedTuple):
    """An `Effort`, and what else the encoder reads."""

    reach: Any
    margin: Any
    kept: Any
    gains: Any
    finalists: Any
    whole: Any
    rate_weight: Any
    levels: Any  # int64 (tables, LEVELS): each level's λR, above its point
    estimates: Any
    source: Any  # of the area's plane


class Slopes(NamedTuple):
    first_symbol: Any
    second_symbol: Any
    first: Any
    second: Any


@gpu_helper
def cost_of(search: Search, length: Tile) -> Tile:
    return length * search.rate_weight >> scales.LOG_BITS


@gpu_helper
def rough_cost(area: Area, search: Search, energy: Tile, count: Tile) -> Tile:
    """What `count` Gaussian coefficients cost, if they share an energy."""
    noise = (count * search.rate_weight * efforts.NOISE_SHARE >> 8) + 1
    bits = log2(area.weights, tl.maximum(energy, noise)) - log2(area.weights, noise)
    return tl.minimum(energy, noise) + ((count * search.rate_weight).to(tl.int64) * bits >> scales.LOG_BITS + 1)


@gpu_helper
def in_cost_units(area: Area, book: Book, energy: Tile) -> Tile:
    scale = scales.STEP // 4 * book.side
    return energy * (scale * scale) // (area.step * area.step)


@gpu_helper
def squared(value: Tile) -> Tile:
    return value.to(tl.int64) * value


@gpu_helper
def least_key(costs: Tile, places: Tile) -> tuple[Tile, Tile]:
    """The least of some costs, and the first place that has it."""
    key = tl.min(costs.to(tl.int64) << efforts.INDEX_BITS | places)
    return key >> efforts.INDEX_BITS, key.to(tl.int32) & (1 << efforts.INDEX_BITS) - 1


@gpu_helper
def _transformed(area: Area, book: Book, rows: Tile, place: Tile) -> Tile:
    """A pass of the DCT, over the rows at a place of the room: row `place // side` at frequency `place % side`."""
    at, row = book.dct + (place & book.side - 1), rows // w.QUAD + ROW_QUADS * (place >> book.size + 3)
    sums = long_product(area.weights, at, book.side, area.room, row, (book.side + w.RUN - 1) // w.RUN, 1, 2)
    return word(sums + (1 << c.DCT_BITS + 1 + book.size) >> c.DCT_BITS + 2 + book.size)


@gpu_helper
def _set_target(area: Area, search: Search, book: Book, block: Block, state: State, slopes: tl.tuple) -> Tile:
    """Fill the room's TARGET, with each frequency's weight above it. Returns the energy outside the band."""
    count, bits, lost = book.side * book.side, book.size + 3, tl.zeros((WIDTH,), tl.int64)
    for first in range(0, count, WIDTH):
        place = first + tl.arange(0, WIDTH)
        down, across = place >> bits, place & book.side - 1
        y, x = c.UNIT * block.row + down, c.UNIT * block.column + across
        source = fetch(search.source + sample_place(area.plane, y, x), place < count)
        details = guide_details(area, state.means, y, x, place < count)
        rest = source - state.means.own - guided(state.coupling, slopes[0], slopes[1], details[0], details[1])
        tl.store(halves(area.room, r.BLOCK) + c.AREA_SIDE * down + across, within(rest, c.CONTEXT_LIMIT).to(tl.int16))
    tl.debug_barrier()
    for first in range(0, count, WIDTH):
        place = first + tl.arange(0, WIDTH)
        turned = c.AREA_SIDE * (place & book.side - 1) + (place >> bits)
        tl.store(halves(area.room, r.HALF_DONE) + turned, _transformed(area, book, r.BLOCK, place).to(tl.int16))
    tl.debug_barrier()
    for first in range(0, count, WIDTH):
        place = first + tl.arange(0, WIDTH)
        down, across = place & book.side - 1, place >> bits
        weight = fetch(
            area.weights + book.weightings + area.plane.emphasis * count + (down << bits) + across, place < count
        )
        spectrum, in_band = _transformed(area, book, r.HALF_DONE, place), (down < book.band) & (across < book.band)
        tl.store(area.room + r.TARGET + down * book.band + across, weight << 16 | spectrum & 0xFFFF, mask=in_band)
        lost += squared(tl.where(in_band, 0, rounded(spectrum * weight, c.WEIGHTING_BITS)))
    tl.debug_barrier()
    energy = zero(tl.int64)
    if book.band < book.side:
        energy = tl.sum(lost)
    return energy


@gpu_helper
def _residuals(area: Area, book: Book, mode: Tile, frequency: Tile, context: Tile) -> Tile:
    target = tl.load(area.room + r.TARGET + frequency)
    errors = word((target << 16 >> 16) - predicted(area, book, mode, frequency, context))
    return rounded(errors * (target >> 16), c.WEIGHTING_BITS)


@gpu_helper
def _choose_slope(
    area: Area, search: Search, book: Book, guide: Tile, fit: Tile, left: Tile, probe: Tile, is_mild: Tile
) -> tuple[Tile, Tile, Tile]:
    """A slope's symbol, its cost, and the residual that it leaves. `probe` is what a change of _PROBE adds to that."""
    symbol = tl.arange(0, SYMBOLS)
    lengths = odds.lengths_of(area, odds.logits_of(area, book, c.SLOPE_HEAD + guide, 0, symbol))
    energy, cross, own = tl.sum(squared(left)), tl.sum(left.to(tl.int64) * probe), tl.sum(squared(probe))
    changes, side_costs = odds.slope_of(area, fit, symbol) - fit, cost_of(search, lengths)
    energies = energy + (changes * (2 * _PROBE * cross + changes * own) >> 2 * efforts.PROBE_BITS)
    energies = in_cost_units(area, book, clamped(4 * energies, 0, efforts.ENERGY_LIMIT))
    _, best = least_key(rough_cost(area, search, energies, book.coefficients >> 2) + side_costs, symbol)
    best = tl.where(is_mild, best, 0)
    moved = left + ((odds.slope_of(area, fit, best) - fit) * probe >> efforts.PROBE_BITS)
    return best, tl.sum(tl.where(symbol == best, side_costs, 0)), within(moved, _MOST_WORD)


@gpu_helper
def choose_slopes(
    area: Area, search: Search, book: Book, block: Block, state: State, mode: Tile, context: Tile
) -> tuple[Slopes, Tile, Tile]:
    """The slopes; their cost with the error outside the band; and the energy that `mode` leaves under them.

    Chroma takes a turn at the fitted slopes and one to probe each. The last turn leaves the context and the TARGET.
    """
    guides, count, frequency = area.plane.number, book.band * book.band, tl.arange(0, FREQUENCIES)
    first_symbol, second_symbol, cost = zero(), zero(), zero()
    left = tl.zeros_like(frequency)
    first_probe = tl.zeros_like(frequency)
    second_probe = tl.zeros_like(frequency)
    residual = tl.zeros_like(frequency)
    first, second, lost, last = state.first_fit, state.second_fit, zero(tl.int64), guides + (guides > 0)
    for turn in range(last + 1):
        first, second = state.first_fit + _PROBE * (turn == 1), state.second_fit + _PROBE * (turn == 2)
        if (turn == last) & (guides > 0):
            is_mild = tl.sum(squared(left)) <= efforts.HARSH_ENERGY
            for guide in range(guides):
                fit, probe = (
                    tl.where(guide > 0, state.second_fit, state.first_fit),
                    tl.where(guide > 0, second_probe, first_probe),
                )
                symbol, own_cost, left = _choose_slope(area, search, book, guide, fit, left, probe, is_mild)
                first_symbol, second_symbol = tl.where(guide > 0, first_symbol, symbol), symbol * guide
                cost += own_cost
            first, second = (
                odds.slope_of(area, state.first_fit, first_symbol),
                odds.slope_of(area, state.second_fit, second_symbol),
            )
        tl.store(halves(area.room, context) + tl.arange(0, WIDTH), context_under(state, first, second).to(tl.int16))
        lost = _set_target(area, search, book, block, state, (first, second))
        residual = tl.where(frequency < count, _residuals(area, book, mode, frequency & count - 1, context), 0)
        left = tl.where(turn == 0, residual >> 1, left)
        first_probe = tl.where(turn == 1, (residual >> 1) - left, first_probe)
        second_probe = tl.where(turn == 2, (residual >> 1) - left, second_probe)
        tl.debug_barrier()
    energies = in_cost_units(area, book, tl.join(lost, tl.sum(squared(residual))))
    lost, energy = tl.split(energies)
    return Slopes(first_symbol, second_symbol, first, second), cost + lost, energy


@gpu_helper
def set_residuals(area: Area, book: Book, slots: Tile, context: Tile) -> None:
    """For the room's MODES: their RESIDUALS, and the raw ENERGIES of those."""
    count, item = book.band * book.band, tl.arange(0, _EACH * _MODES_AT_ONCE * _NEIGHBOURS)
    for first_slot in range(0, slots, _MODES_AT_ONCE):
        slot = first_slot + item // _NEIGHBOURS % _MODES_AT_ONCE
        mode, energies = fetch(area.room + r.MODES + slot, slot < slots), tl.zeros(item.shape, tl.int64)
        for first in range(0, count, _EACH * _NEIGHBOURS):
            frequency = first + item % _NEIGHBOURS + item // (_NEIGHBOURS * _MODES_AT_ONCE) * _NEIGHBOURS
            residual = _residuals(area, book, mode, frequency, context)
            tl.store(halves(area.room, r.RESIDUALS) + slot * count + frequency, residual.to(tl.int16))
            energies += squared(residual)
        totals = tl.sum(tl.sum(tl.reshape(energies, (_EACH, _MODES_AT_ONCE, _NEIGHBOURS)), 0), 1)
        tl.store(longs(area.room, r.ENERGIES) + first_slot + tl.arange(0, _MODES_AT_ONCE), totals)
    tl.debug_barrier()


@gpu_helper
def divided(item: Tile, count: Tile) -> Tile:
    """item // count, for an item under 8192 and a count of whole runs."""
    return (item // w.RUN * ((1 << 16) // (count // w.RUN) + 1)) >> 16


@gpu_helper
def set_coefficients(area: Area, book: Book, order: Tile, slots: Tile, count: Tile) -> None:
    """The first `count` COEFFICIENTS and ADJUSTMENTS of each of the slots that the room lists at `order`."""
    runs = book.band * book.band // w.RUN
    inverse = ((scales.STEP // 4 * book.side).to(tl.int64) << efforts.STEP_INVERSE_BITS) // area.step
    for first in range(0, slots * count, _ITEMS):
        wanted = first + tl.arange(0, _ITEMS)
        item = tl.minimum(wanted, slots * count - 1)
        place = divided(item, count)
        slot, k = tl.load(area.room + order + place), item - place * count
        mode = tl.load(area.room + r.MODES + slot)
        at, residual = (
            book.analysis_bases + mode * 2 * runs * book.coefficients + k,
            r.RESIDUALS // w.QUAD + 2 * runs * slot,
        )
        adjustments = odds.adjustments_of(area, book, mode, k)
        sums = long_product(area.weights, at, book.coefficients, area.room, residual, runs, 4, 2)
        coefficients = rounded(
            sums.to(tl.int64) * inverse.to(tl.int32), efforts.STEP_INVERSE_BITS + tables.ANALYSIS_BITS
        )
        tl.store(area.room + r.COEFFICIENTS + item, coefficients.to(tl.int32), mask=wanted == item)
        tl.store(area.room + r.ADJUSTMENTS + item, adjustments, mask=wanted == item)
    tl.debug_barrier()
