"""The wavefronts of `SideMatchVQ`: from blocks to indices, and between indices and ranks.

Each wave runs over the whole batch on its tensors' device, and none waits for the host.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from smvq_torch.distortions import Distortion, find_distortion
from smvq_torch.nn.functional import wavefronts
from smvq_torch.nn.ranking import Ranker

_CPU_PART, _GPU_PART = 1 << 19, 1 << 24  # numbers that a step holds at once


def _in_parts(function: Callable[..., Tensor], width: int, *rows: Tensor) -> Tensor:
    """Apply a function that holds `width` numbers for each of its rows."""
    count = max((_CPU_PART if rows[0].is_cpu else _GPU_PART) // width, 1)
    return torch.cat([function(*part) for part in zip(*(row.split(count) for row in rows), strict=True)])


def _nearest(blocks: Tensor, words: Tensor) -> Tensor:
    """(..., d) and (N, d) -> (...): the first codeword at the least distance."""
    origin, rows = words[:1], blocks.reshape(-1, words.shape[1])  # far from the origin, the terms would cancel
    centred = words - origin
    halves = centred.square().sum(1) / 2

    def nearest(part: Tensor) -> Tensor:
        return torch.addmm(halves, part - origin, centred.T, alpha=-1).argmin(1)

    return _in_parts(nearest, max(words.shape), rows).view(blocks.shape[:-1])


def _walk(indices: Tensor, given: Tensor, choose: Callable[[Tensor, Tensor, Tensor], Tensor], width: int) -> None:
    """Fill in `indices` below its top row and right of its left column, from the neighbours and from `given`."""
    count, rows, columns = indices.shape
    flat, given = indices.view(count, -1), given.flatten(1, 2)
    for wave in wavefronts(rows - 1, columns - 1, indices.device):
        place = (wave[:, 0] + 1) * columns + wave[:, 1] + 1
        upper, left, given_here = (
            source.index_select(1, at).flatten(0, 1)
            for source, at in ((flat, place - columns), (flat, place - 1), (given, place))
        )
        flat.index_copy_(1, place, _in_parts(choose, width, upper, left, given_here).view(count, -1))


@torch.no_grad()
def find_indices(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str | Distortion) -> Tensor:
    """(N, rows, columns, C b b) -> int64 (N, rows, columns). Distances are float64, which TF32 and autocast leave."""
    words, indices = codebook.flatten(1).double(), blocks.new_empty(blocks.shape[:3], dtype=torch.int64)
    if not indices.numel():
        return indices
    if state_size is None:
        return _nearest(blocks, words)
    ranker = Ranker(codebook, find_distortion(distortion))
    indices[:, 0].copy_(_nearest(blocks[:, 0], words))
    indices[:, :, 0].copy_(_nearest(blocks[:, :, 0], words))

    def choose(upper: Tensor, left: Tensor, blocks: Tensor) -> Tensor:
        candidates = ranker.best(upper, left, state_size)
        differences = torch.nn.functional.embedding(candidates, words).sub_(blocks[:, None])
        return candidates.gather(1, differences.square_().sum(2).argmin(1, keepdim=True))[:, 0]

    _walk(indices, blocks, choose, max(len(words), state_size * words.shape[1]))
    return indices


@torch.library.custom_op("smvq_torch::find_indices", mutates_args=())
def find_indices_op(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str) -> Tensor:
    """`find_indices` as one operation, whose loop `torch.compile` need not unroll."""
    return find_indices(blocks, codebook, state_size, distortion)


@find_indices_op.register_fake
def _(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str) -> Tensor:
    return blocks.new_empty(blocks.shape[:3], dtype=torch.int64)


@torch.no_grad()
def to_ranks(indices: Tensor, ranker: Ranker) -> Tensor:
    """All neighbours are known, so this takes one wave."""
    ranks, inner = indices.clone(), indices[:, 1:, 1:]
    if inner.numel():
        neighbours = indices[:, :-1, 1:].flatten(), indices[:, 1:, :-1].flatten()
        ranks[:, 1:, 1:] = _in_parts(ranker.rank_of, ranker.size, *neighbours, inner.flatten()).view(inner.shape)
    return ranks


@torch.no_grad()
def from_ranks(ranks: Tensor, ranker: Ranker, state_size: int) -> Tensor:
    """No rank may reach `state_size`."""
    indices = ranks.clone(memory_format=torch.contiguous_format)

    def choose(upper: Tensor, left: Tensor, rank: Tensor) -> Tensor:
        return ranker.best(upper, left, state_size).gather(1, rank[:, None])[:, 0]

    if ranks.numel():
        _walk(indices, ranks, choose, ranker.size)
    return indices
