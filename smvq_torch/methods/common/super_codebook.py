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


def sides_of(layout: str) -> Sequence[int]:
    """The side of each cost table. `layout` is that of a wavefront, or "surrounded"."""
    return ALL_SIDES if layout == "surrounded" else [side for pair in SIDES[layout] for side in pair]


def scaled_variance(blocks: np.ndarray) -> np.ndarray:
    """(n, b, b) -> b⁴ times each block's variance."""
    wide = blocks.reshape(len(blocks), -1).astype(np.int64)
    return wide.shape[1] * np.square(wide).sum(1) - wide.sum(1) ** 2


class SuperCodebook:
    """A super codebook, sorted by "mean" or "variance" if the method says so. Made once, by `super_codebook_of`."""

    def __init__(self, model: Model, kind: str, sorted_by: str | None) -> None:
        self.model = model
        self.kind = kind
        stored = read_codebook(model, kind)
        keys = {None: np.arange(len(stored)), "mean": stored.sum((1, 2)), "variance": scaled_variance(stored)}[
            sorted_by
        ]
        self.order = np.argsort(keys, kind="stable")
        self.pixels = stored[self.order]
        self.words = self.pixels.reshape(len(stored), -1).astype(np.int16)

    @cached
    def state_function(self, distortion: Distortion, layout: str, size: int) -> StateFunction:
        """`layout` is that of a wavefront, or "surrounded" for all four sides."""
        return StateFunction(self.words, self.costs(distortion, layout), size)

    @cached
    def costs(self, distortion: Distortion, layout: str) -> np.ndarray:
        return cost_tables(distortion, self.pixels, self.pixels, sides_of(layout))

    @cached
    def exhaustive(self) -> StateFunction:
        return StateFunction(self.words, np.zeros((0, 0, 0), np.int32), 0)

    def counts(self, name: str, size: int) -> np.ndarray:
        return read_counts(self.model, f"{self.kind}.{name}", size)

    @cached
    def table_set(self, entropy: str, size: int, *names: str) -> TableSet:
        """The tables that were trained under these names."""
        return make_table_set(entropy, np.concatenate([self.counts(name, size) for name in names]))

    def rank_table_set(self, entropy: str, size: int) -> TableSet:
        return self.table_set(entropy, size, rank_name(size))

    def rank_code(self, entropy: str, size: int, escapes: bool = False) -> RankCode:
        flags = flag_table_set(entropy) if escapes else None
        return RankCode(self.rank_table_set(entropy, size), self.index_table_set(entropy), flags)

    @cached
    def index_table_set(self, entropy: str) -> TableSet:
        return make_table_set(entropy, self.counts("indices", len(self.order))[:, self.order])


super_codebook_of = cached(SuperCodebook)


@cached
def flag_table_set(entropy: str) -> TableSet:
    """Shares of escapes from 1/2048 to 2047/2048. A prefix code has nothing to choose."""
    shares = np.array([1, 4, 12, *range(32, 2048, 64), 2036, 2044, 2047] if entropy == "rans" else [], np.int64)
    return make_table_set(entropy, np.stack([2048 - shares, shares], 1))
