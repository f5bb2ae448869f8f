"""Trellis-coded quantisation, by Viterbi's algorithm, for many candidates at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.learned.blocks.efforts import MAGNITUDE_LIMIT
from smvq_torch.learned.blocks.kernels.torch.analysis import TorchEncoding
from smvq_torch.learned.blocks.kernels.torch.arithmetic import at, first_least
from smvq_torch.learned.scales import COEFFICIENT_BITS, HALF_STEP
from smvq_torch.learned.trellis import ENTERED_FROM, STATES, UNREACHED

_OPTIONS = 4


class Paths(NamedTuple):
    """The result of the trellis's forward pass, from which `trace` finds the levels.

    A coefficient has four options: for each quantiser, the nearest even level and the nearest odd one.
    """

    cost: Tensor  # (n,): of the best path
    last: Tensor  # (n,): its last state
    ways: Tensor  # bool (n, coefficients, STATES): whether a state was entered by its second way
    levels: Tensor  # (n, coefficients, 4), with their signs
    values: Tensor  # likewise
    length: Tensor


def _entries(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return two (STATES, 2) tables: the state from which each way enters a state, and the option that it takes."""
    earlier, parity = upload(ENTERED_FROM, device).unbind(2)
    return earlier, 2 * (earlier % 2) + parity


def find_paths(encoding: TorchEncoding, coefficients: Tensor, buckets: Tensor, length: Tensor) -> Paths:
    option = torch.arange(_OPTIONS, device=length.device)
    earlier, options = _entries(length.device)
    magnitudes = coefficients.abs().clamp_max(MAGNITUDE_LIMIT)[..., None]
    odd = option // 2
    lower = (magnitudes + HALF_STEP * odd) >> COEFFICIENT_BITS
    tables = 2 * buckets[..., None] + odd
    levels = lower + ((lower ^ option) & 1)
    points = encoding.points[tables, levels]
    costs = ((magnitudes - points).square() + encoding.rates[tables, levels])[:, :, options]
    paths = length.new_full((len(length), STATES), UNREACHED)
    paths[:, 0] = 0
    ways = length.new_zeros(*buckets.shape, STATES, dtype=torch.bool)
    for k in range(int(length.max())):
        first, second = (paths[:, earlier] + costs[:, k]).unbind(2)
        ways[:, k] = second < first
        paths = torch.where(length[:, None] > k, torch.minimum(first, second), paths)
    signs = torch.where(coefficients < 0, -1, 1)[..., None]
    cost, last = first_least(paths)
    return Paths(cost=cost, last=last, ways=ways, levels=signs * levels, values=signs * points, length=length)


def trace(paths: Paths) -> tuple[Tensor, Tensor]:
    """Return the levels and the values on each best path. They are 0 beyond its length."""
    earlier, options = _entries(paths.last.device)
    state = paths.last
    taken = torch.zeros_like(paths.levels[..., 0])
    places = torch.arange(paths.ways.shape[1], device=state.device)
    for k in reversed(range(int(paths.length.max()))):
        way = at(paths.ways[:, k], state).long()
        taken[:, k] = options[state, way]
        state = torch.where(paths.length > k, earlier[state, way], state)
    sent = places < paths.length[:, None]
    return at(paths.levels, taken) * sent, at(paths.values, taken) * sent
