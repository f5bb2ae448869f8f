"""LBG's assignment step as one Triton kernel.

          codewords, a tile at a time
vector 0  | d d d d |· · · ·|     A program owns a run of vectors. Distances live in its registers, and only each
vector 1  | d d d d |· · · ·|     vector's cell reaches memory.
"""

import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import HUGE, INTERPRETED, Count, Pointer, gpu_kernel, tiles

_VECTORS, _WORDS = (1024, 64) if INTERPRETED else (64, 32)


@gpu_kernel
def _assign(
    vectors: Pointer,
    total: Count,
    codebook: Pointer,
    count: Count,
    dimension: Count,
    cells: Pointer,
    VECTORS: tl.constexpr,
    WORDS: tl.constexpr,
) -> None:
    """Differences are squared as they are, since a product of matrices could round to TF32."""
    wanted = tl.program_id(0).to(tl.int64) * VECTORS + tl.arange(0, VECTORS)
    row = tl.minimum(wanted, total - 1)
    least = tl.full((VECTORS, WORDS), float("inf"), codebook.dtype.element_ty)
    best = tl.zeros((VECTORS, WORDS), tl.int32)
    for start in range(0, count, WORDS):
        word = tl.minimum(start + tl.arange(0, WORDS), count - 1)[None, :]
        distance = tl.zeros_like(least)
        for place in range(dimension):
            component = tl.load(vectors + row[:, None] * dimension + place)
            difference = component - tl.load(codebook + word.to(tl.int64) * dimension + place)
            distance += difference * difference
        best = tl.where(distance < least, word, best)
        least = tl.minimum(distance, least)
    winner = tl.min(tl.where(least == tl.min(least, 1)[:, None], best, HUGE), 1)
    tl.store(cells + row, tl.minimum(winner, count - 1).to(tl.int64), mask=wanted == row)


def assign(vectors: Tensor, codebook: Tensor) -> Tensor:
    queue = DeviceQueue.current(vectors.device)
    cells = queue.empty([len(vectors)], torch.int64)
    arguments = vectors.contiguous(), len(vectors), codebook.contiguous(), *codebook.shape, cells
    queue.launch(_assign, tiles(len(vectors), _VECTORS), *arguments, VECTORS=_VECTORS, WORDS=_WORDS)
    return cells
