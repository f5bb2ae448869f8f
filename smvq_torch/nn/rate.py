"""How `SideMatchVQ` uses its prior: the choice of least D + λR, and a rate that has gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from smvq_torch.entropy.models.softmax import LOGIT_BITS
from smvq_torch.nn.prior import SideMatchPrior, design_of
from smvq_torch.prior.context import Grids
from smvq_torch.prior.integer import IntegerPrior, integer_copy
from smvq_torch.side_match.torch.ranking import DistortionRanker, ranker_for
from smvq_torch.side_match.torch.search import Codewords, rows_at_once

_CANDIDATES = 8  # nearest codewords, over which a block's expected rate is taken


@torch.no_grad()
def choose_indices(
    blocks: Tensor,
    codebook: Tensor,
    ranker: DistortionRanker | None,
    prior: IntegerPrior,
    symbol_of: Tensor,
    rate_weight: float,
) -> Tensor:
    """As `grids.find_indices`, but each block adds `rate_weight` times a codeword's bits to its squared distance."""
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
        by_index = logits if design.members == 1 else logits[:, symbol_of]
        costs = codewords.distances(rows[numbers]).sub_(by_index, alpha=rate_weight / 2**LOGIT_BITS)
        if ranker is not None:  # the first two neighbours are those above and to the left
            is_basic = (neighbours[:, :2] == count).any(1)
            (upper, left) = index_of[neighbours[:, :2] % count].unbind(1)
            allowed = torch.zeros_like(costs, dtype=torch.bool)
            allowed.scatter_(1, ranker.state_codebooks(upper * ranker.span + left), True)
            costs.masked_fill_(~(allowed | is_basic[:, None]), torch.inf)
        return symbol_of[costs.min(1).indices]

    grids = Grids(symbols[:, None], design.offsets, count, design.side)
    return index_of[choose_by_waves(ExactNetwork(prior, device), grids, choose, count)[:, 0]]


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
    """`choose_indices` as one operation for `torch.compile`. The prior comes as its parameters and their `names`."""
    named = dict(zip(names.split(), parameters, strict=True))
    design = design_of(len(codebook), False, named["second.weight"].shape[::-1])
    prior = integer_copy(design, named.items())
    return choose_indices(blocks, codebook, ranker_for(codebook, state_size, distortion), prior, symbol_of, rate_weight)


@choose_indices_op.register_fake
def _(blocks: Tensor, *others: object) -> Tensor:
    return blocks.new_empty(blocks.shape[:3], dtype=torch.int64)


def expected_bits(blocks: Tensor, words: Tensor, indices: Tensor, prior: SideMatchPrior, rate_weight: float) -> Tensor:
    """(n,) for blocks (n, d): the expected code length, under a softmax of the nearest codewords' negative costs.

    Its temperature is the mean distance to the nearest, so it does not depend on the latents' scale. This is the soft
    rate of RDVQ (CVPR 2026). Only the blocks and the codewords get gradients.
    """
    with torch.no_grad():
        codewords = Codewords(words.detach())
        grids = prior.grids(indices)
        symbol_of = prior.order()
        found = []
        for numbers in torch.arange(len(blocks), device=blocks.device).split(rows_at_once(len(words), blocks.device)):
            near = codewords.distances(blocks[numbers]).topk(min(_CANDIDATES, len(words)), largest=False).indices
            found.append((near, prior.network.bits_of(*grids.inputs(grids.places(numbers)), symbol_of[near])))
        candidates, bits = (torch.cat(column) for column in zip(*found, strict=True))
    wide = torch.promote_types(torch.promote_types(blocks.dtype, words.dtype), torch.float32)
    distances = (blocks.to(wide)[:, None] - torch.nn.functional.embedding(candidates, words.to(wide))).square().sum(2)
    temperature = distances.detach()[:, 0].mean().clamp_min(torch.finfo(wide).eps * distances.detach().mean() + 1e-30)
    return ((-(distances + rate_weight * bits) / temperature).softmax(1) * bits).sum(1)
