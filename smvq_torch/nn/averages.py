"""Updates a codebook by moving averages of the blocks that chose each codeword, in place of gradients."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices import distributed

_DEAD_SHARE = 0.03  # a codeword whose usage is under this share of the mean is revived


@torch.no_grad()
def update_codebook(codebook: Tensor, usage: Tensor, blocks: Tensor, indices: Tensor, decay: float) -> None:
    """Change `codebook` and `usage` in place. Under `torch.distributed`, all processes make the same change.

    blocks is (n, d) and indices (n,). `usage` is the moving average of each codeword's share of the blocks, times the
    number of codewords.
    """
    words = codebook.flatten(1).to(torch.promote_types(codebook.dtype, torch.float32))
    rows = torch.cat([blocks.to(words.dtype), words.new_ones(len(blocks), 1)], 1)
    sums = rows.new_zeros(len(words), rows.shape[1]).index_add_(0, indices, rows)
    spares = torch.zeros_like(sums)  # a random block for each codeword, of which each process draws its share
    if len(rows):
        share = slice(distributed.rank(), None, distributed.world_size())
        spares[share] = rows[torch.randint(len(rows), (len(words),), device=rows.device)[share]]
    sums, spares = distributed.total(torch.stack([sums, spares])).unbind(0)
    count = sums[:, -1].sum()
    shares = sums * (len(words) * (1 - decay) / count.clamp_min(1))
    kept = usage.to(words.dtype)[:, None] * torch.where(count > 0, decay, 1.0)
    used = kept + shares[:, -1:]
    means = torch.where(shares[:, -1:] > 0, words + (shares[:, :-1] - shares[:, -1:] * words) / used, words)
    revived = (used < _DEAD_SHARE * used.mean()) & (spares[:, -1:] > 0)
    codebook.copy_(torch.where(revived, spares[:, :-1], means).view(codebook.shape))
    usage.copy_(torch.where(revived, used.mean() / 2, used)[:, 0])
