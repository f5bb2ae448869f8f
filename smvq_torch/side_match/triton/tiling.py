"""How much work one program takes. No result depends on it. All sizes are powers of two."""

from typing import NamedTuple

from smvq_torch._runtime.triton.jit import INTERPRETED
from smvq_torch.side_match.states import TABLE_BYTES

WARPS = 8


class Tiling(NamedTuple):
    strip_rows: int = 64  # rows of blocks in a strip
    waves: int = 64  # waves that one launch walks
    ranks: int = 8  # candidates of a block that are compared at once
    costs: int = 8192  # costs that a program holds at once, where it ranks whole rows of them
    blocks: int = 128  # blocks that a program takes, where none waits for another
    words: int = 64  # codewords that an exhaustive search tries at once
    table_bytes: int = TABLE_BYTES  # the largest table of state codebooks that is built

    def ranked_rows(self, width: int) -> int:
        """Returns how many rows of `width` costs a program ranks."""
        return max(1, self.costs // width)


GPU_TILING = Tiling()
# The interpreter pays for each operation, whatever its size, and would take minutes over a large table.
INTERPRETER_TILING = Tiling(ranks=64, costs=1 << 16, blocks=1024, words=256, table_bytes=1 << 17)


def default_tiling() -> Tiling:
    return INTERPRETER_TILING if INTERPRETED else GPU_TILING
