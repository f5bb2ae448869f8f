"""How a state picks its state codebook, and how the encoder picks from that. All backends follow these rules.

A block's *symbol* is its rank, or `size + index` for a block that was found by exhaustive search.
"""

from dataclasses import dataclass, field

import numpy as np

MAX_CODEBOOK_SIZE = 4096
BLOCK_SIZES = (2, 4, 8, 16)
FAST_BLOCK = 4  # the side for which numba and Triton have tuned kernels
FAST_AREA = FAST_BLOCK**2
RANK_BITS = 10  # a search's key is cost << RANK_BITS | rank, so that the least key also breaks ties
RANK_MASK = (1 << RANK_BITS) - 1
NO_ESCAPE = 1 << 30  # a `Search.limit` that no block reaches
FORBIDDEN = (1 << 20) - 1  # a penalty above any distance between 4×4 blocks of pixels
TABLE_BYTES = 300 << 20  # a larger table of state codebooks is not kept: blocks are ranked directly
# Kim and Ko's edge classes of a codeword. ABSENT is the class of a missing neighbour.
SHADE, VERTICAL, HORIZONTAL, DIAGONAL, COMPLEX, ABSENT = range(6)


@dataclass(frozen=True, eq=False)
class StateFunction:
    """The state codebook is the `size` codewords of least cost, sorted by cost and then by index.

    In a wavefront a state is two codewords (a, b), and the cost is costs[2 kind][a] + costs[2 kind + 1][b]. For a block
    whose neighbours are all known it is the sum of one row from each table.
    """

    codebook: np.ndarray  # int16 (N, d)
    costs: np.ndarray  # int32 (tables, neighbours' N + 1, N)
    size: int
    # Only the `window` codewords from window_start[a, b] on may be chosen.
    window: int = 0
    window_start: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int16))
    # With edge classes, (a, b) are the state blocks among four neighbours, and the lesser of their costs counts.
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))  # (N + 1,)
    # (N + 1, N + 1): the squared distance between two codewords, or -1 for a missing neighbour.
    unlikeness: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int32))

    @property
    def states(self) -> int:
        """How many states there are: each kind has one for each pair of codewords."""
        kinds = len(self.costs) // 2
        return kinds * self.costs.shape[1] ** 2


@dataclass(frozen=True, eq=False)
class Search:
    """The encoder takes the rank with the least squared distance plus penalty; the lower rank wins a tie."""

    penalties: np.ndarray | None = None  # int32 (size,)
    limit: int = NO_ESCAPE  # a block whose chosen codeword is farther than this, squared, escapes
    reserved: int = 0  # how many codewords at each end of the super codebook an escape may not use


NEAREST = Search()
