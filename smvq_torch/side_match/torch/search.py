"""The encoder's search on any torch device: through the whole codebook, or through each block's state codebook."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.side_match.states import NO_ESCAPE, Search, StateFunction

_CPU_NUMBERS, _GPU_NUMBERS = 1 << 20, 1 << 25  # that a step holds at once
_FAST_DIMENSION = 16
_NORM_DIGITS = 3  # bytes
_DENSE_RATIO = 32  # up to this N / M, one product with all codewords beats gathering the candidates


def rows_at_once(width: int, device: torch.device) -> int:
    """How many rows of `width` numbers a step should hold."""
    return max((_CPU_NUMBERS if device.type == "cpu" else _GPU_NUMBERS) // width, 1)


class Codewords:
    """A codebook (N, d) as the search takes it. Distances are float64, which TF32 and autocast leave alone.

    Pixels in blocks of 4×4 are the fast case. There float32 is exact: factors have 8 bits, which even bfloat16 holds,
    and sums stay below 2**22.
    """

    def __init__(self, words: Tensor, fast: bool = False) -> None:
        self.words = words.to(torch.float32 if fast else torch.float64)
        self.origin = None if fast else self.words[:1]  # far from the origin, a distance's terms would cancel
        self.centred = self.words if self.origin is None else self.words - self.origin
        self.norms = self.centred.square().sum(1)
        self.extended = None
        if fast:  # -2 c, and |c|² as three bytes that a block's three extra columns put together again
            digits = [(self.norms.long() >> 8 * digit & 255)[None] for digit in range(_NORM_DIGITS)]
            self.extended = torch.cat([-2 * self.words.T, *digits])

    def distances(self, blocks: Tensor) -> Tensor:
        """(n, d) -> (n, N): the squared distances, less a constant for each block."""
        centred = blocks.to(self.words) if self.origin is None else blocks - self.origin
        return torch.addmm(self.norms, centred, self.centred.T, alpha=-2)

    def nearest(self, blocks: Tensor, reserved: int = 0) -> Tensor:
        """(n, d) -> (n,): the first codeword at the least distance, but for `reserved` ones at each end."""
        parts = blocks.split(rows_at_once(max(self.words.shape), blocks.device))
        last = len(self.words) - reserved
        return torch.cat([self.distances(part)[:, reserved:last].min(1).indices for part in parts]) + reserved


@cached
def codewords_of(function: StateFunction, device: torch.device) -> Codewords:
    is_pixels = not len(function.classes)
    return Codewords(upload(function.codebook, device), is_pixels and function.codebook.shape[1] == _FAST_DIMENSION)


class Chooser:
    """A `Search` over given blocks, (n, d), of which a call takes at most `widest`."""

    def __init__(self, codewords: Codewords, size: int, search: Search, blocks: Tensor, widest: int) -> None:
        self.codewords = codewords
        self.limit = search.limit
        self.blocks = blocks
        words = codewords.words
        self.penalties = None if search.penalties is None else upload(search.penalties, words.device, words.dtype)
        # Which blocks escape is not known to the host, so every block is searched, before the waves.
        self.escapes = None if search.limit == NO_ESCAPE else size + codewords.nearest(blocks, search.reserved)
        self.dense = codewords.extended if len(words) <= _DENSE_RATIO * size else None
        if self.dense is not None:
            self.rows = words.new_empty(widest, len(self.dense))
            self.products = words.new_empty(widest, len(words))
            for digit in range(_NORM_DIGITS):
                self.rows[:, _FAST_DIMENSION + digit].fill_(256**digit)

    def _distances(self, wave: slice, candidates: Tensor) -> Tensor:
        """(k, M): the squared distance to each candidate. A dense product leaves out the block's squared norm."""
        if self.dense is not None:
            rows, products = self.rows[: candidates.shape[0]], self.products[: candidates.shape[0]]
            rows[:, :_FAST_DIMENSION].copy_(self.blocks[wave])
            return torch.mm(rows, self.dense, out=products).gather(1, candidates)
        words = torch.nn.functional.embedding(candidates, self.codewords.words)
        return words.sub_(self.blocks[wave, None]).square_().sum(2)

    def __call__(self, wave: slice, candidates: Tensor) -> Tensor:
        """Each block's symbol."""
        distances = self._distances(wave, candidates)
        rank = (distances if self.penalties is None else distances + self.penalties).min(1).indices
        if self.escapes is None:
            return rank
        distance = distances.gather(1, rank[:, None])[:, 0]
        if self.dense is not None:
            distance = distance + self.rows.narrow(0, 0, len(rank))[:, :_FAST_DIMENSION].square().sum(1)
        return torch.where(distance.long() > self.limit, self.escapes[wave], rank)
