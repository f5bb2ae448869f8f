"""The encoder's search, with the stages of the numba version. Every candidate is priced, and then some are masked."""

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts, tables
from smvq_torch.learned.blocks.kernels.torch import analysis, entropy_model
from smvq_torch.learned.blocks.kernels.torch.analysis import TorchEncoding
from smvq_torch.learned.blocks.kernels.torch.arithmetic import at, bit_length, first_least, log2, product
from smvq_torch.learned.blocks.kernels.torch.planes import BlockPlaces, rows_of
from smvq_torch.learned.blocks.kernels.torch.reconstruction import Choice, alphas_of, reconstruct
from smvq_torch.learned.blocks.kernels.torch.state import TorchState, find_state, split_frequency
from smvq_torch.learned.blocks.kernels.torch.trellis import find_paths, trace
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.scales import LOG_BITS

_NONE = 1 << 50  # the cost of a candidate that is left out


def _best(costs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places of each row's least costs, in order, and whether each is a candidate."""
    costs, places = costs.sort(stable=True)
    return places[:, :count], costs[:, :count] < _NONE


def _taken(rows: Tensor, places: Tensor) -> Tensor:
    """(n, m, ...) and (n, k) -> (n, k, ...)"""
    return rows[torch.arange(len(rows), device=rows.device)[:, None], places]


def _guessed_gains(codebook: TorchCodebook, energies: Tensor) -> Tensor:
    octaves = bit_length(energies // efforts.FIRST_GAIN_ENERGY)
    extras = (octaves - efforts.STEEP_OCTAVE).clamp(0, codebook.size + (codebook.size > 0))
    return (octaves + extras).clamp(efforts.LEAST_GUESS, c.GAINS - 1)


def _estimates(encoding: TorchEncoding, coefficients: Tensor, buckets: Tensor, length: Tensor) -> Tensor:
    magnitudes = coefficients.abs()
    places = torch.arange(buckets.shape[-1], device=length.device)
    coarse = (magnitudes >> tables.COARSE_BIN_SHIFT) + tables.COARSE_BIN_OFFSET
    bins = torch.minimum(magnitudes >> tables.FINE_BIN_SHIFT, coarse).clamp_max(tables.COST_BINS - 1)
    return (encoding.estimates[buckets, bins] * (places < length[..., None])).sum(-1)


def _mode_lengths(codebook: TorchCodebook, state: TorchState) -> Tensor:
    groups = torch.arange(codebook.modes // c.ALPHABET, device=codebook.device).expand(len(state.step), -1)
    of_groups = entropy_model.lengths_of(entropy_model.logits_of(state, c.GROUP_HEAD))[:, : groups.shape[1], None]
    return (of_groups + entropy_model.lengths_of(entropy_model.group_logits(state, c.MODE_HEAD, groups))).flatten(1)


def _close_modes(encoding: TorchEncoding, codebook: TorchCodebook, lengths: Tensor, energies: Tensor) -> Tensor:
    """Stage 1: whether each mode is likely enough, and comes close by its residual's energy."""
    effort = encoding.effort
    rough = encoding.rough_cost(energies, codebook.coefficients >> 2)
    shortest, likeliest = first_least(lengths)
    reach = ((at(rough, likeliest) << LOG_BITS) // encoding.rate_weight).clamp_max(effort.reach << LOG_BITS)
    costs = torch.where(lengths <= (shortest + reach)[:, None], rough + encoding.cost_of(lengths), _NONE)
    least = costs.amin(1, keepdim=True)
    return costs <= least + (least * effort.margin >> 8) + efforts.MARGIN_BITS * encoding.rate_weight


def _first_costs(
    encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState, modes: Tensor, found: tuple[Tensor, Tensor]
) -> Tensor:
    """Stage 2: the cost of each of these modes, by its first coefficients at a guessed gain."""
    count = efforts.first_coefficients(codebook.coefficients)
    (energies, coefficients) = (_taken(part, modes) for part in found)
    places = codebook.places[modes, _guessed_gains(codebook, energies)] + entropy_model.adjustments_of(
        codebook, state, modes
    )
    (buckets, length) = entropy_model.buckets_of(places[..., :count])
    coefficients = coefficients[..., :count]
    rest = (energies - at(F.pad(coefficients.square().cumsum(2), (1, 0)), length)).clamp_min(0)
    rest = torch.where(length > count - 4, encoding.rough_cost(rest, count), rest)
    coded = efforts.CODED_BITS * encoding.rate_weight + _estimates(encoding, coefficients, buckets, length) + rest
    return torch.where(energies >= efforts.FIRST_GAIN_ENERGY // 2, torch.minimum(energies, coded), energies)


def _tails(codebook: TorchCodebook, energies: Tensor, coefficients: Tensor) -> Tensor:
    """[..., k] is the error that is left however well the coefficients before k are sent."""
    tails = F.pad(coefficients.square().flip(2).cumsum(2).flip(2), (0, 1))
    lost = (energies - tails[..., 0]).clamp_min(0) * (codebook.coefficients < codebook.frequencies)
    return tails + (lost + (coefficients.abs() - efforts.MAGNITUDE_LIMIT).clamp_min(0).square().sum(2))[..., None]


def _search(encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState) -> tuple[Tensor, Choice, Tensor]:
    """Each block's cost, its choice and its levels."""
    effort = encoding.effort
    lengths = _mode_lengths(codebook, state)
    cfl_symbols, alpha_cost = analysis.choose_alphas(encoding, codebook, state, first_least(lengths)[1])
    alphas = alphas_of(codebook, state.fits, cfl_symbols)
    target, lost = analysis.target_of(encoding, codebook, state, alphas)
    sums = product(state.context.under(alphas), codebook.predictors.flatten(0, 1).T).unflatten(1, (codebook.modes, -1))
    residuals = analysis.residuals_of(codebook, state, target, sums)
    energies = analysis.in_cost_units(codebook, state, residuals.square().sum(2))
    found = energies, analysis.coefficients_of(codebook, state, residuals)

    close = _close_modes(encoding, codebook, lengths, energies)
    tried, is_tried = _best(~close * _NONE, int(close.sum(1).max()))
    costs = _first_costs(encoding, codebook, state, tried, found) + encoding.cost_of(_taken(lengths, tried))
    costs = costs * (close.sum(1, keepdim=True) > effort.kept)  # a few are kept in the order of their numbers
    best, is_kept = _best(torch.where(is_tried, costs, _NONE), effort.kept)
    modes = _taken(tried, best)

    # Stage 3. A candidate is a kept mode with a gain.
    energies, coefficients = (_taken(part, modes) for part in found)
    side_costs = encoding.cost_of(
        _taken(lengths, modes)[..., None] + entropy_model.lengths_of(entropy_model.gain_logits(codebook, state, modes))
    )
    uncoded_cost, uncoded = first_least(torch.where(is_kept, energies + side_costs[..., 0], _NONE))
    gains = _guessed_gains(codebook, energies)[..., None] + torch.arange(
        -effort.gains, effort.gains + 1, device=codebook.device
    )
    allowed = (gains > 0) & (gains < c.GAINS) & (is_kept & (energies >= efforts.FIRST_GAIN_ENERGY // 2))[..., None]
    gains = gains.clamp(1, c.GAINS - 1)
    places = codebook.places[modes[..., None], gains] + entropy_model.adjustments_of(codebook, state, modes)[:, :, None]
    buckets, length = entropy_model.buckets_of(places)
    others = _tails(codebook, energies, coefficients).gather(2, length) + side_costs.gather(2, gains)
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
    path = rows_of(paths, torch.arange(len(winner), device=codebook.device) * finalists.shape[1] + winner)
    levels, values = trace(path._replace(length=path.length * coded))
    mode = at(modes, torch.where(coded, at(kept, winner), uncoded))
    choice = Choice(mode, at(final_gains, winner) * coded, cfl_symbols, values)
    return alpha_cost + lost + torch.minimum(cost, uncoded_cost), choice, levels


def search_blocks(encoding: TorchEncoding, blocks: BlockPlaces, size: int) -> Tensor:
    """Code each block whole, or as four if that costs less. Returns their costs."""
    plane = encoding.plane
    total = torch.zeros_like(blocks.row)
    rate_weight = encoding.rate_weight
    sent = plane.sent_of(blocks, size)
    if not len(sent):
        return total
    blocks = rows_of(blocks, sent)
    codebook = plane.books[size]
    state = find_state(plane, blocks, size)
    cost, choice, levels = _search(encoding, codebook, state)
    whole = torch.ones_like(cost, dtype=torch.bool)
    if size:
        frequency = split_frequency(plane, blocks, size)
        flags = encoding.cost_of((PROBABILITY_BITS << LOG_BITS) - log2(torch.stack([TOTAL - frequency, frequency])))
        split_penalty = int(efforts.SPLIT_PENALTY_BITS[min(plane.number, 1), size]) * rate_weight
        cost = cost + flags[0]
        split_cost = flags[1] + split_penalty
        is_cheap = (choice.gain == 0) & (cost < encoding.effort.whole * rate_weight)
        tried = ~is_cheap & (cost > split_cost + efforts.LEAST_SPLIT_BITS * rate_weight)
        for quarter in blocks.quarters(size):
            tried = tried & (split_cost < cost)
            if tried.any():
                split_cost[tried] += search_blocks(encoding, rows_of(quarter, tried), size - 1)
        whole = ~(tried & (split_cost < cost))
        cost = torch.where(whole, cost, split_cost)
    if whole.any():
        reconstruct(plane, codebook, rows_of(state, whole), rows_of(choice, whole))
        encoding.levels[..., : codebook.coefficients][rows_of(blocks, whole)] = levels[whole].short()
    total[sent] = cost
    return total
