"""The encoder's search on any torch device: through the whole codebook, or through each block's state codebook."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.side_match.states import FAST_AREA, NO_ESCAPE, Search, StateFunction

# How many numbers a step holds at once.
_CPU_NUMBERS = 1 << 20
_GPU_NUMBERS = 1 << 25
_NORM_DIGITS = 3  # the bytes of a codeword's squared norm
_DENSE_RATIO = 32  # up to this N / M, one product with all codewords beats gathering the candidates


def rows_at_once(width: int, device: torch.device) -> int:
    """Returns how many rows of `width` numbers a step should hold."""
    numbers = _CPU_NUMBERS if device.type == "cpu" else _GPU_NUMBERS
    return max(numbers // width, 1)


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
        """Returns the squared distances (n, N) from blocks (n, d), less a constant for each block."""
        centred = blocks.to(self.words) if self.origin is None else blocks - self.origin
        return torch.addmm(self.norms, centred, self.centred.T, alpha=-2)

    def nearest(self, blocks: Tensor, reserved: int = 0) -> Tensor:
        """Returns the first codeword at the least distance from each block (n, d).

        The `reserved` codewords at each end of the codebook are left out.
        """
        parts = blocks.split(rows_at_once(max(self.words.shape), blocks.device))
        allowed = slice(reserved, len(self.words) - reserved)
        found = [self.distances(part)[:, allowed].min(1).indices for part in parts]
        return torch.cat(found) + reserved


@cached
def codewords_of(function: StateFunction, device: torch.device) -> Codewords:
    is_pixels = not len(function.classes)  # with edge classes, codewords are DCT coefficients
    fast = is_pixels and function.codebook.shape[1] == FAST_AREA
    return Codewords(upload(function.codebook, device), fast)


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
            self.rows = words.new_empty(widest, len(self.dense))  # a block, and the value of each digit of a norm
            self.products = words.new_empty(widest, len(words))
            for digit in range(_NORM_DIGITS):
                self.rows[:, FAST_AREA + digit].fill_(256**digit)

    def _distances(self, wave: slice, candidates: Tensor) -> Tensor:
        """Returns the squared distance (k, M) to each candidate. A dense product leaves out the block's own norm."""
        if self.dense is not None:
            count = candidates.shape[0]
            rows = self.rows[:count]
            rows[:, :FAST_AREA].copy_(self.blocks[wave])
            products = torch.mm(rows, self.dense, out=self.products[:count])
            return products.gather(1, candidates)
        words = torch.nn.functional.embedding(candidates, self.codewords.words)
        return words.sub_(self.blocks[wave, None]).square_().sum(2)

    def __call__(self, wave: slice, candidates: Tensor) -> Tensor:
        """Returns the symbol of each block of the wave, whose state codebooks are `candidates`."""
        distances = self._distances(wave, candidates)
        penalised = distances if self.penalties is None else distances + self.penalties
        rank = penalised.min(1).indices
        if self.escapes is None:
            return rank
        distance = distances.gather(1, rank[:, None])[:, 0]
        if self.dense is not None:
            blocks = self.rows.narrow(0, 0, len(rank))[:, :FAST_AREA]
            distance = distance + blocks.square().sum(1)
        return torch.where(distance.long() > self.limit, self.escapes[wave], rank)
