"""The first three stages of the search, as in the numba version. They leave the finalists in the scratch's ORDERS."""

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper, zero
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts, tables
from smvq_torch.learned.blocks.kernels.triton import analysis, entropy_model, products
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton.analysis import (
    SYMBOLS,
    TritonSearch,
    cost_of,
    least_key,
    rough_cost,
    squared,
)
from smvq_torch.learned.blocks.kernels.triton.planes import Superblock
from smvq_torch.learned.blocks.kernels.triton.scratch import longs
from smvq_torch.learned.blocks.kernels.triton.threads import (
    QUAD,
    WIDTH,
    quads_at,
    stacked,
    team_maxima,
    team_sums,
    threads,
)
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets, bit_length
from smvq_torch.learned.kernels.triton.arithmetic import clamped
from smvq_torch.learned.kernels.triton.memory import load, store

NONE = tl.constexpr(1 << 50)  # the cost of a candidate that is left out
KEPT = tl.constexpr(r.ORDERS + c.MAX_MODES)
FINALISTS = tl.constexpr(r.ORDERS + 2 * c.MAX_MODES)
_MODES = tl.constexpr(c.MAX_MODES)
_CANDIDATES = tl.constexpr(r.SLOTS_AT_ONCE)
_RUN = tl.constexpr(products.RUN)
_NO_MODE = tl.constexpr(1 << 30)  # a key above every mode's
_HALF_BITS = tl.constexpr(16)
_TEAM = WIDTH // _CANDIDATES  # the threads that share a candidate
_EACH = _RUN // _TEAM  # and the coefficients or the rivals that each takes at once


@gpu_helper
def price_modes(superblock: Superblock, codebook: CodebookOffsets) -> tuple[Tile, Tile]:
    """Fill MODE_LENGTHS. Returns the least of them, and its mode."""
    group = tl.arange(0, SYMBOLS)[:, None]
    symbol = tl.arange(0, SYMBOLS)[None, :]
    mode = c.ALPHABET * group + symbol
    clamped_group = tl.minimum(group, codebook.modes // c.ALPHABET - 1)
    group_head = c.GROUP_HEAD + 0 * group  # the same head, in every group's row
    of_groups = entropy_model.logits_of(superblock, codebook, group_head, mode=0, symbol=symbol)
    of_modes = entropy_model.logits_of(superblock, codebook, c.MODE_HEAD + 2 * clamped_group, mode=0, symbol=symbol)
    of_group = tl.sum(tl.where(symbol == group, entropy_model.lengths_of(superblock, of_groups), 0), 1, keep_dims=True)
    lengths = of_group + entropy_model.lengths_of(superblock, of_modes)
    store(superblock.scratch + r.MODE_LENGTHS + mode, lengths)
    key = tl.min(tl.min(tl.where(mode < codebook.modes, lengths * _MODES + mode, _NO_MODE), 1))
    return key // _MODES, key % _MODES


@gpu_helper
def _numbers() -> Tile:
    """Return the numbers of all modes or slots, two in each thread."""
    return stacked((threads(), WIDTH + threads()))


@gpu_helper
def _list(superblock: Superblock, wanted: Tile, place: Tile, few: Tile, place_of_few: Tile) -> Tile:
    """List the numbers that are wanted in the scratch, and return their count.

    The list goes to `place_of_few` if it has at most `few` numbers, and else to `place`.
    """
    counted = tl.sum(wanted.to(tl.int32) << _HALF_BITS * tl.arange(0, 2)[:, None], 0)  # both halves in one number
    sums = tl.cumsum(counted, 0)
    total = tl.sum(counted)
    first = total % (1 << _HALF_BITS)
    count = total % (1 << _HALF_BITS) + (total >> _HALF_BITS)
    ends = stacked((sums % (1 << _HALF_BITS), first + (sums >> _HALF_BITS)))
    start = superblock.scratch + tl.where(count <= few, place_of_few, place)
    store(start + ends - 1, _numbers(), mask=wanted)
    tl.debug_barrier()
    return count


@gpu_helper
def close_slots(
    superblock: Superblock,
    search: TritonSearch,
    codebook: CodebookOffsets,
    shortest: Tile,
    first_energy: Tile,
    context: Tile,
) -> Tile:
    """Stage 1: list the slots that come close, and return their count.

    If they are no more than the effort keeps, the list goes straight to KEPT.
    """
    number = _numbers()
    count = codebook.coefficients >> efforts.ROUGH_COUNT_SHIFT
    scratch = superblock.scratch
    all_lengths = load(scratch + r.MODE_LENGTHS + number)
    affordable = (rough_cost(superblock, search, first_energy, count) << scales.LOG_BITS) // search.rate_weight
    longest = shortest + tl.minimum(affordable, search.reach << scales.LOG_BITS).to(tl.int32)
    is_likely = (all_lengths <= longest) & (number < codebook.modes)
    slots = _list(superblock, is_likely, r.MODES, few=0, place_of_few=r.MODES)
    analysis.set_residuals(superblock, codebook, slots, context)
    modes = load(scratch + r.MODES + tl.minimum(number, slots - 1))
    energies = analysis.energies_of(superblock, codebook, number, number < slots)
    lengths = load(scratch + r.MODE_LENGTHS + modes)
    costs = tl.where(number < slots, rough_cost(superblock, search, energies, count) + cost_of(search, lengths), NONE)
    least = tl.min(tl.min(costs, 0))
    store(longs(scratch, r.ENERGIES) + number, energies)
    most = least + (least * search.margin >> efforts.SHARE_BITS) + efforts.MARGIN_BITS * search.rate_weight
    return _list(superblock, costs <= most, r.ORDERS, few=search.kept, place_of_few=KEPT)


@gpu_helper
def _price_gains(
    superblock: Superblock, search: TritonSearch, codebook: CodebookOffsets, kept: Tile
) -> tuple[Tile, Tile]:
    """Fill SIDE_COSTS for the kept slots. Returns the least cost of sending no coefficients, and its mode."""
    scratch = superblock.scratch
    gain = tl.arange(0, SYMBOLS)[None, :]
    least = tl.full((), NONE, tl.int64)
    best = zero()
    for first in range(0, kept, WIDTH // SYMBOLS):
        place = first + tl.arange(0, WIDTH // SYMBOLS)[:, None]
        slot = load(scratch + KEPT + place, place < kept)
        mode = load(scratch + r.MODES + slot)
        energy = load(longs(scratch, r.ENERGIES) + slot)
        logits = entropy_model.logits_of(superblock, codebook, c.GAIN_HEAD + 2 * (mode // c.ALPHABET), mode, gain)
        lengths = load(scratch + r.MODE_LENGTHS + mode) + entropy_model.lengths_of(superblock, logits)
        costs = cost_of(search, lengths)
        store(scratch + r.SIDE_COSTS + c.GAINS * place + gain, costs)
        cost, winner = least_key(tl.where((place < kept) & (gain == 0), energy + costs, NONE), place)
        best = tl.where(cost < least, winner, best)
        least = tl.minimum(cost, least)
    best_slot = load(scratch + KEPT + best)
    return least, load(scratch + r.MODES + best_slot)


@gpu_helper
def _run_at(address: Pointer, places: Pointer, first: Tile) -> tuple[Tile, Tile, Tile]:
    """Load a thread's share of a run of coefficients, of their adjustments and of their stored places."""
    coefficients = stacked(quads_at(address + first + r.COEFFICIENTS, _EACH // QUAD))
    adjustments = stacked(quads_at(address + first + r.ADJUSTMENTS, _EACH // QUAD))
    return coefficients, adjustments, stacked(quads_at(places + first, _EACH // QUAD))


@gpu_helper
def _estimate(
    superblock: Superblock,
    search: TritonSearch,
    codebook: CodebookOffsets,
    place: Tile,
    mode: Tile,
    gain: Tile,
    count: Tile,
) -> tuple[Tile, ...]:
    """Estimate the cost of each candidate's first `count` coefficients from a table, without the trellis.

    Returns how many are sent, the estimate, and three energies: of those that are sent, of all, and of what lies beyond
    MAGNITUDE_LIMIT. What is fetched for one run is not used until the next, so no load is waited for.
    """
    share = _EACH * (threads() % _TEAM)
    length = tl.zeros_like(place)
    estimate = tl.zeros_like(place)
    address = superblock.scratch + count * place + share
    places = entropy_model.stored_places(superblock, codebook, mode, gain) + share
    sent = tl.zeros((WIDTH,), tl.int64)
    total = tl.zeros((WIDTH,), tl.int64)
    beyond = tl.zeros((WIDTH,), tl.int64)
    estimates = tl.zeros((_EACH, WIDTH), tl.int32)
    following = _run_at(address, places, count - _RUN)
    for back in range(_RUN, count + 1, _RUN):  # from the end, so that each coefficient knows whether it is sent
        coefficients, adjustments, stored = following
        following = _run_at(address, places, tl.maximum(count - back - _RUN, 0))
        k = (count - back + share)[None, :] + tl.arange(0, _EACH)[:, None]
        magnitudes = tl.abs(coefficients)
        buckets, lengths = entropy_model.buckets_of(stored + adjustments, k)
        length = tl.maximum(length, team_maxima(tl.max(lengths, 0), _TEAM))
        coarse = (magnitudes >> tables.COARSE_BIN_SHIFT) + tables.COARSE_BIN_OFFSET
        bins = tl.minimum(tl.minimum(magnitudes >> tables.FINE_BIN_SHIFT, coarse), tables.COST_BINS - 1)
        is_sent = k < length[None, :]
        total += tl.sum(squared(magnitudes), 0)
        sent += tl.sum(squared(tl.where(is_sent, magnitudes, 0)), 0)
        beyond += tl.sum(squared(tl.maximum(magnitudes - efforts.MAGNITUDE_LIMIT, 0)), 0)
        estimate += tl.sum(estimates, 0)
        estimates = load(search.estimates + (tables.COST_BINS * buckets + bins), mask=is_sent)
    sent = team_sums(sent, _TEAM)
    total = team_sums(total, _TEAM)
    beyond = team_sums(beyond, _TEAM)
    estimate = team_sums(estimate + tl.sum(estimates, 0), _TEAM)
    return length, estimate, sent, total, beyond


@gpu_helper
def _guessed_gain(codebook: CodebookOffsets, energy: Tile) -> Tile:
    octave = bit_length(tl.maximum(energy // efforts.FIRST_GAIN_ENERGY, 1))
    extra = clamped(octave - efforts.STEEP_OCTAVE, 0, codebook.size + (codebook.size > 0))
    return clamped(octave + extra, efforts.LEAST_GUESS, c.GAINS - 1)


@gpu_helper
def _price(
    superblock: Superblock,
    search: TritonSearch,
    codebook: CodebookOffsets,
    is_last: Tile,
    first_slot: Tile,
    slots: Tile,
    count: Tile,
) -> None:
    """Fill KEYS for some listed slots: at a guessed gain if `is_last` is 0 (stage 2), and at several if 1 (stage 3)."""
    scratch = superblock.scratch
    spread = search.gains * is_last
    gains = 2 * spread + 1  # that each slot is priced at
    leads = threads() % _TEAM == 0
    for first in range(0, slots * gains, _CANDIDATES):
        wanted = first + threads() // _TEAM
        candidate = tl.minimum(wanted, slots * gains - 1)
        place = analysis.divided(_RUN * candidate, _RUN * gains)
        slot = load(scratch + r.ORDERS + _MODES * is_last + first_slot + place)
        mode = load(scratch + r.MODES + slot)
        energy = load(longs(scratch, r.ENERGIES) + slot)
        guess = _guessed_gain(codebook, energy)
        offered = guess + candidate - place * gains - spread
        gain = clamped(offered, 1, c.GAINS - 1)
        is_coded = energy >= efforts.LEAST_CODED_ENERGY
        length, estimate, sent, total, beyond = _estimate(superblock, search, codebook, place, mode, gain, count)
        if is_last == 0:
            rest = tl.maximum(energy - sent, 0)
            rest = tl.where(length > count - efforts.FEW_UNSENT, rough_cost(superblock, search, rest, count), rest)
            coded = tl.minimum(energy, efforts.CODED_BITS * search.rate_weight + estimate + rest)
            cost = tl.where(is_coded, coded, energy) + cost_of(search, load(scratch + r.MODE_LENGTHS + mode))
            index = slot
        else:
            index = c.GAINS * place + gain
            is_valid = is_coded & (gain == offered) & (wanted == candidate)
            lost = tl.where(codebook.coefficients < codebook.band * codebook.band, tl.maximum(energy - total, 0), 0)
            others = total - sent + lost + beyond + load(scratch + r.SIDE_COSTS + index)
            store(scratch + r.LENGTHS + index, length, mask=is_valid & leads)
            store(longs(scratch, r.OTHER_COSTS) + index, others, mask=is_valid & leads)
            cost = tl.where(is_valid, estimate + others, NONE)
        key = tl.where(wanted == candidate, cost, NONE) << efforts.INDEX_BITS | index
        store(longs(scratch, r.KEYS) + first_slot + wanted, key, mask=leads)
    tl.debug_barrier()


@gpu_helper
def _keep_best(superblock: Superblock, candidates: Tile, most: Tile, order: Tile) -> Tile:
    """List the indices of the least KEYS at this place of the scratch, in order. Returns their count."""
    keys = longs(superblock.scratch, r.KEYS)
    thread = threads()
    valid = tl.zeros((WIDTH,), tl.int32)
    rivals = keys + _TEAM * tl.arange(0, _EACH)[:, None] + (thread % _TEAM)[None, :]
    for first in range(0, candidates, _CANDIDATES):
        key = load(keys + first + thread // _TEAM)
        ahead = tl.zeros((_EACH, WIDTH), tl.int32)
        for first_rival in range(0, candidates, _RUN):
            ahead += (load(rivals + first_rival) < key[None, :]).to(tl.int32)
        rank = team_sums(tl.sum(ahead, 0), _TEAM)
        index = key.to(tl.int32) & (1 << efforts.INDEX_BITS) - 1
        is_valid = (key < NONE << efforts.INDEX_BITS) & (thread % _TEAM == 0)
        store(superblock.scratch + order + rank, index, mask=is_valid & (rank < most))
        valid += is_valid.to(tl.int32)
    count = tl.minimum(tl.sum(valid), most)
    tl.debug_barrier()
    return count


@gpu_helper
def keep_finalists(
    superblock: Superblock, search: TritonSearch, codebook: CodebookOffsets, slots: Tile
) -> tuple[Tile, Tile, Tile]:
    """Stages 2 and 3: narrow the close slots down to the finalists.

    Returns the finalists' count, and the least cost of sending no coefficients with its mode.
    """
    uncoded_cost = tl.full((), NONE, tl.int64)
    uncoded_mode = zero()
    for is_last in range((slots <= search.kept).to(tl.int32), 2):  # stage 2 is left out if all slots are kept
        count = tl.maximum(codebook.coefficients // 32 * 16, 16)  # as `efforts.first_coefficients`
        order = r.ORDERS + _MODES * is_last
        if is_last > 0:
            count = codebook.coefficients
            uncoded_cost, uncoded_mode = _price_gains(superblock, search, codebook, slots)
        for first in range(0, slots, _CANDIDATES):
            at_once = tl.minimum(slots - first, _CANDIDATES)
            analysis.set_coefficients(superblock, codebook, order + first, at_once, count)
            _price(superblock, search, codebook, is_last, first, at_once, count)
        most = tl.where(is_last > 0, search.finalists, search.kept)
        candidates = slots * (2 * search.gains * is_last + 1)
        slots = _keep_best(superblock, candidates, most, order + _MODES)
    return slots, uncoded_cost, uncoded_mode
