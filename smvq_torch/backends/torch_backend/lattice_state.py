"""`learned`: what the network is told about a block. Training uses the same function."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.backends.torch_backend.exact import upload
from smvq_torch.core.fixed_point import log2_table
from smvq_torch.core.lattice import BORDER, CONTEXT, CONTEXT_SIZE, FEATURES, GAINS, MISSING, NEAR
from smvq_torch.core.layers import LIMIT


class Inputs(NamedTuple):
    values: Tensor  # (k, inputs), in 1/512
    tags: Tensor  # (k, 2 sources): rows of the flattened embedding
    mean: Tensor  # (k, 1)
    scale: Tensor  # (k, 1)


class ContextReader:
    def __init__(self, device: torch.device) -> None:
        self.neighbour = upload(CONTEXT[:, 0], device)
        self.place = upload(64 * CONTEXT[:, 0] + CONTEXT[:, 1], device)
        self.log2 = upload(log2_table(), device)

    def _centred(self, samples: Tensor, around: Tensor, count: int) -> tuple[Tensor, Tensor]:
        present = around < len(samples) - 1
        context = samples.index_select(0, around.flatten()).view(-1, 256).index_select(1, self.place[:count]).long()
        total = context[:, :BORDER].sum(1, keepdim=True)
        mean = (torch.where(present[:, :2].all(1, keepdim=True), total, 2 * total) + 8) >> 4
        return context - mean * present.index_select(1, self.neighbour[:count]), mean

    def _log2(self, x: Tensor) -> Tensor:
        return self.log2.take(x)

    def inputs(
        self,
        samples: Tensor,
        entries: Tensor,
        plane: int,
        slots: Tensor,
        around: Tensor,
        step: Tensor,
        tag_count: int,
    ) -> Inputs:
        """samples: (planes, n + 1, 64). entries: (planes, n + 1, 2). slots: (k,). around: (k, 4). step: (k, 1)."""
        own, mean = self._centred(samples[plane], around, CONTEXT_SIZE)
        floor, log_step = (step >> 4) + 1, self._log2(step)
        scale = own.abs().sum(1, keepdim=True) // CONTEXT_SIZE + floor
        inverse = torch.full_like(scale, 1 << 22) // scale
        features = [self._log2(scale) - log_step, log_step - self.log2[640], mean >> 3]
        sources = [entries[plane].index_select(0, around.flatten()).view(-1, 4, 2).long()]
        damping, near, guides = NEAR * ((step >> 3).square() + 1), own[:, :NEAR], []
        for guide in range(plane):
            other, guide_mean = self._centred(samples[guide], around, NEAR)
            both = (near * other).sum(1, keepdim=True)
            slope = (both * 256 // (other.square().sum(1, keepdim=True) + damping)).clamp(-512, 512)
            detail = samples[guide].index_select(0, slots) - guide_mean
            guides.append((slope * detail >> 8) * inverse >> 13)
            features.append(2 * slope * both // (near.square().sum(1, keepdim=True) + damping))
            features.append(self._log2((detail.abs().sum(1, keepdim=True) >> 6) + floor) - log_step)
            sources.append(entries[guide].index_select(0, slots)[:, None].long())
        if plane == 1:  # the second guide is absent
            guides.append(torch.zeros_like(guides[0]))
            sources.append(torch.full_like(sources[1], MISSING))
        unused = own.new_zeros(len(own), FEATURES - len(features))
        values = torch.cat([own * inverse >> 13, *features, unused, *guides], 1).clamp_(-LIMIT, LIMIT)
        gain, basis = torch.cat(sources, 1).unbind(2)
        first = torch.arange(gain.shape[1], device=gain.device) * tag_count
        basis_tag = GAINS + 1 + (basis + 1) * ((gain > 0) & (gain < MISSING))
        return Inputs(values, torch.cat([first + gain, first + basis_tag], 1), mean, scale)
