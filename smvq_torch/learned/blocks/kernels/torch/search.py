"""The encoder's search, with the stages of the numba version. Every candidate is priced, and then some are masked."""

from typing import NamedTuple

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
from smvq_torch.learned.blocks.kernels.torch.trellis import Paths, find_paths, trace
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.scales import LOG_BITS

_NONE = 1 << 50  # the cost of a candidate that is left out


class _Modes(NamedTuple):
    """What some modes of each block take to send, and what they leave to be coded."""

    lengths: Tensor  # (n, modes): their code lengths
    energies: Tensor  # (n, modes): of their residuals
    coefficients: Tensor  # (n, modes, coefficients)

    def taken(self, places: Tensor) -> "_Modes":
        return _Modes(_taken(self.lengths, places), _taken(self.energies, places), _taken(self.coefficients, places))


class _Finalists(NamedTuple):
    """The pairs of a kept mode and a gain that go through the trellis. Each field starts (n, finalists)."""

    exists: Tensor  # a block may have fewer finalists than the others
    places: Tensor  # of their modes, among the kept ones
    gains: Tensor
    buckets: Tensor
    length: Tensor
    other_costs: Tensor  # all but the cost of the coefficients that are sent


def _best(costs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the places of each row's `count` least costs, in order, and whether each is a candidate."""
    costs, places = costs.sort(stable=True)
    return places[:, :count], costs[:, :count] < _NONE


def _taken(rows: Tensor, places: Tensor) -> Tensor:
    """Take each block's own places from its row: (n, m, ...) and (n, k) -> (n, k, ...)."""
    return rows[torch.arange(len(rows), device=rows.device)[:, None], places]


def _guessed_gains(codebook: TorchCodebook, energies: Tensor) -> Tensor:
    octaves = bit_length(energies // efforts.FIRST_GAIN_ENERGY)
    extras = (octaves - efforts.STEEP_OCTAVE).clamp(0, codebook.size + (codebook.size > 0))
    return (octaves + extras).clamp(efforts.LEAST_GUESS, c.GAINS - 1)


def _estimates(encoding: TorchEncoding, coefficients: Tensor, buckets: Tensor, length: Tensor) -> Tensor:
    """Estimate the cost of the first `length` coefficients from a table, without the trellis."""
    magnitudes = coefficients.abs()
    places = torch.arange(buckets.shape[-1], device=length.device)
    coarse = (magnitudes >> tables.COARSE_BIN_SHIFT) + tables.COARSE_BIN_OFFSET
    bins = torch.minimum(magnitudes >> tables.FINE_BIN_SHIFT, coarse).clamp_max(tables.COST_BINS - 1)
    is_sent = places < length[..., None]
    return (encoding.estimates[buckets, bins] * is_sent).sum(-1)


def _mode_lengths(codebook: TorchCodebook, state: TorchState) -> Tensor:
    """Return (n, modes): the code length of each mode's group, plus that of its place in the group."""
    count = codebook.modes // c.ALPHABET
    groups = torch.arange(count, device=codebook.device).expand(len(state.step), -1)
    of_groups = entropy_model.lengths_of(entropy_model.logits_of(state, c.GROUP_HEAD))[:, :count, None]
    within_groups = entropy_model.lengths_of(entropy_model.group_logits(state, c.MODE_HEAD, groups))
    return (of_groups + within_groups).flatten(1)


def _predict(codebook: TorchCodebook, state: TorchState, alphas: Tensor, target: Tensor, lengths: Tensor) -> _Modes:
    """Predict the target with every mode, and transform each residual."""
    sums = product(state.context.under(alphas), codebook.predictors.flatten(0, 1).T)
    residuals = analysis.residuals_of(codebook, state, target, sums.unflatten(1, (codebook.modes, -1)))
    energies = analysis.in_cost_units(codebook, state, residuals.square().sum(2))
    return _Modes(lengths, energies, analysis.coefficients_of(codebook, state, residuals))


def _close_modes(encoding: TorchEncoding, codebook: TorchCodebook, every: _Modes) -> Tensor:
    """Stage 1: return whether each mode is likely enough, and comes close by its residual's energy."""
    effort = encoding.effort
    rough = encoding.rough_cost(every.energies, codebook.coefficients >> efforts.ROUGH_COUNT_SHIFT)
    shortest, likeliest = first_least(every.lengths)
    affordable = (at(rough, likeliest) << LOG_BITS) // encoding.rate_weight
    longest = shortest + affordable.clamp_max(effort.reach << LOG_BITS)
    costs = torch.where(every.lengths <= longest[:, None], rough + encoding.cost_of(every.lengths), _NONE)
    least = costs.amin(1, keepdim=True)
    margin = (least * effort.margin >> efforts.SHARE_BITS) + efforts.MARGIN_BITS * encoding.rate_weight
    return costs <= least + margin


def _first_costs(
    encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState, modes: Tensor, every: _Modes
) -> Tensor:
    """Estimate the cost of each of these modes, by its first coefficients at a guessed gain."""
    count = efforts.first_coefficients(codebook.coefficients)
    lengths, energies, coefficients = every.taken(modes)
    coefficients = coefficients[..., :count]
    gains = _guessed_gains(codebook, energies)
    places = codebook.places[modes, gains] + entropy_model.adjustments_of(codebook, state, modes)
    buckets, length = entropy_model.buckets_of(places[..., :count])
    energies_before = F.pad(coefficients.square().cumsum(2), (1, 0))
    rest = (energies - at(energies_before, length)).clamp_min(0)
    rest = torch.where(length > count - efforts.FEW_UNSENT, encoding.rough_cost(rest, count), rest)
    coded = efforts.CODED_BITS * encoding.rate_weight + _estimates(encoding, coefficients, buckets, length) + rest
    costs = torch.where(energies >= efforts.LEAST_CODED_ENERGY, torch.minimum(energies, coded), energies)
    return costs + encoding.cost_of(lengths)


def _keep_modes(
    encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState, every: _Modes, is_close: Tensor
) -> tuple[Tensor, Tensor]:
    """Stage 2: return the best of the close modes, as (n, kept), and whether each block has so many."""
    most = encoding.effort.kept
    counts = is_close.sum(1, keepdim=True)
    tried, is_tried = _best(torch.where(is_close, 0, _NONE), int(counts.max()))
    costs = _first_costs(encoding, codebook, state, tried, every)
    costs = torch.where(counts > most, costs, 0)  # if all can be kept, they stay in the order of their numbers
    best, is_kept = _best(torch.where(is_tried, costs, _NONE), most)
    return _taken(tried, best), is_kept


def _tails(codebook: TorchCodebook, energies: Tensor, coefficients: Tensor) -> Tensor:
    """Return, at [..., k], the error that is left however well the coefficients before k are sent."""
    tails = F.pad(coefficients.square().flip(2).cumsum(2).flip(2), (0, 1))
    lost = (coefficients.abs() - efforts.MAGNITUDE_LIMIT).clamp_min(0).square().sum(2)
    if codebook.coefficients < codebook.frequencies:  # the basis does not span the band
        lost += (energies - tails[..., 0]).clamp_min(0)
    return tails + lost[..., None]


def _keep_finalists(
    encoding: TorchEncoding,
    codebook: TorchCodebook,
    state: TorchState,
    modes: Tensor,
    kept: _Modes,
    is_kept: Tensor,
    side_costs: Tensor,
) -> _Finalists:
    """Stage 3: estimate each kept mode at several gains, and return the best of those pairs."""
    effort = encoding.effort
    offsets = torch.arange(-effort.gains, effort.gains + 1, device=codebook.device)
    gains = _guessed_gains(codebook, kept.energies)[..., None] + offsets
    is_coded = is_kept & (kept.energies >= efforts.LEAST_CODED_ENERGY)
    allowed = (gains > 0) & (gains < c.GAINS) & is_coded[..., None]
    gains = gains.clamp(1, c.GAINS - 1)
    adjustments = entropy_model.adjustments_of(codebook, state, modes)
    buckets, length = entropy_model.buckets_of(codebook.places[modes[..., None], gains] + adjustments[:, :, None])
    tails = _tails(codebook, kept.energies, kept.coefficients)
    other_costs = tails.gather(2, length) + side_costs.gather(2, gains)
    costs = _estimates(encoding, kept.coefficients[:, :, None], buckets, length) + other_costs
    best, exists = _best(torch.where(allowed, costs, _NONE).flatten(1), effort.finalists)

    def of_best(by_mode_and_gain: Tensor) -> Tensor:
        return _taken(by_mode_and_gain.flatten(1, 2), best)

    return _Finalists(
        exists=exists,
        places=best // len(offsets),
        gains=of_best(gains),
        buckets=of_best(buckets),
        length=of_best(length),
        other_costs=of_best(other_costs),
    )


def _best_finalist(encoding: TorchEncoding, kept: _Modes, finalists: _Finalists) -> tuple[Tensor, Tensor, Paths]:
    """Stage 4: send the finalists through the trellis. Returns the least cost, its finalist and that one's paths."""
    blocks, count = finalists.exists.shape
    coefficients = _taken(kept.coefficients, finalists.places)
    length = torch.where(finalists.exists, finalists.length, 0)
    paths = find_paths(encoding, coefficients.flatten(0, 1), finalists.buckets.flatten(0, 1), length.flatten())
    costs = paths.cost.view(blocks, count) + finalists.other_costs
    cost, winner = first_least(torch.where(finalists.exists, costs, _NONE))
    firsts = count * torch.arange(blocks, device=winner.device)
    return cost, winner, rows_of(paths, firsts + winner)


def _search(encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState) -> tuple[Tensor, Choice, Tensor]:
    """Return each block's cost, its choice and its levels, if it is not split."""
    lengths = _mode_lengths(codebook, state)
    _, likeliest = first_least(lengths)
    cfl_symbols, alpha_cost = analysis.choose_alphas(encoding, codebook, state, likeliest)
    alphas = alphas_of(codebook, state.fits, cfl_symbols)
    target, lost = analysis.target_of(encoding, codebook, state, alphas)
    every = _predict(codebook, state, alphas, target, lengths)

    is_close = _close_modes(encoding, codebook, every)
    modes, is_kept = _keep_modes(encoding, codebook, state, every, is_close)
    kept = every.taken(modes)
    gain_lengths = entropy_model.lengths_of(entropy_model.gain_logits(codebook, state, modes))
    side_costs = encoding.cost_of(kept.lengths[..., None] + gain_lengths)  # of sending each kept mode with each gain
    uncoded_cost, uncoded_place = first_least(torch.where(is_kept, kept.energies + side_costs[..., 0], _NONE))

    finalists = _keep_finalists(encoding, codebook, state, modes, kept, is_kept, side_costs)
    coded_cost, winner, path = _best_finalist(encoding, kept, finalists)
    is_coded = coded_cost < uncoded_cost
    levels, values = trace(path._replace(length=torch.where(is_coded, path.length, 0)))
    mode = at(modes, torch.where(is_coded, at(finalists.places, winner), uncoded_place))
    gain = torch.where(is_coded, at(finalists.gains, winner), 0)
    cost = alpha_cost + lost + torch.minimum(coded_cost, uncoded_cost)
    return cost, Choice(mode, gain, cfl_symbols, values), levels


def _try_splitting(
    encoding: TorchEncoding, blocks: BlockPlaces, size: int, cost: Tensor, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """Code the quarters of the blocks that may do better split. Returns each cost, and whether the block stays whole.

    A block's remaining quarters are left out once it is sure to stay whole.
    """
    plane = encoding.plane
    rate_weight = encoding.rate_weight
    frequency = split_frequency(plane, blocks, size)
    flag_lengths = (PROBABILITY_BITS << LOG_BITS) - log2(torch.stack([TOTAL - frequency, frequency]))
    whole_flag_cost, split_flag_cost = encoding.cost_of(flag_lengths)
    split_penalty = int(efforts.SPLIT_PENALTY_BITS[min(plane.number, 1), size]) * rate_weight
    whole_cost = cost + whole_flag_cost
    split_cost = split_flag_cost + split_penalty
    is_cheap = (gain == 0) & (whole_cost < encoding.effort.whole * rate_weight)
    tried = ~is_cheap & (whole_cost > split_cost + efforts.LEAST_SPLIT_BITS * rate_weight)
    for quarter in blocks.quarters(size):
        tried = tried & (split_cost < whole_cost)
        if tried.any():
            split_cost[tried] += search_blocks(encoding, rows_of(quarter, tried), size - 1)
    is_split = tried & (split_cost < whole_cost)
    return torch.where(is_split, split_cost, whole_cost), ~is_split


def search_blocks(encoding: TorchEncoding, blocks: BlockPlaces, size: int) -> Tensor:
    """Code each block whole, or as four if that costs less. Returns their costs."""
    plane = encoding.plane
    total = torch.zeros_like(blocks.row)
    sent = plane.sent_of(blocks, size)
    if not len(sent):
        return total
    blocks = rows_of(blocks, sent)
    codebook = plane.books[size]
    state = find_state(plane, blocks, size)
    cost, choice, levels = _search(encoding, codebook, state)
    if size:
        cost, whole = _try_splitting(encoding, blocks, size, cost, choice.gain)
    else:
        whole = torch.ones_like(cost, dtype=torch.bool)
    if whole.any():
        reconstruct(plane, codebook, rows_of(state, whole), rows_of(choice, whole))
        encoding.levels[..., : codebook.coefficients][rows_of(blocks, whole)] = levels[whole].short()
    total[sent] = cost
    return total
