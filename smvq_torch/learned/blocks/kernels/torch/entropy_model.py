"""From the network's heads to the probabilities of a block's symbols, and to its coefficients' buckets."""

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.arithmetic import clip, each_times, log2
from smvq_torch.learned.blocks.kernels.torch.state import TorchState
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.scales import LOG_BITS


def logits_of(state: TorchState, head: int) -> Tensor:
    return state.heads[:, head] >> c.SUM_BITS - c.LOGIT_BITS


def group_logits(state: TorchState, first_head: int, groups: Tensor) -> Tensor:
    """Return (n, k, ALPHABET) logits for (n, k) groups: of their modes from MODE_HEAD, or of gains from GAIN_HEAD."""
    heads = (first_head + 2 * groups)[..., None].expand(-1, -1, c.ALPHABET)
    return state.heads.gather(1, heads) >> c.SUM_BITS - c.LOGIT_BITS


def gain_logits(codebook: TorchCodebook, state: TorchState, modes: Tensor) -> Tensor:
    return group_logits(state, c.GAIN_HEAD, modes // c.ALPHABET) + codebook.gain_biases[modes]


def _deficits(logits: Tensor) -> Tensor:
    """Return how far each logit lies under the greatest."""
    return (logits.amax(-1, keepdim=True) - logits).clamp_max(c.DEFICIT_LIMIT)


def _weights(deficits: Tensor) -> Tensor:
    """Return about 2**(TOP_WEIGHT_BITS - deficit), from a parabola within each octave."""
    constant, linear, square = c.PARABOLA
    fraction = deficits % (1 << c.LOGIT_BITS)
    octaves = deficits >> c.LOGIT_BITS
    parabola = constant - fraction * (linear - square * fraction)
    return parabola >> (octaves + (c.PARABOLA_BITS - c.TOP_WEIGHT_BITS))


def starts_of(logits: Tensor) -> Tensor:
    """Return (..., ALPHABET + 1) starts, so that symbol k has the interval from starts[k] to starts[k + 1]."""
    sums = F.pad(_weights(_deficits(logits)).cumsum(-1), (1, 0))
    shared = TOTAL - c.ALPHABET  # each symbol gets one slot, and the rest are shared out by weight
    total = sums[..., -1:]
    scale = torch.full_like(total, shared << c.SHARE_BITS) // total
    starts = (sums * scale >> c.SHARE_BITS) + torch.arange(c.ALPHABET + 1, device=sums.device)
    starts[..., -1] = TOTAL
    return starts


def lengths_of(logits: Tensor) -> Tensor:
    """Estimate each symbol's code length, in 1/256 bit."""
    deficits = _deficits(logits)
    likeliest = log2(_weights(deficits).sum(-1, keepdim=True)) - (c.TOP_WEIGHT_BITS << LOG_BITS)
    return ((deficits << LOG_BITS - c.LOGIT_BITS) + likeliest).clamp_max(PROBABILITY_BITS << LOG_BITS)


def adjustments_of(codebook: TorchCodebook, state: TorchState, modes: Tensor) -> Tensor:
    """Return what the state adds to the stored places of (n, k) modes, whatever the gain, as (n, k, coefficients)."""
    features = clip(state.heads[:, c.SPREAD_HEAD] >> c.SUM_BITS - c.SPREAD_BITS, c.SPREAD_LIMIT)
    return each_times(codebook.spreads[modes], features[:, None]) >> c.PLACE_BITS - c.TABLE_BITS


def buckets_of(places: Tensor) -> tuple[Tensor, Tensor]:
    """Return the buckets of adjusted places, and how many coefficients are sent."""
    buckets = (places - c.TABLE_ZERO) >> c.TABLE_BITS
    pair_ends = (torch.arange(places.shape[-1], device=places.device) | 1) + 1
    length = torch.where(buckets >= c.LEAST_SENT, pair_ends, 0).amax(-1)
    return buckets.clamp(0, c.BUCKETS - 1), length


def sent_buckets(codebook: TorchCodebook, state: TorchState, mode: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """Return the buckets and the count of sent coefficients, for one mode and gain in each block."""
    adjustments = adjustments_of(codebook, state, mode[:, None])[:, 0]
    buckets, length = buckets_of(codebook.places[mode, gain] + adjustments)
    return buckets, torch.where(gain > 0, length, 0)
