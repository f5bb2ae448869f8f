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

_VECTORS, _WORDS = (1024, 64) if INTERPRETED else (64, 32)  # of a tile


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
    """Write the nearest of `count` codewords into `cells`, for each of `total` vectors.

    Differences are squared as they are, since a product of matrices could round to TF32.
    """
    wanted = tl.program_id(0).to(tl.int64) * VECTORS + tl.arange(0, VECTORS)
    row = tl.minimum(wanted, total - 1)  # rows past the end repeat the last, and are not stored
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
    is_nearest = least == tl.min(least, 1)[:, None]
    winner = tl.min(tl.where(is_nearest, best, HUGE), 1)
    tl.store(cells + row, tl.minimum(winner, count - 1).to(tl.int64), mask=wanted == row)


def assign(vectors: Tensor, codebook: Tensor) -> Tensor:
    """Return each vector's nearest codeword, as int64."""
    queue = DeviceQueue.current(vectors.device)
    cells = queue.empty([len(vectors)], torch.int64)
    count, dimension = codebook.shape
    arguments = vectors.contiguous(), len(vectors), codebook.contiguous(), count, dimension, cells
    queue.launch(_assign, tiles(len(vectors), _VECTORS), *arguments, VECTORS=_VECTORS, WORDS=_WORDS)
    return cells
