"""The encoder's view of a block: its spectrum, its modes' residuals and coefficients, and the choice of alphas."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch._runtime.triton.jit import Tile, gpu_helper, zero
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts, tables
from smvq_torch.learned.blocks.kernels.triton import entropy_model, products
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton.planes import Superblock, sample_place
from smvq_torch.learned.blocks.kernels.triton.products import long_product, rows_at
from smvq_torch.learned.blocks.kernels.triton.reconstruction import ROW_WORDS, predicted, word
from smvq_torch.learned.blocks.kernels.triton.scratch import halves, longs
from smvq_torch.learned.blocks.kernels.triton.state import (
    Block,
    TritonState,
    cfl_prediction,
    context_under,
    reference_details,
)
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH, team_sums, threads
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets, log2
from smvq_torch.learned.kernels.triton.arithmetic import clamped, rounded, within
from smvq_torch.learned.kernels.triton.memory import load, store

SYMBOLS = tl.constexpr(c.ALPHABET)
FREQUENCIES = tl.constexpr(c.MAX_FREQUENCIES)
_TEAM = tl.constexpr(products.GROUP)  # so many threads share a vector, and read one group of rows at a time
PIECE = tl.constexpr(min(c.BANDS) ** 2)  # a team's frequencies
_PIECE_BITS = tl.constexpr(PIECE.value.bit_length() - 1)
_RUN = tl.constexpr(products.RUN)
_MOST_WORD = tl.constexpr(c.WORD_MAX)
_PROBE = tl.constexpr(1 << efforts.PROBE_BITS)


class TritonSearch(NamedTuple):
    """An `Effort`, and what else the encoder reads."""

    reach: Any
    margin: Any
    kept: Any
    gains: Any
    finalists: Any
    whole: Any
    rate_weight: Any
    levels: Any  # int32 (tables, LEVELS, 2): each level's point and its λR
    estimates: Any
    source: Any  # of the superblock's plane


class Alphas(NamedTuple):
    first_symbol: Any
    second_symbol: Any
    first: Any
    second: Any


@gpu_helper
def cost_of(search: TritonSearch, length: Tile) -> Tile:
    return length * search.rate_weight >> scales.LOG_BITS


@gpu_helper
def rough_cost(superblock: Superblock, search: TritonSearch, energy: Tile, count: Tile) -> Tile:
    """Return what `count` Gaussian coefficients cost, if they share an energy."""
    noise = (count * search.rate_weight * efforts.NOISE_SHARE >> efforts.SHARE_BITS) + 1
    bits = log2(superblock.weights, tl.maximum(energy, noise)) - log2(superblock.weights, noise)
    return tl.minimum(energy, noise) + ((count * search.rate_weight).to(tl.int64) * bits >> scales.LOG_BITS + 1)


@gpu_helper
def in_cost_units(superblock: Superblock, codebook: CodebookOffsets, energy: Tile) -> Tile:
    """Convert the energy of a spectrum to squared coefficient units."""
    scale = scales.STEP // c.SPECTRUM_SCALE * codebook.side
    return energy * (scale * scale) // (superblock.step * superblock.step)


@gpu_helper
def squared(value: Tile) -> Tile:
    return value.to(tl.int64) * value


@gpu_helper
def least_key(costs: Tile, places: Tile) -> tuple[Tile, Tile]:
    """Return the least of some costs, and the first place that has it."""
    key = tl.min(costs.to(tl.int64) << efforts.INDEX_BITS | places)
    return key >> efforts.INDEX_BITS, key.to(tl.int32) & (1 << efforts.INDEX_BITS) - 1


@gpu_helper
def _transformed(superblock: Superblock, codebook: CodebookOffsets, rows: Tile, place: Tile) -> Tile:
    """Do a pass of the DCT over the scratch's rows at `rows`. Returns frequency `place % side` of `place // side`."""
    runs = tl.cdiv(codebook.side, products.RUN)
    vector = superblock.scratch + rows + ROW_WORDS * (place >> (codebook.size + c.UNIT_BITS))
    basis = rows_at(superblock.weights + codebook.dct, place & (codebook.side - 1), 2 * runs)
    sums = long_product(basis, vector, runs, RUNS=1, PARTS=2)
    half = 1 << (c.FORWARD_DCT_SHIFT - 1 + codebook.size)
    return word((sums + half) >> (c.FORWARD_DCT_SHIFT + codebook.size))


@gpu_helper
def _set_target(
    superblock: Superblock,
    search: TritonSearch,
    codebook: CodebookOffsets,
    block: Block,
    state: TritonState,
    alphas: tl.tuple,
) -> Tile:
    """Fill the scratch's TARGET, and return the weighted energy outside the band.

    A word of TARGET has a frequency of the band in its low half, and that frequency's weight in its high half.
    """
    count = codebook.side * codebook.side
    bits = codebook.size + c.UNIT_BITS
    lost = tl.zeros((WIDTH,), tl.int64)
    for first in range(0, count, WIDTH):
        place = first + tl.arange(0, WIDTH)
        down = place >> bits
        across = place & codebook.side - 1
        y, x = c.UNIT * block.row + down, c.UNIT * block.column + across
        source = load(search.source + sample_place(superblock.plane, y, x), place < count)
        details = reference_details(superblock, state.means, y, x, place < count)
        rest = source - state.means.own - cfl_prediction(state.coupling, alphas[0], alphas[1], details[0], details[1])
        addresses = halves(superblock.scratch, r.BLOCK) + c.SUPERBLOCK_SIDE * down + across
        store(addresses, within(rest, c.CONTEXT_LIMIT))
    tl.debug_barrier()
    for first in range(0, count, WIDTH):
        place = first + tl.arange(0, WIDTH)
        turned = c.SUPERBLOCK_SIDE * (place & codebook.side - 1) + (place >> bits)
        addresses = halves(superblock.scratch, r.HALF_DONE) + turned
        store(addresses, _transformed(superblock, codebook, r.BLOCK, place))
    tl.debug_barrier()
    for first in range(0, count, WIDTH):
        place = first + tl.arange(0, WIDTH)
        down = place & codebook.side - 1
        across = place >> bits
        weights = superblock.weights + codebook.weightings + superblock.plane.weighting * count
        weight = load(weights + (down << bits) + across, place < count)
        spectrum = _transformed(superblock, codebook, r.HALF_DONE, place)
        in_band = (down < codebook.band) & (across < codebook.band)
        addresses = superblock.scratch + r.TARGET + down * codebook.band + across
        store(addresses, weight << 16 | (spectrum & 0xFFFF), mask=in_band)
        lost += squared(tl.where(in_band, 0, rounded(spectrum * weight, c.WEIGHTING_BITS)))
    tl.debug_barrier()
    energy = zero(tl.int64)
    if codebook.band < codebook.side:
        energy = tl.sum(lost)
    return energy


@gpu_helper
def _target_at(superblock: Superblock, codebook: CodebookOffsets, frequency: Tile) -> tuple[Tile, Tile]:
    """Load the words of TARGET at these frequencies, and the shifts of their predictions."""
    target = load(superblock.scratch + r.TARGET + frequency)
    shift = load(superblock.weights + codebook.prediction_shifts + frequency)
    return target, shift


@gpu_helper
def _residuals(
    superblock: Superblock, codebook: CodebookOffsets, mode: Tile, frequency: Tile, found: tl.tuple, context: Tile
) -> Tile:
    """Return the target less these modes' predictions, weighted. `found` is `_target_at` these frequencies."""
    target, shift = found
    spectrum = target << 16 >> 16
    errors = word(spectrum - predicted(superblock, codebook, mode, frequency, shift, context))
    weight = target >> 16
    return rounded(errors * weight, c.WEIGHTING_BITS)


@gpu_helper
def _choose_alpha(
    superblock: Superblock,
    search: TritonSearch,
    codebook: CodebookOffsets,
    reference: Tile,
    fit: Tile,
    left: Tile,
    probe: Tile,
    is_mild: Tile,
) -> tuple[Tile, Tile, Tile]:
    """Choose an alpha. Returns its symbol, the cost of sending that, and the residual that it leaves.

    `left` is the residual so far, and `probe` is what a change of _PROBE in the alpha adds to it.
    """
    symbol = tl.arange(0, SYMBOLS)
    logits = entropy_model.logits_of(superblock, codebook, c.CFL_HEAD + reference, mode=0, symbol=symbol)
    lengths = entropy_model.lengths_of(superblock, logits)
    # The energy that each symbol would leave is a parabola in its alpha's change.
    energy = tl.sum(squared(left))
    cross = tl.sum(left.to(tl.int64) * probe)
    norm = tl.sum(squared(probe))
    changes = entropy_model.alpha_of(superblock, fit, symbol) - fit
    side_costs = cost_of(search, lengths)
    energies = energy + (changes * (2 * _PROBE * cross + changes * norm) >> 2 * efforts.PROBE_BITS)
    energies = in_cost_units(superblock, codebook, clamped(4 * energies, 0, efforts.ENERGY_LIMIT))
    rough = rough_cost(superblock, search, energies, codebook.coefficients >> efforts.ROUGH_COUNT_SHIFT)
    _, best = least_key(rough + side_costs, symbol)
    best = tl.where(is_mild, best, c.NO_CFL)
    change = entropy_model.alpha_of(superblock, fit, best) - fit
    moved = left + (change * probe >> efforts.PROBE_BITS)
    return best, tl.sum(tl.where(symbol == best, side_costs, 0)), within(moved, _MOST_WORD)


@gpu_helper
def choose_alphas(
    superblock: Superblock,
    search: TritonSearch,
    codebook: CodebookOffsets,
    block: Block,
    state: TritonState,
    mode: Tile,
    context: Tile,
) -> tuple[Alphas, Tile, Tile]:
    """Choose a block's alphas, and leave its context and the scratch's TARGET under them.

    Returns the alphas, their cost plus the error outside the band, and the energy that `mode` leaves. Luma takes one
    turn. Chroma takes one at the fitted alphas, one to probe each alpha, and a last one at the chosen alphas.
    """
    references = superblock.plane.number
    count = codebook.band * codebook.band
    frequency = tl.arange(0, FREQUENCIES)
    first_symbol, second_symbol, cost = zero(), zero(), zero()
    left = tl.zeros_like(frequency)
    first_probe = tl.zeros_like(frequency)
    second_probe = tl.zeros_like(frequency)
    residual = tl.zeros_like(frequency)
    first = state.first_fit
    second = state.second_fit
    lost = zero(tl.int64)
    last = references + (references > 0)
    for turn in range(last + 1):
        first = state.first_fit + _PROBE * (turn == 1)
        second = state.second_fit + _PROBE * (turn == 2)
        if (turn == last) & (references > 0):
            is_mild = tl.sum(squared(left)) <= efforts.HARSH_ENERGY
            for reference in range(references):
                fit = tl.where(reference > 0, state.second_fit, state.first_fit)
                probe = tl.where(reference > 0, second_probe, first_probe)
                symbol, own_cost, left = _choose_alpha(
                    superblock, search, codebook, reference, fit, left, probe, is_mild
                )
                first_symbol = tl.where(reference > 0, first_symbol, symbol)
                second_symbol = symbol * reference  # it is 0 until the second reference's turn
                cost += own_cost
            first = entropy_model.alpha_of(superblock, state.first_fit, first_symbol)
            second = entropy_model.alpha_of(superblock, state.second_fit, second_symbol)
        addresses = halves(superblock.scratch, context) + tl.arange(0, WIDTH)
        store(addresses, context_under(state, first, second))
        lost = _set_target(superblock, search, codebook, block, state, (first, second))
        wrapped = frequency & (count - 1)
        found = _target_at(superblock, codebook, wrapped)
        residual = tl.where(frequency < count, _residuals(superblock, codebook, mode, wrapped, found, context), 0)
        left = tl.where(turn == 0, residual >> 1, left)
        first_probe = tl.where(turn == 1, (residual >> 1) - left, first_probe)
        second_probe = tl.where(turn == 2, (residual >> 1) - left, second_probe)
        tl.debug_barrier()
    energies = in_cost_units(superblock, codebook, tl.join(lost, tl.sum(squared(residual))))
    lost, energy = tl.split(energies)
    return Alphas(first_symbol, second_symbol, first, second), cost + lost, energy


@gpu_helper
def set_residuals(superblock: Superblock, codebook: CodebookOffsets, slots: Tile, context: Tile) -> None:
    """Fill the scratch's RESIDUALS for each of its MODES, and PIECE_ENERGIES with the raw energy of each piece."""
    piece_bits = 2 * codebook.band_bits - _PIECE_BITS
    thread = threads()
    in_piece = _TEAM * tl.arange(0, PIECE // _TEAM)[:, None] + (thread % _TEAM)[None, :]
    frequency = PIECE * (thread // _TEAM & (1 << piece_bits) - 1)[None, :] + in_piece
    found = _target_at(superblock, codebook, frequency)
    modes = superblock.scratch + r.MODES
    following = load(modes + tl.minimum(thread // _TEAM >> piece_bits, slots - 1))
    for first in range(0, slots << piece_bits, WIDTH // _TEAM):
        piece = first + thread // _TEAM
        mode = following
        following = load(modes + tl.minimum(piece + WIDTH // _TEAM >> piece_bits, slots - 1))
        residual = _residuals(superblock, codebook, mode[None, :], frequency, found, context)
        store(halves(superblock.scratch, r.RESIDUALS) + PIECE * piece[None, :] + in_piece, residual)
        energy = team_sums(tl.sum(squared(residual), 0), _TEAM)
        store(longs(superblock.scratch, r.PIECE_ENERGIES) + piece, energy, mask=thread % _TEAM == 0)
    tl.debug_barrier()


@gpu_helper
def energies_of(superblock: Superblock, codebook: CodebookOffsets, slot: Tile, mask: Tile) -> Tile:
    """Return the energies of these slots' residuals, in squared coefficient units."""
    pieces = codebook.band * codebook.band // PIECE
    parts = ()
    for piece in tl.static_range(FREQUENCIES // PIECE):
        address = longs(superblock.scratch, r.PIECE_ENERGIES) + pieces * slot + piece
        parts += (load(address, mask=mask & (piece < pieces)),)
    return in_cost_units(superblock, codebook, parts[0] + parts[1] + parts[2] + parts[3])


@gpu_helper
def divided(item: Tile, count: Tile) -> Tile:
    """Return item // count, through a product, for an item under 8192 and a count of whole runs."""
    runs = item // products.RUN
    inverse = (1 << 16) // (count // products.RUN) + 1
    return runs * inverse >> 16


@gpu_helper
def _listed(superblock: Superblock, order: Tile, item: Tile, slots: Tile, count: Tile) -> tuple[Tile, Tile]:
    """Return the slot that an item belongs to, and its mode. Items beyond the list belong to its last slot."""
    slot = load(superblock.scratch + order + tl.minimum(divided(item, count), slots - 1))
    return slot, load(superblock.scratch + r.MODES + slot)


@gpu_helper
def set_coefficients(superblock: Superblock, codebook: CodebookOffsets, order: Tile, slots: Tile, count: Tile) -> None:
    """Fill the first `count` COEFFICIENTS and ADJUSTMENTS of each of the slots that the scratch lists at `order`.

    A team of threads takes a run of them.
    """
    frequencies = codebook.band * codebook.band
    thread = threads()
    inverse = (
        (scales.STEP // c.SPECTRUM_SCALE * codebook.side).to(tl.int64) << efforts.STEP_INVERSE_BITS
    ) // superblock.step
    in_run = _TEAM * tl.arange(0, _RUN // _TEAM)[:, None] + (thread % _TEAM)[None, :]
    slot, mode = _listed(superblock, order, thread // _TEAM * _RUN, slots, count)
    for first in range(0, slots * count, _RUN * WIDTH // _TEAM):
        wanted = first + _RUN * (thread // _TEAM)
        runs = frequencies // _RUN
        start = tl.minimum(wanted, slots * count - _RUN)
        k = (start - divided(start, count) * count)[None, :] + in_run
        spreads = entropy_model.fetch_spreads(superblock, codebook, mode[None, :], k)
        bases = superblock.weights + codebook.analysis_bases
        rows = rows_at(bases, mode[None, :] * codebook.coefficients + k, 2 * runs)
        residual = superblock.scratch + r.RESIDUALS + (frequencies >> 1) * slot
        slot, mode = _listed(superblock, order, wanted + _RUN * WIDTH // _TEAM, slots, count)
        sums = long_product(rows, residual, runs, RUNS=4, PARTS=2)
        adjustments = entropy_model.adjustments_of(spreads)
        scaled = sums.to(tl.int64) * inverse.to(tl.int32)
        coefficients = rounded(scaled, efforts.STEP_INVERSE_BITS + tables.ANALYSIS_BITS)
        at = superblock.scratch + start[None, :] + in_run
        is_wanted = (wanted == start)[None, :]
        store(at + r.COEFFICIENTS, coefficients.to(tl.int32), mask=is_wanted)
        store(at + r.ADJUSTMENTS, adjustments, mask=is_wanted)
    tl.debug_barrier()
