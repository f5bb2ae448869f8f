"""The encoder's search, with the stages of the numba version. Every candidate is priced, and then some are masked."""

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.bitstream.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts, tables
from smvq_torch.learned.blocks.kernels.torch import analysis, odds
from smvq_torch.learned.blocks.kernels.torch.analysis import Encoding
from smvq_torch.learned.blocks.kernels.torch.arithmetic import at, bit_length, first_least, log2, product
from smvq_torch.learned.blocks.kernels.torch.planes import Blocks, rows_of
from smvq_torch.learned.blocks.kernels.torch.state import State, find_state, split_frequency
from smvq_torch.learned.blocks.kernels.torch.synthesis import Choice, reconstruct, slopes_of
from smvq_torch.learned.blocks.kernels.torch.trellis import find_paths, trace
from smvq_torch.learned.blocks.kernels.torch.weights import Book
from smvq_torch.learned.scales import LOG_BITS

_NONE = 1 << 50  # the cost of a candidate that is left out


def _best(costs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places of each row's least costs, in order, and whether each is a candidate."""
    costs, places = costs.sort(stable=True)
    return places[:, :count], costs[:, :count] < _NONE


def _taken(rows: Tensor, places: Tensor) -> Tensor:
    """(n, m, ...) and (n, k) -> (n, k, ...)"""
    return rows[torch.arange(len(rows), device=rows.device)[:, None], places]


def _guessed_gains(book: Book, energies: Tensor) -> Tensor:
    octaves = bit_length(energies // efforts.FIRST_GAIN_ENERGY)
    extras = (octaves - efforts.STEEP_OCTAVE).clamp(0, book.size + (book.size > 0))
    return (octaves + extras).clamp(efforts.LEAST_GUESS, c.GAINS - 1)


def _estimates(encoding: Encoding, coefficients: Tensor, buckets: Tensor, length: Tensor) -> Tensor:
    magnitudes, places = coefficients.abs(), torch.arange(buckets.shape[-1], device=length.device)
    coarse = (magnitudes >> tables.COARSE_BIN_SHIFT) + tables.COARSE_BIN_OFFSET
    bins = torch.minimum(magnitudes >> tables.FINE_BIN_SHIFT, coarse).clamp_max(tables.COST_BINS - 1)
    return (encoding.estimates[buckets, bins] * (places < length[..., None])).sum(-1)


def _mode_lengths(book: Book, state: State) -> Tensor:
    groups = torch.arange(book.modes // c.ALPHABET, device=book.device).expand(len(state.step), -1)
    of_groups = odds.lengths_of(odds.logits_of(state, c.GROUP_HEAD))[:, : groups.shape[1], None]
    return (of_groups + odds.lengths_of(odds.group_logits(state, c.MODE_HEAD, groups))).flatten(1)


def _close_modes(encoding: Encoding, book: Book, lengths: Tensor, energies: Tensor) -> Tensor:
    """Stage 1: whether each mode is likely enough, and comes close by its residual's energy."""
    effort, rough = encoding.effort, encoding.rough_cost(energies, book.coefficients >> 2)
    shortest, likeliest = first_least(lengths)
    reach = ((at(rough, likeliest) << LOG_BITS) // encoding.rate_weight).clamp_max(effort.reach << LOG_BITS)
    costs = torch.where(lengths <= (shortest + reach)[:, None], rough + encoding.cost_of(lengths), _NONE)
    least = costs.amin(1, keepdim=True)
    return costs <= least + (least * effort.margin >> 8) + efforts.MARGIN_BITS * encoding.rate_weight


def _first_costs(encoding: Encoding, book: Book, state: State, modes: Tensor, found: tuple[Tensor, Tensor]) -> Tensor:
    """Stage 2: the cost of each of these modes, by its first coefficients at a guessed gain."""
    count, (energies, coefficients) = (
        efforts.first_coefficients(book.coefficients),
        (_taken(part, modes) for part in found),
    )
    places = book.places[modes, _guessed_gains(book, energies)] + odds.adjustments_of(book, state, modes)
    (buckets, length), coefficients = odds.buckets_of(places[..., :count]), coefficients[..., :count]
    rest = (energies - at(F.pad(coefficients.square().cumsum(2), (1, 0)), length)).clamp_min(0)
    rest = torch.where(length > count - 4, encoding.rough_cost(rest, count), rest)
    coded = efforts.CODED_BITS * encoding.rate_weight + _estimates(encoding, coefficients, buckets, length) + rest
    return torch.where(energies >= efforts.FIRST_GAIN_ENERGY // 2, torch.minimum(energies, coded), energies)


def _tails(book: Book, energies: Tensor, coefficients: Tensor) -> Tensor:
    """[..., k] is the error that is left however well the coefficients before k are sent."""
    tails = F.pad(coefficients.square().flip(2).cumsum(2).flip(2), (0, 1))
    lost = (energies - tails[..., 0]).clamp_min(0) * (book.coefficients < book.frequencies)
    return tails + (lost + (coefficients.abs() - efforts.MAGNITUDE_LIMIT).clamp_min(0).square().sum(2))[..., None]


def _search(encoding: Encoding, book: Book, state: State) -> tuple[Tensor, Choice, Tensor]:
    """Each block's cost, its choice and its levels."""
    effort, lengths = encoding.effort, _mode_lengths(book, state)
    slope_symbols, slope_cost = analysis.choose_slopes(encoding, book, state, first_least(lengths)[1])
    slopes = slopes_of(book, state.fits, slope_symbols)
    target, lost = analysis.target_of(encoding, book, state, slopes)
    sums = product(state.context.under(slopes), book.predictors.flatten(0, 1).T).unflatten(1, (book.modes, -1))
    residuals = analysis.residuals_of(book, state, target, sums)
    energies = analysis.in_cost_units(book, state, residuals.square().sum(2))
    found = energies, analysis.coefficients_of(book, state, residuals)

    close = _close_modes(encoding, book, lengths, energies)
    tried, is_tried = _best(~close * _NONE, int(close.sum(1).max()))
    costs = _first_costs(encoding, book, state, tried, found) + encoding.cost_of(_taken(lengths, tried))
    costs = costs * (close.sum(1, keepdim=True) > effort.kept)  # a few are kept in the order of their numbers
    best, is_kept = _best(torch.where(is_tried, costs, _NONE), effort.kept)
    modes = _taken(tried, best)

    # Stage 3. A candidate is a kept mode with a gain.
    energies, coefficients = (_taken(part, modes) for part in found)
    side_costs = encoding.cost_of(
        _taken(lengths, modes)[..., None] + odds.lengths_of(odds.gain_logits(book, state, modes))
    )
    uncoded_cost, uncoded = first_least(torch.where(is_kept, energies + side_costs[..., 0], _NONE))
    gains = _guessed_gains(book, energies)[..., None] + torch.arange(
        -effort.gains, effort.gains + 1, device=book.device
    )
    allowed = (gains > 0) & (gains < c.GAINS) & (is_kept & (energies >= efforts.FIRST_GAIN_ENERGY // 2))[..., None]
    gains = gains.clamp(1, c.GAINS - 1)
    places = book.places[modes[..., None], gains] + odds.adjustments_of(book, state, modes)[:, :, None]
    buckets, length = odds.buckets_of(places)
    others = _tails(book, energies, coefficients).gather(2, length) + side_costs.gather(2, gains)
    costs = _estimates(encoding, coefficients[:, :, None], buckets, length) + others
    finalists, is_final = _best(torch.where(allowed, costs, _NONE).flatten(1), effort.finalists)

    # Stage 4.
    buckets, length, others, final_gains = (
        _taken(part.flatten(1, 2), finalists) for part in (buckets, length, others, gains)
    )
    kept = finalists // gains.shape[2]
    paths = find_paths(
        encoding, _taken(coefficients, kept).flatten(0, 1), buckets.flatten(0, 1), (length * is_final).flatten()
    )
    cost, winner = first_least(torch.where(is_final, paths.cost.view_as(others) + others, _NONE))
    coded = cost < uncoded_cost
    path = rows_of(paths, torch.arange(len(winner), device=book.device) * finalists.shape[1] + winner)
    levels, values = trace(path._replace(length=path.length * coded))
    mode = at(modes, torch.where(coded, at(kept, winner), uncoded))
    choice = Choice(mode, at(final_gains, winner) * coded, slope_symbols, values)
    return slope_cost + lost + torch.minimum(cost, uncoded_cost), choice, levels


def search_blocks(encoding: Encoding, blocks: Blocks, size: int) -> Tensor:
    """Code each block whole, or as four if that costs less. Returns their costs."""
    plane, total, rate_weight = encoding.plane, torch.zeros_like(blocks.row), encoding.rate_weight
    sent = plane.sent_of(blocks, size)
    if not len(sent):
        return total
    blocks, book = rows_of(blocks, sent), plane.books[size]
    state = find_state(plane, blocks, size)
    cost, choice, levels = _search(encoding, book, state)
    whole = torch.ones_like(cost, dtype=torch.bool)
    if size:
        frequency = split_frequency(plane, blocks, size)
        flags = encoding.cost_of((PROBABILITY_BITS << LOG_BITS) - log2(torch.stack([TOTAL - frequency, frequency])))
        toll = int(efforts.SPLIT_TOLL_BITS[min(plane.number, 1), size]) * rate_weight
        cost, split_cost = cost + flags[0], flags[1] + toll
        is_cheap = (choice.gain == 0) & (cost < encoding.effort.whole * rate_weight)
        tried = ~is_cheap & (cost > split_cost + efforts.LEAST_SPLIT_BITS * rate_weight)
        for quarter in blocks.quarters(size):
            tried = tried & (split_cost < cost)
            if tried.any():
                split_cost[tried] += search_blocks(encoding, rows_of(quarter, tried), size - 1)
        whole = ~(tried & (split_cost < cost))
        cost = torch.where(whole, cost, split_cost)
    if whole.any():
        reconstruct(plane, book, rows_of(state, whole), rows_of(choice, whole))
        encoding.levels[..., : book.coefficients][rows_of(blocks, whole)] = levels[whole].short()
    total[sent] = cost
    return total
