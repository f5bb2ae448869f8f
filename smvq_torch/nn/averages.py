"""Updates a codebook by moving averages of the blocks that chose each codeword, in place of gradients."""

import weakref
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

from smvq_torch._runtime.devices import distributed

_DEAD_SHARE = 0.03  # a codeword whose usage is under this share of the mean is revived
_REPLACED_SHARE = 0.25  # of a codebook's variance: a greater change from outside makes it another codebook
_MOST_CALLS = 8  # of one layer, between which activation checkpointing can go back


def _draw_blocks(blocks: int, codewords: int, device: torch.device) -> Tensor:
    return torch.randint(max(blocks, 1), (codewords,), device=device)


def _present_state(codebook: Tensor, averages: Tensor, usage: Tensor) -> tuple[Tensor, Tensor]:
    """The codewords in at least float32, and their usage, after whatever the user has written to the codebook.

    A codebook that was put in from outside counts as trained.
    """
    is_ours = averages.to(codebook.dtype) == codebook
    words = torch.where(is_ours, averages, codebook).flatten(1)
    known = averages.flatten(1)
    is_another = (words - known).square().sum() > _REPLACED_SHARE * (known - known.mean(0)).square().sum()
    return words, torch.where(~is_ours.flatten(1).all(1) & ((usage == 0) | is_another), 1, usage)


@torch.no_grad()
def update_codebook(
    codebook: Tensor, averages: Tensor, usage: Tensor, blocks: Tensor, indices: Tensor, decay: float, sync: object
) -> None:
    """Change the first three in place. The processes that `sync` names all make the same change.

    blocks is (n, d) and indices (n,). `averages` is the codebook in at least float32, where small steps are not lost.
    `usage` is the moving average of each codeword's share of the blocks, times the number of codewords.
    """
    words, present_usage = _present_state(codebook, averages, usage)
    rows = torch.cat([blocks.to(words.dtype), words.new_ones(len(blocks), 1)], 1)
    rows = torch.where(rows.square().sum(1, keepdim=True).isfinite(), rows, 0)  # an overflow counts for nothing
    sums = rows.new_zeros(len(words), rows.shape[1]).index_add_(0, indices, rows)
    spares = torch.zeros_like(sums)  # a random block for each codeword, of which each process draws its share
    drawn = _draw_blocks(len(rows), len(words), rows.device)
    group = None if sync is True else sync
    if len(rows):
        share = (
            slice(distributed.rank(group), None, distributed.world_size(group)) if sync is not False else slice(None)
        )
        spares[share] = rows[drawn[share]]
    if sync is not False:
        sums, spares = distributed.total(torch.stack([sums, spares]), group).unbind(0)
    count = sums[:, -1].sum()
    shares = sums * (len(words) * (1 - decay) / count.clamp_min(1))
    used = present_usage[:, None] * torch.where(count > 0, decay, 1.0) + shares[:, -1:]
    means = torch.where(shares[:, -1:] > 0, words + (shares[:, :-1] - shares[:, -1:] * words) / used, words)
    revived = (used < _DEAD_SHARE * used.mean()) & (spares[:, -1:] > 0)
    averages.copy_(torch.where(revived, spares[:, :-1], means).view(codebook.shape))
    codebook.copy_(averages)
    usage.copy_(torch.where(revived, used.mean() / 2, used)[:, 0])


@dataclass(eq=False)
class _Call:
    sample: Tensor  # of its input, by which a rerun is known
    codebook: Tensor
    is_rerun: bool = False


_calls: weakref.WeakKeyDictionary[nn.Module, deque[_Call]] = weakref.WeakKeyDictionary()
_tracker = ModuleTracker()


def _sample(blocks: Tensor) -> Tensor:
    return blocks.flatten()[:: blocks.numel() // 64 + 1].float().nan_to_num()


def remember(module: nn.Module, blocks: Tensor, codebook: Tensor) -> None:
    """Call this before an update, in case activation checkpointing runs the same input again."""
    _calls.setdefault(module, deque(maxlen=_MOST_CALLS)).appendleft(_Call(_sample(blocks), codebook.detach().clone()))


def codebook_of_rerun(module: nn.Module, blocks: Tensor, codebook: Tensor) -> Tensor | None:
    """In a forward pass that a backward pass has started: the codebook which the first run saw. Otherwise None."""
    if not _tracker.is_bw:
        return None
    _draw_blocks(blocks.shape[:-1].numel(), len(codebook), blocks.device)  # so that later layers draw the same again
    sample = _sample(blocks)
    calls = [call for call in _calls.get(module, ()) if call.sample.shape == sample.shape]
    if not calls:
        return codebook
    call = min(calls, key=lambda call: (float((call.sample - sample).abs().sum()), call.is_rerun))
    call.is_rerun = True
    return call.codebook
