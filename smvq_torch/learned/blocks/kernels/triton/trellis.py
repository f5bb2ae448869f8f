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

_THREADS, _ITEMS, _STATES = map(tl.constexpr, (r.MOST_FINALISTS, 256, trellis.STATES))
_OPTIONS, _STRIDE = tl.constexpr(r.OPTION_COUNT), tl.constexpr(r.STRIDE)
_TRACED = tl.constexpr(16)  # coefficients whose ways are fetched at once
# For each way into a state, four bits for each state: the state before, and above it the level's parity.
_FIRST_WAYS, _SECOND_WAYS = (
    tl.constexpr(sum(int(before + 8 * parity) << 4 * at for at, (before, parity) in enumerate(sources)))
    for sources in trellis.ENTERED_FROM.transpose(1, 0, 2)
)
_STAY = tl.constexpr(sum(state << 4 * state for state in range(trellis.STATES)))  # the ways after the last coefficient


@gpu_helper
def option_of(search: TritonSearch, bucket: Tile, magnitude: Tile, odd: Tile, parity: Tile) -> tuple[Tile, Tile, Tile]:
    """Of the two levels around a magnitude, the one with this parity; its point; and its λR."""
    lower = magnitude + scales.HALF_STEP * odd >> scales.COEFFICIENT_BITS
    level = lower + ((lower ^ parity) & 1)
    both = search.levels + 2 * ((2 * bucket + odd) * c.LEVELS + level)
    return level, tl.load(both), tl.load(both + 1)


@gpu_helper
def finalist_at(superblock: Superblock, codebook: CodebookOffsets, index: Tile, k: Tile) -> tuple[Tile, Tile, Tile]:
    """A finalist's mode, and its coefficients k with their buckets."""
    place = index // c.GAINS
    scratch = superblock.scratch
    mode = tl.load(scratch + r.MODES + tl.load(scratch + KEPT + place))
    at = place * codebook.coefficients + k
    places = tl.load(entropy_model.stored_places(superblock, codebook, mode, index % c.GAINS) + k) + tl.load(
        scratch + r.ADJUSTMENTS + at
    )
    return mode, tl.load(scratch + r.COEFFICIENTS + at), entropy_model.buckets_of(places, k)[0]


@gpu_helper
def _set_options(superblock: Superblock, search: TritonSearch, codebook: CodebookOffsets, finalists: Tile) -> None:
    """OPTIONS gets the costs of each coefficient's four."""
    for first in range(0, finalists * codebook.coefficients, _ITEMS):
        wanted = first + tl.arange(0, _ITEMS)
        item = tl.minimum(wanted, finalists * codebook.coefficients - 1)
        number = divided(item, codebook.coefficients)
        k = item - number * codebook.coefficients
        _, coefficients, buckets = finalist_at(
            superblock, codebook, tl.load(superblock.scratch + FINALISTS + number), k
        )
        magnitudes = tl.minimum(tl.abs(coefficients), efforts.MAGNITUDE_LIMIT)
        options = ()
        for option in tl.static_range(_OPTIONS):
            options += (option_of(search, buckets, magnitudes, option >> 1, option & 1),)
        costs = ()
        for option in tl.static_range(_OPTIONS):
            error = magnitudes - options[option][1]
            costs += (error * error + options[option][2],)
        store_quads(superblock.scratch + r.FINALIST_WORDS * number + _OPTIONS * k, costs, wanted == item, r.OPTIONS)
    tl.debug_barrier()


@gpu_helper
def _entering(paths: tl.tuple, costs: tl.tuple, WAYS: tl.constexpr, FIRST: tl.constexpr = 0) -> tuple[Tile, ...]:
    """The cost of entering each state by one of its ways. The coefficient's options start at `costs[FIRST]`."""
    later = ()
    for state in tl.static_range(_STATES):
        later += (
            paths[WAYS >> 4 * state & 7] + costs[FIRST + 2 * (WAYS >> 4 * state & 1) + (WAYS >> 4 * state + 3 & 1)],
        )
    return later


@gpu_helper
def _set_paths(superblock: Superblock, finalists: Tile, longest: Tile) -> None:
    """PATHS gets each state's least cost before each coefficient, and after the last."""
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
            ways = (
                _entering(paths, costs, _FIRST_WAYS, _OPTIONS * k),
                _entering(paths, costs, _SECOND_WAYS, _OPTIONS * k),
            )
            least = ()
            for state in tl.static_range(_STATES):
                least += (tl.minimum(ways[0][state], ways[1][state]),)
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
    """The least cost, the number of the finalist that has it, and that one's last state."""
    number = tl.minimum(tl.arange(0, _THREADS), finalists - 1)
    _set_options(superblock, search, codebook, finalists)
    index = tl.load(superblock.scratch + FINALISTS + number)
    length = tl.load(superblock.scratch + r.LENGTHS + index)
    others = tl.load(longs(superblock.scratch, r.OTHER_COSTS) + index)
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
    """The option of each coefficient on a finalist's best path. Each thread finds the best ways of its own one."""
    k = tl.arange(0, WIDTH)
    sent = tl.where(k < length, k, 0)
    paths = _paths_before(superblock, finalist, sent)
    costs = quad_at(superblock.scratch + r.FINALIST_WORDS * finalist + _OPTIONS * sent, r.OPTIONS)
    first, second = _entering(paths, costs, _FIRST_WAYS), _entering(paths, costs, _SECOND_WAYS)
    ways = tl.full((WIDTH,), _FIRST_WAYS, tl.uint32)
    for target in tl.static_range(_STATES):
        change = tl.full((), (_FIRST_WAYS ^ _SECOND_WAYS) & 15 << 4 * target, tl.uint32)
        ways ^= tl.where(second[target] < first[target], change, 0)
    ways = tl.where(k < length, ways, _STAY).to(tl.int32)
    tl.store(superblock.scratch + r.WAYS + k, ways)
    tl.debug_barrier()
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
