"""Stage 4 of the search: Viterbi's algorithm. A thread has one finalist, with its eight paths in registers."""

import triton.language as tl

from smvq_torch.learned import scales, trellis
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts
from smvq_torch.learned.blocks.kernels.triton import odds
from smvq_torch.learned.blocks.kernels.triton import room as r
from smvq_torch.learned.blocks.kernels.triton.analysis import Search, divided, least_key
from smvq_torch.learned.blocks.kernels.triton.planes import Area
from smvq_torch.learned.blocks.kernels.triton.room import longs
from smvq_torch.learned.blocks.kernels.triton.shortlist import FINALISTS, KEPT, NONE
from smvq_torch.learned.blocks.kernels.triton.weights import Book
from smvq_torch.learned.kernels.triton.arithmetic import fetch
from smvq_torch.runtime.triton.jit import Pointer, Tile, gpu_helper

_THREADS, _ITEMS, _STATES = map(tl.constexpr, (r.MOST_FINALISTS, 256, trellis.STATES))
_OPTIONS = tl.constexpr(4)  # of a coefficient: for each quantiser, the nearest even level and the nearest odd one
# For each way into a state, four bits for each state: the state before, and above it the level's parity.
_FIRST_WAYS, _SECOND_WAYS = (
    tl.constexpr(sum(int(before + 8 * parity) << 4 * at for at, (before, parity) in enumerate(own)))
    for own in trellis.ENTERED_FROM.transpose(1, 0, 2)
)


@gpu_helper
def option_of(search: Search, bucket: Tile, magnitude: Tile, odd: Tile, parity: Tile) -> tuple[Tile, Tile, Tile]:
    """Of the two levels around a magnitude, the one with this parity; its point; and its λR."""
    lower = magnitude + scales.HALF_STEP * odd >> scales.COEFFICIENT_BITS
    level = lower + ((lower ^ parity) & 1)
    both = tl.load(search.levels + (2 * bucket + odd) * c.LEVELS + level)
    return level, both.to(tl.int32), (both >> 32).to(tl.int32)


@gpu_helper
def finalist_at(area: Area, book: Book, index: Tile, k: Tile) -> tuple[Tile, Tile, Tile]:
    """A finalist's mode, and its coefficients k with their buckets."""
    place, room = index // c.GAINS, area.room
    mode, at = tl.load(room + r.MODES + tl.load(room + KEPT + place)), place * book.coefficients + k
    places = odds.stored_places(area, book, mode, index % c.GAINS, k) + tl.load(room + r.ADJUSTMENTS + at)
    return mode, tl.load(room + r.COEFFICIENTS + at), odds.buckets_of(places, k)[0]


@gpu_helper
def _set_options(area: Area, search: Search, book: Book, finalists: Tile) -> None:
    """OPTIONS gets the costs of each coefficient's four, as (coefficients, 4, finalists)."""
    for first in range(0, finalists * book.coefficients, _ITEMS):
        wanted = first + tl.arange(0, _ITEMS)
        item = tl.minimum(wanted, finalists * book.coefficients - 1)
        number = divided(item, book.coefficients)
        k = item - number * book.coefficients
        _, coefficients, buckets = finalist_at(area, book, tl.load(area.room + FINALISTS + number), k)
        magnitudes, options = tl.minimum(tl.abs(coefficients), efforts.MAGNITUDE_LIMIT), ()
        for option in tl.static_range(_OPTIONS):
            options += (option_of(search, buckets, magnitudes, option >> 1, option & 1),)
        for option in tl.static_range(_OPTIONS):
            error, at = magnitudes - options[option][1], (_OPTIONS * k + option) * finalists + number
            tl.store(area.room + r.OPTIONS + at, error * error + options[option][2], mask=wanted == item)
    tl.debug_barrier()


@gpu_helper
def _by_way(paths: tl.tuple, costs: tl.tuple, WAY: tl.constexpr) -> Tile:
    return paths[WAY & 7] + costs[2 * (WAY & 1) + (WAY >> 3)]


@gpu_helper
def _advance(paths: tl.tuple, costs: tl.tuple) -> tuple[tuple[Tile, ...], Tile]:
    """The paths after one coefficient, and a bit for each that came by its second way."""
    later, ways = (), tl.zeros_like(costs[0])
    for state in tl.static_range(_STATES):
        first = _by_way(paths, costs, _FIRST_WAYS >> 4 * state & 15)
        second = _by_way(paths, costs, _SECOND_WAYS >> 4 * state & 15)
        later += (tl.minimum(first, second),)
        ways |= tl.where(second < first, 1 << state, 0)
    return later, ways


@gpu_helper
def _pair_costs(options: Pointer, finalists: Tile, k: Tile, mask: Tile) -> tuple[Tile, ...]:
    costs = ()
    for option in tl.static_range(2 * _OPTIONS):
        costs += (fetch(options + (_OPTIONS * k + option) * finalists, mask),)
    return costs


@gpu_helper
def best_finalist(area: Area, search: Search, book: Book, finalists: Tile) -> tuple[Tile, Tile, Tile]:
    """The least cost, the number of the finalist that has it, and that one's last state. This fills WAYS."""
    _set_options(area, search, book, finalists)
    room, number = area.room, tl.arange(0, _THREADS)
    index = fetch(room + FINALISTS + number, number < finalists)
    length, options = fetch(room + r.LENGTHS + index, number < finalists), room + r.OPTIONS + number
    paths = (tl.zeros_like(number),)
    for _ in tl.static_range(1, _STATES):
        paths += (tl.full((_THREADS,), trellis.UNREACHED, tl.int32),)
    following = _pair_costs(options, finalists, 0, length > 0)
    for k in range(0, tl.max(length), 2):
        costs = following
        following = _pair_costs(options, finalists, k + 2, k + 2 < length)
        between, first_ways = _advance(paths, (costs[0], costs[1], costs[2], costs[3]))
        later, second_ways = _advance(between, (costs[4], costs[5], costs[6], costs[7]))
        tl.store(room + r.WAYS + _THREADS * (k >> 1) + number, first_ways << _STATES | second_ways)
        kept = ()
        for state in tl.static_range(_STATES):
            kept += (tl.where(k < length, later[state], paths[state]),)
        paths = kept
    least, last = paths[0], tl.zeros_like(number)
    for state in tl.static_range(1, _STATES):
        last, least = tl.where(paths[state] < least, state, last), tl.minimum(paths[state], least)
    costs = least + tl.load(longs(room, r.OTHER_COSTS) + index, mask=number < finalists, other=NONE)
    cost, best = least_key(costs, _STATES * number + last)
    tl.debug_barrier()
    return cost, best // _STATES, best % _STATES


@gpu_helper
def _back(state: Tile, ways: Tile) -> tuple[Tile, Tile]:
    """The state before, and the option that led on from it."""
    tables = tl.where(ways >> state & 1 == 1, tl.full((), _SECOND_WAYS, tl.uint32), tl.full((), _FIRST_WAYS, tl.uint32))
    entry = (tables >> (4 * state).to(tl.uint32)).to(tl.int32)
    return entry & 7, 2 * (entry & 1) + (entry >> 3 & 1)


@gpu_helper
def trace(area: Area, finalist: Tile, state: Tile, length: Tile) -> None:
    """TAKEN gets the two options of each pair on a finalist's best path."""
    column, pairs = area.room + r.WAYS + finalist, length >> 1
    following = fetch(column + _THREADS * (pairs - 1), pairs > 0)
    for back in range(pairs):
        pair, ways = pairs - 1 - back, following
        following = fetch(column + _THREADS * (pair - 1), pair > 0)
        state, second = _back(state, ways)
        state, first = _back(state, ways >> _STATES)
        tl.store(area.room + r.TAKEN + pair, first + _OPTIONS * second)
    tl.debug_barrier()
