"""The encoder's walk through a superblock.

It searches each block, keeps it or splits it, and lists the code's steps.
"""

import triton.language as tl

from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel, zero
from smvq_torch.entropy import fixed_point
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts, tables
from smvq_torch.learned.blocks.kernels.triton import analysis, entropy_model, mode_pruning, trellis
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.analysis import SYMBOLS, Alphas, TritonSearch, cost_of
from smvq_torch.learned.blocks.kernels.triton.batch_layout import Arrays
from smvq_torch.learned.blocks.kernels.triton.entropy_model import (
    FIRST_CFL_TURN,
    GROUP_TURN,
    MEMBER_TURN,
    SECOND_CFL_TURN,
)
from smvq_torch.learned.blocks.kernels.triton.planes import (
    Superblock,
    is_sent,
    largest_size,
    open_superblock,
    row_of,
    samples_of,
    unit_offsets,
)
from smvq_torch.learned.blocks.kernels.triton.reconstruction import TritonChoice, reconstruct, scaled_values
from smvq_torch.learned.blocks.kernels.triton.scratch import halves, longs
from smvq_torch.learned.blocks.kernels.triton.state import Block, Means, find_state, split_frequency
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH, team_maxima
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets, codebook_at, log2
from smvq_torch.learned.kernels.triton.memory import load, store

# A step is an int64 with the four uint16 of `paired_rans.STEP_FIELDS`.
SUPERBLOCK_STEPS = c.SUPERBLOCK_SIDE**2 + 128  # room for a superblock's levels, and for its blocks' other symbols
_BITS = tl.constexpr(fixed_point.PROBABILITY_BITS)
_TOTAL = tl.constexpr(fixed_point.TOTAL)
_BLOCK_STEPS = tl.constexpr(r.MOST_BLOCK_STEPS)
_CERTAIN = tl.constexpr(fixed_point.TOTAL << 48)  # the second half of a lone symbol's step
_TURNS = tl.constexpr(8)  # room for a block's symbols
_KEPT_NUMBERS = tl.constexpr(11)  # so many go from `_search_block` to `_accept`, through the scratch's NUMBERS
_LENGTHS = tl.constexpr(c.BUCKETS * tables.COST_BINS)  # after the estimates comes the code length of each frequency
# `settings` has the numbers that `TritonSearch` starts with, and then SPLIT_PENALTY_BITS.
SETTINGS = TritonSearch._fields.index("levels")
_SETTINGS = tl.constexpr(SETTINGS)


@gpu_helper
def _interval(start: Tile, frequency: Tile) -> Tile:
    return start.to(tl.int64) + (frequency.to(tl.int64) << 16)


@gpu_helper
def _lone(start: Tile, frequency: Tile) -> Tile:
    return (_interval(start, frequency).to(tl.uint64) | _CERTAIN).to(tl.int64)


@gpu_helper
def _list_symbols(
    superblock: Superblock, codebook: CodebookOffsets, mode: Tile, gain: Tile, alphas: Alphas, steps: Pointer
) -> None:
    """Store the steps of a block's group, its place in the group, its gain and its alphas."""
    turn = tl.arange(0, _TURNS)[:, None]
    symbol = tl.arange(0, SYMBOLS)[None, :]
    group = mode // c.ALPHABET
    group_head = c.MODE_HEAD + turn - MEMBER_TURN + 2 * group  # of its members, or of its gains
    cfl_head = c.CFL_HEAD + (turn == SECOND_CFL_TURN)
    head = tl.where(turn == GROUP_TURN, c.GROUP_HEAD, tl.where(turn < FIRST_CFL_TURN, group_head, cfl_head))
    sent = tl.where(turn == MEMBER_TURN, mode % c.ALPHABET, gain)
    sent = tl.where(turn == GROUP_TURN, group, sent)
    sent = tl.where(turn == SECOND_CFL_TURN, alphas.second_symbol, sent)
    sent = tl.where(turn == FIRST_CFL_TURN, alphas.first_symbol, sent)
    logits = entropy_model.logits_of(superblock, codebook, head, mode, symbol)
    starts, ends = entropy_model.intervals_of(logits, symbol)
    addresses = steps + turn + 0 * symbol  # a turn has one address, where only the symbol that is sent is stored
    is_stored = (symbol == sent) & (turn < c.FIRST_SYMBOLS + superblock.plane.number)
    store(addresses, _lone(starts, ends - starts), mask=is_stored)


@gpu_helper
def _list_levels(
    superblock: Superblock,
    search: TritonSearch,
    codebook: CodebookOffsets,
    index: Tile,
    length: Tile,
    option: Tile,
    kept: Tile,
    steps: Pointer,
) -> Tile:
    """Fill SCALED from a finalist's options, and list their steps. Returns the count of those."""
    weights = superblock.weights
    k = tl.arange(0, WIDTH)
    place = tl.minimum(k, codebook.coefficients - 1)
    mode, coefficients, buckets = trellis.finalist_at(superblock, codebook, index, place)
    magnitudes = tl.minimum(tl.abs(coefficients), efforts.MAGNITUDE_LIMIT)
    odd = option >> 1 & 1
    level, point, _ = trellis.option_of(search, buckets, magnitudes, odd, option & 1)
    values = tl.where(coefficients < 0, -point, point)
    token = load(weights + w.TOKEN_OF + level, mask=k < length)
    scaled = scaled_values(superblock, codebook, mode, values, k, k < length)
    store(halves(superblock.scratch, r.SCALED + kept) + k, scaled)

    symbol = tl.maximum(2 * token - (coefficients >= 0), 0)
    interval = load(weights + w.INTERVALS + w.SYMBOLS * (2 * buckets + odd) + symbol)
    spare_bits = _BITS - load(weights + w.RAW_BITS + token)
    extra = level - load(weights + w.TOKEN_BASES + token)
    # Each level stores half a step. A pair's step of raw bits, if it has one, moves the later steps on.
    has_bits = team_maxima(token, 2) >= c.FIRST_RAW_TOKEN
    counted = (has_bits & (k & 1 == 1)).to(tl.int32)
    at = steps.to(tl.pointer_type(tl.int32)) + k + 2 * (tl.cumsum(counted, 0) - counted)
    store(at, (interval >> _BITS) | ((interval & (_TOTAL - 1)) << 16), mask=k < length)
    store(at + 2, (extra << spare_bits) | (1 << (spare_bits + 16)), mask=has_bits)
    return (length >> 1) + tl.sum(counted)


@gpu_helper
def _search_block(
    superblock: Superblock, search: TritonSearch, codebook: CodebookOffsets, block: Block, frequency: Tile
) -> tuple[Tile, Tile]:
    """Returns a block's cost and its gain. All that `_accept` needs stays in the scratch that its size keeps."""
    scratch = superblock.scratch
    kept = r.KEPT_WORDS * codebook.size
    outputs = c.ALPHABET * c.MODE_HEAD + 2 * codebook.modes
    state = find_state(superblock, codebook, block, outputs, AT_ONCE=2 * WIDTH)
    shortest, likeliest = mode_pruning.price_modes(superblock, codebook)
    context = r.CONTEXT + kept
    alphas, cost, energy = analysis.choose_alphas(superblock, search, codebook, block, state, likeliest, context)
    slots = mode_pruning.close_slots(superblock, search, codebook, shortest, energy, context)
    finalists, least, mode = mode_pruning.keep_finalists(superblock, search, codebook, slots)
    gain, length = zero(), zero()
    steps = longs(scratch, r.STEPS + kept)
    count = c.FIRST_SYMBOLS + superblock.plane.number
    if finalists > 0:
        coded, finalist, last = trellis.best_finalist(superblock, search, codebook, finalists)
        if coded < least:
            index = load(scratch + mode_pruning.FINALISTS + finalist)
            least = coded
            gain = index % c.GAINS
            length = load(scratch + r.LENGTHS + index)
            slot = load(scratch + mode_pruning.KEPT + index // c.GAINS)
            mode = load(scratch + r.MODES + slot)
            options = trellis.trace(superblock, finalist, last, length)
            count += _list_levels(superblock, search, codebook, index, length, options, kept, steps + count)
    _list_symbols(superblock, codebook, mode, gain, alphas, steps)
    means = state.means
    numbers = (
        mode,
        gain,
        length,
        alphas.first,
        alphas.second,
        state.coupling,
        means.own,
        means.first,
        means.second,
        count,
        frequency,
    )
    for place in tl.static_range(_KEPT_NUMBERS):
        store(scratch + r.NUMBERS + kept + place, numbers[place])
    tl.debug_barrier()
    return cost + least, gain


@gpu_helper
def _accept(superblock: Superblock, size: Tile, unit: Tile, steps: Pointer, count: Tile) -> Tile:
    """Reconstruct the block that a size has kept, and list its steps from `count` on. Returns the new count."""
    codebook = codebook_at(superblock.weights, superblock.plane.number, size)
    down, across = unit_offsets(unit)
    kept = r.KEPT_WORDS * size
    numbers = ()
    for place in tl.static_range(_KEPT_NUMBERS):
        numbers += (load(superblock.scratch + r.NUMBERS + kept + place),)
    mode, gain, length, first, second, coupling, mean, first_mean, second_mean, own_count, frequency = numbers
    store(steps + count, _lone(frequency, _TOTAL - frequency), mask=size > 0)
    count = count + (size > 0)
    step = tl.arange(0, _BLOCK_STEPS)
    listed = load(longs(superblock.scratch, r.STEPS + kept) + step, mask=step < own_count)
    store(steps + count + step, listed, mask=step < own_count)
    choice = TritonChoice(mode, gain, length, first, second, coupling, Means(mean, first_mean, second_mean))
    block = Block(unit, superblock.row + down, superblock.column + across)
    reconstruct(superblock, codebook, block, choice, kept, residual=superblock.samples, with_residual=0)
    return count + own_count


@gpu_helper
def _length_of(superblock: Superblock, frequency: Tile) -> Tile:
    return (_BITS << scales.LOG_BITS) - log2(superblock.weights, frequency)


@gpu_helper
def _search_superblock(
    superblock: Superblock, search: TritonSearch, split_penalties: Pointer, needed: Tile, steps: Pointer
) -> Tile:
    """Walk the tree depth first, and return the count of steps.

    A block that is being split waits with its cost whole, its cost split so far, and its first step. If its quarters
    turn out dearer, it is *restored*: the next turn only accepts it. The middle block has size 1, and the top block 2.
    """
    unit, count, middle_start = zero(), zero(), zero()
    size = largest_size(unit)
    is_restored = unit < 0  # False, as a tensor
    cost = zero(tl.int64)
    middle_whole = zero(tl.int64)
    middle_split = zero(tl.int64)
    top_whole = zero(tl.int64)
    top_split = zero(tl.int64)
    while unit < c.UNITS_IN_SUPERBLOCK:
        is_split = unit < 0
        has_symbols = is_sent(needed, unit, size)
        cost = tl.where(is_restored, cost, 0)
        if has_symbols & ~is_restored:
            codebook = codebook_at(superblock.weights, superblock.plane.number, size)
            down, across = unit_offsets(unit)
            frequency = zero() + 1  # the smallest block sends no split, so any frequency will do
            block = Block(unit, superblock.row + down, superblock.column + across)
            if size > 0:
                frequency = split_frequency(superblock, codebook, block)
            cost, gain = _search_block(superblock, search, codebook, block, frequency)
            if size > 0:
                cost += cost_of(search, _length_of(superblock, _TOTAL - frequency))
                flag_cost = cost_of(search, _length_of(superblock, frequency))
                split = flag_cost + load(split_penalties + size) * search.rate_weight
                is_cheap = (gain == 0) & (cost < search.whole * search.rate_weight)
                is_split = ~is_cheap & (cost > split + efforts.LEAST_SPLIT_BITS * search.rate_weight)
                store(steps + count, _lone(zero(), frequency), mask=is_split)
                top_whole = tl.where(size == 2, cost, top_whole)
                top_split = tl.where(size == 2, split, top_split)
                middle_whole = cost
                middle_split = split.to(tl.int64)
                middle_start = count
        if is_split:
            size = size - 1
            count = count + 1
        else:
            if has_symbols:
                count = _accept(superblock, size, unit, steps, count)
            later = unit + (1 << 2 * size)
            is_restored = unit < 0
            is_decided = size == 1  # whether a middle block's cost is final
            if size == 0:
                middle_split += cost
                is_restored = middle_split >= middle_whole
                cost = tl.minimum(middle_split, middle_whole)
                is_decided = ~is_restored & (later & 3 == 0)
            size = tl.where(is_restored, 1, largest_size(later))
            unit = tl.where(is_restored, unit & ~3, later)
            count = tl.where(is_restored, middle_start, count)
            if is_decided:
                top_split += cost
                is_restored = top_split >= top_whole
                size = tl.where(is_restored, 2, size)
                unit = tl.where(is_restored, 0, unit)
                count = tl.where(is_restored, 0, count)
    return count


@gpu_kernel
def search_wave(
    wave: Count,
    rows: Pointer,
    arrays: Arrays,
    weights: Pointer,
    scratches: Pointer,
    scratch_lines: Count,
    settings: Pointer,
    levels: Pointer,
    estimates: Pointer,
    sources: Pointer,
    row_steps: Pointer,
    steps: Pointer,
    totals: Pointer,
) -> None:
    """Encode one wave, with a program for each row of superblocks.

    A row's steps start at its place in `row_steps`. Its `totals` are their count and their code length so far.
    """
    program = tl.program_id(0)
    row = row_of(rows, program)
    if (wave >= row.start) & (wave < row.end):
        scratch = scratches + program.to(tl.int64) * scratch_lines * r.LINE
        count = load(totals + 2 * program, mask=wave > row.start)
        length = load(totals + 2 * program + 1, mask=wave > row.start)
        superblock, needed = open_superblock(weights, scratch, arrays, row.plane, row.row, wave - row.start)
        numbers = ()
        for place in tl.static_range(_SETTINGS):
            numbers += (load(settings + place),)
        search = TritonSearch(*numbers, levels, estimates, samples_of(sources, superblock.plane))
        own_steps = steps + load(row_steps + program) + count
        split_penalties = settings + _SETTINGS + c.SIZES * (superblock.plane.number > 0)
        own_count = _search_superblock(superblock, search, split_penalties, needed, own_steps)
        lengths = tl.zeros((WIDTH,), tl.int32)
        for first in range(0, 2 * own_count, WIDTH):
            half = first + tl.arange(0, WIDTH)
            addresses = own_steps.to(tl.pointer_type(tl.uint16)) + 2 * half + 1
            frequency = load(addresses, mask=half < 2 * own_count, other=_TOTAL)
            lengths += load(estimates + _LENGTHS + frequency)
        store(totals + 2 * program, count + own_count)
        store(totals + 2 * program + 1, length + tl.sum(lengths))
