"""How much work one program takes. No result depends on it. All sizes are powers of two."""

from typing import NamedTuple

import triton.language as tl

from smvq_torch.learned.legacy import wiring
from smvq_torch.runtime.triton.jit import INTERPRETED

WARPS = 8  # for a tile of blocks
BLOCK_WARPS = 2  # for a program that takes one block at a time
ROWS = tl.constexpr(16)  # blocks in a tile: the fewest rows of a matrix product. With more, registers spill.
# Before Triton 3.8, a shape may hold only constexpr numbers.
AREA = tl.constexpr(wiring.AREA)


class Tiling(NamedTuple):
    bases: int = 1  # that the estimate tries at once
    span: int = 16  # samples of a block that meet a basis at once


GPU_TILING = Tiling()
INTERPRETER_TILING = Tiling(bases=16, span=64)  # it pays for each operation, whatever its size


def default_tiling() -> Tiling:
    return INTERPRETER_TILING if INTERPRETED else GPU_TILING
