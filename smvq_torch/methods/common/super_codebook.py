"""What a published method needs for one kind of plane: its super codebook, state rules and code tables."""

from collections.abc import Sequence

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch.entropy.models.tables import TableSet, make_table_set
from smvq_torch.methods.common.model import rank_name, read_codebook, read_counts
from smvq_torch.models.store import Model
from smvq_torch.side_match.costs import cost_tables
from smvq_torch.side_match.distortions import Distortion
from smvq_torch.side_match.plane_codes import RankCode
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT, SIDES, UP
from smvq_torch.side_match.states import StateFunction

ALL_SIDES = (UP, LEFT, DOWN, RIGHT)
# Each table of flags expects one of these numbers of escapes, among `_FLAG_TOTAL` blocks.
_FLAG_TOTAL = 2048
_ESCAPE_COUNTS = (1, 4, 12, *range(32, _FLAG_TOTAL, 64), 2036, 2044, 2047)


def sides_of(layout: str) -> Sequence[int]:
    """Return the side that each cost table is for. `layout` is that of a wavefront, or "surrounded"."""
    if layout == "surrounded":
        return ALL_SIDES
    return [side for pair in SIDES[layout] for side in pair]


def scaled_variance(blocks: np.ndarray) -> np.ndarray:
    """Return b⁴ times the variance of each block of (n, b, b), which is a whole number."""
    wide = blocks.reshape(len(blocks), -1).astype(np.int64)
    return wide.shape[1] * np.square(wide).sum(1) - wide.sum(1) ** 2


def _sorting_order(codebook: np.ndarray, sorted_by: str | None) -> np.ndarray:
    if sorted_by is None:
        return np.arange(len(codebook))
    keys = {"mean": codebook.sum((1, 2)), "variance": scaled_variance(codebook)}
    return np.argsort(keys[sorted_by], kind="stable")


def exhaustive_search(words: np.ndarray) -> StateFunction:
    """Return a state function with no states, for searching all of the codewords, int16 (N, b²)."""
    return StateFunction(words, costs=np.zeros((0, 0, 0), np.int32), size=0)


class SuperCodebook:
    """A super codebook, sorted by "mean" or "variance" if the method says so. Made once, by `super_codebook_of`."""

    def __init__(self, model: Model, kind: str, sorted_by: str | None) -> None:
        self.model = model
        self.kind = kind
        stored = read_codebook(model, kind)
        self.order = _sorting_order(stored, sorted_by)  # each codeword's place in the model
        self.pixels = stored[self.order]
        self.words = self.pixels.reshape(len(stored), -1).astype(np.int16)

    @cached
    def state_function(self, distortion: Distortion, layout: str, size: int) -> StateFunction:
        """Return the state function for the `layout` of a wavefront, or for all four sides with "surrounded"."""
        return StateFunction(self.words, self.costs(distortion, layout), size)

    @cached
    def costs(self, distortion: Distortion, layout: str) -> np.ndarray:
        return cost_tables(distortion, self.pixels, self.pixels, sides_of(layout))

    @cached
    def exhaustive(self) -> StateFunction:
        return exhaustive_search(self.words)

    def counts(self, name: str, size: int) -> np.ndarray:
        return read_counts(self.model, f"{self.kind}.{name}", size)

    @cached
    def table_set(self, entropy: str, size: int, *names: str) -> TableSet:
        """Return the code tables that were trained under these names."""
        return make_table_set(entropy, np.concatenate([self.counts(name, size) for name in names]))

    def rank_table_set(self, entropy: str, size: int) -> TableSet:
        return self.table_set(entropy, size, rank_name(size))

    def rank_code(self, entropy: str, size: int, escapes: bool = False) -> RankCode:
        flags = flag_table_set(entropy) if escapes else None
        return RankCode(self.rank_table_set(entropy, size), self.index_table_set(entropy), flags)

    @cached
    def index_table_set(self, entropy: str) -> TableSet:
        counts = self.counts("indices", len(self.order))
        return make_table_set(entropy, counts[:, self.order])


super_codebook_of = cached(SuperCodebook)


@cached
def flag_table_set(entropy: str) -> TableSet:
    """Return the code tables of the escape flags. A prefix code spends one bit on a flag, so it has none to choose."""
    escapes = np.array(_ESCAPE_COUNTS if entropy == "rans" else [], np.int64)
    return make_table_set(entropy, np.stack([_FLAG_TOTAL - escapes, escapes], 1))
