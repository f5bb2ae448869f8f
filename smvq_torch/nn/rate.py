"""How `SideMatchVQ` uses its prior: the choice of least D + λR, and a rate that has gradients."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch._runtime.devices.choice import working_device
from smvq_torch.entropy.models.softmax import LOGIT_BITS
from smvq_torch.nn.prior import SideMatchPrior, design_of
from smvq_torch.prior.context import Grids
from smvq_torch.prior.integer import IntegerPrior, integer_copy
from smvq_torch.prior.network import at_least_float32
from smvq_torch.side_match.torch.ranking import DistortionRanker, ranker_for
from smvq_torch.side_match.torch.search import Codewords, rows_at_once

_CANDIDATES = 8  # nearest codewords, over which a block's expected rate is taken
_LEAST_TEMPERATURE = 1e-30


@torch.no_grad()
def choose_indices(
    blocks: Tensor,
    codebook: Tensor,
    ranker: DistortionRanker | None,
    prior: IntegerPrior,
    symbol_of: Tensor,
    rate_weight: float,
) -> Tensor:
    """Return for each block the index of least squared distance plus `rate_weight` times its bits.

    The shapes and the ranker are those of `grids.find_indices`. The prior works on symbols, and `symbol_of` has the
    symbol of each index.
    """
    from smvq_torch.prior.on_torch import ExactNetwork, choose_by_waves

    shape = blocks.shape[:3]
    design = prior.design
    count = len(codebook)
    device = blocks.device
    symbols = blocks.new_zeros(shape, dtype=torch.int64)
    if not shape.numel():
        return symbols
    codewords = Codewords(codebook.flatten(1))
    rows = blocks.flatten(0, 2)
    index_of = symbol_of.argsort()

    def choose(numbers: Tensor, neighbours: Tensor, logits: Tensor) -> Tensor:
        if design.members > 1:  # otherwise each index is its own symbol
            logits = logits[:, symbol_of]
        costs = codewords.distances(rows[numbers])
        costs.sub_(logits, alpha=rate_weight / 2**LOGIT_BITS)  # a codeword's bits are a constant less its logit
        if ranker is not None:
            upper_and_left = neighbours[:, :2]
            is_basic = (upper_and_left == count).any(1)  # `count` stands for a missing neighbour
            upper, left = index_of[upper_and_left % count].unbind(1)
            state_codebooks = ranker.state_codebooks(upper * ranker.span + left)
            in_state = torch.zeros_like(costs, dtype=torch.bool)
            in_state.scatter_(1, state_codebooks, True)
            costs.masked_fill_(~(in_state | is_basic[:, None]), torch.inf)
        return symbol_of[costs.min(1).indices]

    grids = Grids(symbols[:, None], design.offsets, missing=count, side=design.side)
    chosen = choose_by_waves(ExactNetwork(prior, device), grids, choose, width=count)
    return index_of[chosen[:, 0]]


@torch.library.custom_op("smvq_torch::choose_indices", mutates_args=())
def choose_indices_op(
    blocks: Tensor,
    codebook: Tensor,
    state_size: int | None,
    distortion: str,
    names: str,
    parameters: Sequence[Tensor],
    symbol_of: Tensor,
    rate_weight: float,
) -> Tensor:
    """Run `choose_indices` as one operation of a graph. The prior comes as its weights and their `names`."""
    weights = dict(zip(names.split(), parameters, strict=True))
    second, first = weights["second.weight"].shape
    design = design_of(len(codebook), frames=False, hidden=(first, second))
    prior = integer_copy(design, weights.items())
    ranker = ranker_for(codebook, state_size, distortion)
    return choose_indices(blocks, codebook, ranker, prior, symbol_of, rate_weight)


@choose_indices_op.register_fake
def _(blocks: Tensor, *others: object) -> Tensor:
    return blocks.new_empty(blocks.shape[:3], dtype=torch.int64)


@torch.no_grad()
def _candidates(blocks: Tensor, words: Tensor, indices: Tensor, prior: SideMatchPrior) -> tuple[Tensor, Tensor]:
    """Return each block's nearest codewords, and their bits beside the neighbours in `indices`. Both are (n, c)."""
    device = working_device(blocks.device)
    codewords = Codewords(words.detach().to(device))
    count = min(_CANDIDATES, len(words))
    grids = prior.grids(indices)
    symbol_of = prior.order()
    all_numbers = torch.arange(len(blocks), device=blocks.device)
    candidates = []
    bits = []
    for numbers in all_numbers.split(rows_at_once(len(words), blocks.device)):
        distances = codewords.distances(blocks[numbers].to(device))
        nearest = distances.topk(count, largest=False).indices.to(blocks.device)
        neighbours, position = grids.inputs(grids.places(numbers))
        candidates.append(nearest)
        bits.append(prior.network.bits_of(neighbours, position, symbol_of[nearest]))
    return torch.cat(candidates), torch.cat(bits)


def expected_bits(blocks: Tensor, words: Tensor, indices: Tensor, prior: SideMatchPrior, rate_weight: float) -> Tensor:
    """Return each block's expected code length, under a softmax of its nearest codewords' negative costs.

    blocks is (n, d), and the result (n,). The temperature is the mean distance to the nearest codeword, so it does not
    depend on the latents' scale. This is the soft rate of RDVQ (CVPR 2026). Only `blocks` and `words` get gradients.
    """
    candidates, bits = _candidates(blocks, words, indices, prior)
    wide = at_least_float32(blocks.dtype, words.dtype)
    differences = blocks.to(wide)[:, None] - F.embedding(candidates, words.to(wide))
    distances = differences.square().sum(2)
    least_temperature = torch.finfo(wide).eps * distances.detach().mean() + _LEAST_TEMPERATURE
    temperature = distances.detach()[:, 0].mean().clamp_min(least_temperature)
    costs = distances + rate_weight * bits
    probabilities = (-costs / temperature).softmax(1)
    return (probabilities * bits).sum(1)
