"""Smoothed counts of the symbols: the model that knows no context, from which a prior starts."""

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.prior.network import PriorNetwork
from smvq_torch.prior.pruning import unmasked

_PSEUDO_COUNTS = [2.0 ** (half / 2) for half in range(-16, 17)]


def smoothed(counts: Tensor) -> Tensor:
    """Return float64 probabilities. Each count gains the amount under which the others predict each symbol best."""
    counts = counts.double()

    def left_out_likelihood(added: float) -> float:
        others = counts.sum() - 1 + added * len(counts)
        return float((counts * ((counts - 1).clamp_min(0) + added).div(others).log()).sum())

    weights = counts + max(_PSEUDO_COUNTS[::-1], key=left_out_likelihood)
    return weights / weights.sum()


@torch.no_grad()
def start_from_counts(network: PriorNetwork, probabilities: Tensor) -> None:
    """Make the network give these probabilities in every context. Its embeddings and hidden layers stay."""
    design = network.design
    for layer in (network.output, network.copies, network.query):
        unmasked(layer, "weight").zero_()
    unmasked(network.copies, "bias").zero_()
    by_group = F.pad(probabilities, (0, -len(probabilities) % design.members)).view(-1, design.members)
    of_groups = by_group.sum(1)
    unmasked(network.output, "bias").copy_((of_groups * design.groups).log())
    if design.members > 1:
        within_groups = (by_group / of_groups[:, None]).flatten()[: len(probabilities)]
        unmasked(network, "member_bias").copy_((within_groups * design.members).log())


@torch.no_grad()
def recount(network: PriorNetwork, before: PriorNetwork, after: PriorNetwork) -> None:
    """Move a trained network's biases as far as those of the counts moved, when more symbols were counted."""
    unmasked(network.output, "bias").add_(unmasked(after.output, "bias") - unmasked(before.output, "bias"))
    if network.design.members > 1:
        unmasked(network, "member_bias").add_(unmasked(after, "member_bias") - unmasked(before, "member_bias"))
