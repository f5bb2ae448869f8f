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
_MOST_CALLS = 8  # activation checkpointing can go back over so many calls of one layer
_SAMPLE_SIZE = 64  # numbers of a call's input, by which its rerun is recognised


def _draw_blocks(blocks: int, codewords: int, device: torch.device) -> Tensor:
    """Return the number of a random block for each codeword."""
    return torch.randint(max(blocks, 1), (codewords,), device=device)


def _present_state(codebook: Tensor, averages: Tensor, usage: Tensor) -> tuple[Tensor, Tensor]:
    """Return the codewords in at least float32, and their usage, after whatever the user has written to the codebook.

    A codebook that was put in from outside counts as trained.
    """
    is_ours = averages.to(codebook.dtype) == codebook
    words = torch.where(is_ours, averages, codebook).flatten(1)
    known = averages.flatten(1)
    change = (words - known).square().sum()
    variance = (known - known.mean(0)).square().sum()
    is_another_codebook = change > _REPLACED_SHARE * variance
    was_written = ~is_ours.flatten(1).all(1)
    counts_as_trained = was_written & ((usage == 0) | is_another_codebook)
    return words, torch.where(counts_as_trained, 1, usage)


def _sum_cells(blocks: Tensor, indices: Tensor, words: Tensor, sync: object) -> tuple[Tensor, Tensor]:
    """Return for each codeword the sum of its blocks, and one random block, over the processes that `sync` names.

    Both are (N, d + 1). The last column counts the blocks.
    """
    rows = torch.cat([blocks.to(words.dtype), words.new_ones(len(blocks), 1)], 1)
    is_finite = rows.square().sum(1, keepdim=True).isfinite()
    rows = torch.where(is_finite, rows, 0)  # an overflow counts for nothing
    sums = rows.new_zeros(len(words), rows.shape[1]).index_add_(0, indices, rows)

    is_shared = sync is not False
    group = None if sync is True else sync
    own_share = slice(None)  # the codewords whose random block this process supplies
    if is_shared:
        own_share = slice(distributed.rank(group), None, distributed.world_size(group))
    spares = torch.zeros_like(sums)
    drawn = _draw_blocks(len(rows), len(words), rows.device)
    if len(rows):
        spares[own_share] = rows[drawn[own_share]]

    if is_shared:
        sums, spares = distributed.total(torch.stack([sums, spares]), group).unbind(0)
    return sums, spares


@torch.no_grad()
def update_codebook(
    codebook: Tensor, averages: Tensor, usage: Tensor, *, blocks: Tensor, indices: Tensor, decay: float, sync: object
) -> None:
    """Update `codebook`, `averages` and `usage` in place. The processes that `sync` names all make the same change.

    blocks is (n, d) and indices (n,). `averages` is the codebook in at least float32, where small steps are not lost.
    `usage` is the moving average of each codeword's share of the blocks, times the number of codewords.
    """
    words, old_usage = _present_state(codebook, averages, usage)
    sums, spares = _sum_cells(blocks, indices, words, sync)

    block_count = sums[:, -1].sum()
    block_weight = len(words) * (1 - decay) / block_count.clamp_min(1)
    weighted = sums * block_weight
    added_sums, added_usage = weighted[:, :-1], weighted[:, -1:]
    kept_share = torch.where(block_count > 0, decay, 1.0)  # an empty batch changes nothing
    new_usage = old_usage[:, None] * kept_share + added_usage
    steps = (added_sums - added_usage * words) / new_usage
    means = torch.where(added_usage > 0, words + steps, words)

    spare_blocks, spare_counts = spares[:, :-1], spares[:, -1:]
    mean_usage = new_usage.mean()
    is_revived = (new_usage < _DEAD_SHARE * mean_usage) & (spare_counts > 0)
    averages.copy_(torch.where(is_revived, spare_blocks, means).view(codebook.shape))
    codebook.copy_(averages)
    usage.copy_(torch.where(is_revived, mean_usage / 2, new_usage)[:, 0])


@dataclass(eq=False)
class _Call:
    """One forward pass of a layer, as activation checkpointing may need it again."""

    sample: Tensor  # of its input
    codebook: Tensor  # before its update
    is_rerun: bool = False


_calls: weakref.WeakKeyDictionary[nn.Module, deque[_Call]] = weakref.WeakKeyDictionary()
_tracker = ModuleTracker()


def _sample(blocks: Tensor) -> Tensor:
    step = blocks.numel() // _SAMPLE_SIZE + 1
    return blocks.flatten()[::step].float().nan_to_num()


def remember(module: nn.Module, blocks: Tensor, codebook: Tensor) -> None:
    """Keep the codebook from before an update, in case activation checkpointing runs the same input again."""
    calls = _calls.setdefault(module, deque(maxlen=_MOST_CALLS))
    calls.appendleft(_Call(_sample(blocks), codebook.detach().clone()))


def codebook_of_rerun(module: nn.Module, blocks: Tensor, codebook: Tensor) -> Tensor | None:
    """Return the codebook that the first run saw, if a backward pass has started this forward pass. Otherwise None."""
    if not _tracker.is_bw:
        return None
    _draw_blocks(blocks.shape[:-1].numel(), len(codebook), blocks.device)  # so that later layers draw the same again
    sample = _sample(blocks)
    calls = [call for call in _calls.get(module, ()) if call.sample.shape == sample.shape]
    if not calls:
        return codebook

    def unlikeness(call: _Call) -> tuple[float, bool]:
        """Of two calls with the same input, the one that has not run again comes first."""
        return float((call.sample - sample).abs().sum()), call.is_rerun

    first_run = min(calls, key=unlikeness)
    first_run.is_rerun = True
    return first_run.codebook
