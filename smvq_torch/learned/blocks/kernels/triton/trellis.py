"""Stage 4 of the search: Viterbi's algorithm. A thread has one finalist, with its eight paths in registers."""

import triton.language as tl

from smvq_torch._runtime.triton.jit import Tile, gpu_helper
from smvq_torch.learned import scales, trellis
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts
from smvq_torch.learned.blocks.kernels.triton import entropy_model
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton.analysis import TritonSearch, divided, least_key
from smvq_torch.learned.blocks.kernels.triton.mode_pruning import FINALISTS, KEPT
from smvq_torch.learned.blocks.kernels.triton.planes import Superblock
from smvq_torch.learned.blocks.kernels.triton.scratch import longs
from smvq_torch.learned.blocks.kernels.triton.threads import QUAD, WIDTH, quad_at, quads_at, store_quads
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets
from smvq_torch.learned.kernels.triton.memory import load, store


def _packed_ways(way: int) -> tl.constexpr:
    """Pack one way into each state into four bits of one number: the state before, and above it the level's parity."""
    sources = trellis.ENTERED_FROM[:, way]
    return tl.constexpr(sum(int(before + 8 * parity) << 4 * state for state, (before, parity) in enumerate(sources)))


_FIRST_WAYS, _SECOND_WAYS = _packed_ways(0), _packed_ways(1)
_STAY = tl.constexpr(sum(state << 4 * state for state in range(trellis.STATES)))  # the ways after the last coefficient
_THREADS = tl.constexpr(r.MOST_FINALISTS)
_STATES = tl.constexpr(trellis.STATES)
_OPTIONS = tl.constexpr(r.OPTION_COUNT)
_STRIDE = tl.constexpr(r.STRIDE)
_ITEMS = tl.constexpr(256)  # coefficients whose options are priced at once
_TRACED = tl.constexpr(16)  # coefficients whose ways are fetched at once


@gpu_helper
def option_of(search: TritonSearch, bucket: Tile, magnitude: Tile, odd: Tile, parity: Tile) -> tuple[Tile, Tile, Tile]:
    """Return whichever of the two levels around a magnitude has this parity, with its point and its λR."""
    lower = (magnitude + scales.HALF_STEP * odd) >> scales.COEFFICIENT_BITS
    level = lower + ((lower ^ parity) & 1)
    both = search.levels + 2 * ((2 * bucket + odd) * c.LEVELS + level)
    return level, load(both), load(both + 1)


@gpu_helper
def finalist_at(superblock: Superblock, codebook: CodebookOffsets, index: Tile, k: Tile) -> tuple[Tile, Tile, Tile]:
    """Return a finalist's mode, and its coefficients k with their buckets."""
    place = index // c.GAINS
    scratch = superblock.scratch
    slot = load(scratch + KEPT + place)
    mode = load(scratch + r.MODES + slot)
    at = place * codebook.coefficients + k
    stored = load(entropy_model.stored_places(superblock, codebook, mode, index % c.GAINS) + k)
    places = stored + load(scratch + r.ADJUSTMENTS + at)
    coefficients = load(scratch + r.COEFFICIENTS + at)
    buckets, _ = entropy_model.buckets_of(places, k)
    return mode, coefficients, buckets


@gpu_helper
def _set_options(superblock: Superblock, search: TritonSearch, codebook: CodebookOffsets, finalists: Tile) -> None:
    """Fill the scratch's OPTIONS with the costs of each coefficient's four options, for each finalist."""
    for first in range(0, finalists * codebook.coefficients, _ITEMS):
        wanted = first + tl.arange(0, _ITEMS)
        item = tl.minimum(wanted, finalists * codebook.coefficients - 1)
        number = divided(item, codebook.coefficients)
        k = item - number * codebook.coefficients
        index = load(superblock.scratch + FINALISTS + number)
        _, coefficients, buckets = finalist_at(superblock, codebook, index, k)
        magnitudes = tl.minimum(tl.abs(coefficients), efforts.MAGNITUDE_LIMIT)
        options = ()
        for option in tl.static_range(_OPTIONS):
            options += (option_of(search, buckets, magnitudes, option >> 1, option & 1),)
        costs = ()
        for option in tl.static_range(_OPTIONS):
            error = magnitudes - options[option][1]  # less its point
            costs += (error * error + options[option][2],)  # plus its λR
        address = superblock.scratch + r.FINALIST_WORDS * number + _OPTIONS * k
        store_quads(address, costs, mask=wanted == item, FIRST=r.OPTIONS)
    tl.debug_barrier()


@gpu_helper
def _entering(paths: tl.tuple, costs: tl.tuple, WAYS: tl.constexpr, FIRST: tl.constexpr = 0) -> tuple[Tile, ...]:
    """Return the cost of entering each state by one of its ways. The coefficient's options start at `costs[FIRST]`.

    WAYS gives the state before, whose lowest bit is the quantiser, and the parity. Those two pick the option. They are
    left unnamed, since a name would turn them into tensors.
    """
    later = ()
    for state in tl.static_range(_STATES):
        later += (
            paths[WAYS >> 4 * state & 7] + costs[FIRST + 2 * (WAYS >> 4 * state & 1) + (WAYS >> 4 * state + 3 & 1)],
        )
    return later


@gpu_helper
def _set_paths(superblock: Superblock, finalists: Tile, longest: Tile) -> None:
    """Fill the scratch's PATHS with each state's least cost before each coefficient, and after the last."""
    number = tl.arange(0, WIDTH)
    address = superblock.scratch + r.FINALIST_WORDS * tl.minimum(number, finalists - 1)
    exists = number < finalists
    paths = (tl.zeros_like(number),)
    for _ in tl.static_range(1, _STATES):
        paths += (tl.full((WIDTH,), trellis.UNREACHED, tl.int32),)
    store_quads(address, paths, exists, r.PATHS)
    following = quads_at(address + r.OPTIONS, _STRIDE)
    for first in range(0, longest, _STRIDE):
        costs = following
        following = quads_at(address + r.OPTIONS + _OPTIONS * (first + _STRIDE), _STRIDE)
        for k in tl.static_range(_STRIDE):
            by_first = _entering(paths, costs, _FIRST_WAYS, _OPTIONS * k)
            by_second = _entering(paths, costs, _SECOND_WAYS, _OPTIONS * k)
            least = ()
            for state in tl.static_range(_STATES):
                least += (tl.minimum(by_first[state], by_second[state]),)
            paths = least
            store_quads(address + _STATES * first, paths, exists, r.PATHS + _STATES * (k + 1))
    tl.debug_barrier()


@gpu_helper
def _paths_before(superblock: Superblock, finalist: Tile, k: Tile) -> tuple[Tile, ...]:
    return quads_at(superblock.scratch + r.PATHS + r.FINALIST_WORDS * finalist + _STATES * k, _STATES // QUAD)


@gpu_helper
def best_finalist(
    superblock: Superblock, search: TritonSearch, codebook: CodebookOffsets, finalists: Tile
) -> tuple[Tile, Tile, Tile]:
    """Run the trellis forwards. Returns the least cost, the finalist that has it, and that one's last state."""
    number = tl.minimum(tl.arange(0, _THREADS), finalists - 1)
    _set_options(superblock, search, codebook, finalists)
    index = load(superblock.scratch + FINALISTS + number)
    length = load(superblock.scratch + r.LENGTHS + index)
    others = load(longs(superblock.scratch, r.OTHER_COSTS) + index)
    _set_paths(superblock, finalists, tl.max(length))
    paths = _paths_before(superblock, number, length)
    least = paths[0]
    last = tl.zeros_like(number)
    for state in tl.static_range(1, _STATES):
        last = tl.where(paths[state] < least, state, last)
        least = tl.minimum(paths[state], least)
    cost, best = least_key(least + others, _STATES * number + last)
    return cost, best // _STATES, best % _STATES


@gpu_helper
def trace(superblock: Superblock, finalist: Tile, state: Tile, length: Tile) -> Tile:
    """Return the option of each coefficient on a finalist's best path. Thread k finds the best ways of the k-th."""
    k = tl.arange(0, WIDTH)
    sent = tl.where(k < length, k, 0)
    paths = _paths_before(superblock, finalist, sent)
    costs = quad_at(superblock.scratch + r.FINALIST_WORDS * finalist + _OPTIONS * sent, r.OPTIONS)
    first = _entering(paths, costs, _FIRST_WAYS)
    second = _entering(paths, costs, _SECOND_WAYS)
    ways = tl.full((WIDTH,), _FIRST_WAYS, tl.uint32)
    for target in tl.static_range(_STATES):
        change = tl.full((), (_FIRST_WAYS ^ _SECOND_WAYS) & (15 << 4 * target), tl.uint32)
        ways ^= tl.where(second[target] < first[target], change, 0)
    ways = tl.where(k < length, ways, _STAY).to(tl.int32)
    store(superblock.scratch + r.WAYS + k, ways)
    tl.debug_barrier()

    # Every thread follows the whole path backwards, and keeps the state after its own coefficient, as a shift.
    shift = 4 * state
    own_shift = tl.zeros_like(k)
    runs = tl.cdiv(length, _TRACED)
    following = quads_at(superblock.scratch + r.WAYS + _TRACED * tl.maximum(runs - 1, 0), _TRACED // QUAD)
    for back in range(runs):
        start = _TRACED * (runs - 1 - back)
        found = following
        following = quads_at(superblock.scratch + r.WAYS + tl.maximum(start - _TRACED, 0), _TRACED // QUAD)
        for place in tl.static_range(_TRACED - 1, -1, -1):
            own_shift = tl.where(k - start == place, shift, own_shift)
            shift = 4 * (found[place] >> shift & 7)
    way = ways >> own_shift
    return 2 * (way & 1) + (way >> 3 & 1)
