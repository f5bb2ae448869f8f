"""The published methods on any torch device."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.published.edge_states import CONTINUING, FIRST_TWO
from smvq_torch.published.kernels.protocol import Coded
from smvq_torch.published.states import ABSENT, NO_ESCAPE, SHADE, TABLE_BYTES, Search, StateFunction
from smvq_torch.runtime.devices import transfer
from smvq_torch.runtime.devices.transfer import upload
from smvq_torch.runtime.memory.cache import cached
from smvq_torch.runtime.memory.footprint import Reserved
from smvq_torch.waves.schedule import Schedule


class TorchStateFunction:
    """A `StateFunction` on a device, with its table of state codebooks once that has paid for itself."""

    def __init__(self, state_function: StateFunction, device: torch.device) -> None:
        self.size, self.window, self.states, self.span = (
            state_function.size,
            state_function.window,
            state_function.states,
            state_function.costs.shape[1],
        )
        self.device, self.count = device, len(state_function.codebook)
        # float32 is exact for 4×4 pixels: factors have 8 bits, which even bfloat16 holds, and sums stay below 2**22.
        small = state_function.codebook.shape[1] == 16 and not len(state_function.classes)
        self.codebook = upload(state_function.codebook, device, torch.float32 if small else torch.float64)
        self.norms = self.codebook.square().sum(1)
        # For `Chooser`: -2 c, and |c|² as three bytes that a block's three extra columns put together again.
        digits = [(self.norms.long() >> shift & 255)[None] for shift in (0, 8, 16)]
        self.extended = torch.cat([-2 * self.codebook.T, *digits]) if small else None
        self.costs, self.window_start = (
            upload(state_function.costs, device),
            upload(state_function.window_start, device, torch.int64),
        )
        self.classes, self.unlikeness = (
            upload(state_function.classes, device, torch.int64),
            upload(state_function.unlikeness, device),
        )
        self.continuing, self.first_two = upload(CONTINUING, device), upload(FIRST_TWO, device)
        self.places = torch.arange(self.count, device=device)
        self.chunk = max(1, (1 << (20 if device.type == "cpu" else 25)) // self.count)  # rows of N held at once
        self.table: Tensor | None = None
        self._ranked, self._table_bytes = 0, 2 * self.states * self.size
        self.reserved = Reserved(device, self._table_bytes if self._table_bytes <= TABLE_BYTES else 0)

    def expect(self, blocks: int) -> None:
        """Tabulate every state once as many blocks have come as would cost half as much to rank."""
        self._ranked += blocks
        if self.table is None and self._table_bytes <= TABLE_BYTES and 2 * self._ranked >= self.states:
            states = torch.arange(self.states, device=self.device)
            self.table = torch.cat([self._rank_states(part).short() for part in states.split(self.chunk)])

    def least(self, costs: Tensor) -> Tensor:
        return torch.add(self.places, costs, alpha=self.count).topk(self.size, largest=False).indices

    def _rank_states(self, state: Tensor) -> Tensor:
        kind, pair = state // self.span**2, state % self.span**2
        rows = self.costs.flatten(0, 1)
        first = rows.index_select(0, 2 * kind * self.span + pair // self.span)
        second = rows.index_select(0, (2 * kind + 1) * self.span + pair % self.span)
        costs = torch.minimum(first, second) if len(self.classes) else first + second
        if self.window:
            place = self.places - self.window_start.take(pair)[:, None]
            costs = costs.masked_fill((place < 0) | (place >= self.window), 2**31 - 1)
        return self.least(costs)

    def state_codebooks(self, state: Tensor) -> Tensor:
        """(k,) numbered states -> (k, M) codeword indices."""
        return self._rank_states(state) if self.table is None else self.table.index_select(0, state).long()

    def state_blocks(self, words: Tensor) -> Tensor:
        """(k, 4) -> (k, 2), as in `published.edge_states`."""
        classes = self.classes.take(words)
        mask = ((classes == self.continuing).long() << torch.arange(4, device=self.device)).sum(1)
        other = 1 + self.unlikeness.take(words[:, :1] * self.span + words[:, 1:]).argmax(1)
        by_edge = (mask > 0) | ~((classes > SHADE) & (classes < ABSENT)).any(1)
        chosen = torch.where(by_edge[:, None], self.first_two.index_select(0, mask), torch.stack([0 * other, other], 1))
        return words.gather(1, chosen)

    def nearest(self, blocks: Tensor, reserved: int = 0) -> Tensor:
        words, norms = (table[reserved : self.count - reserved] for table in (self.codebook, self.norms))
        parts = (torch.addmm(norms, part.to(words), words.T, alpha=-2) for part in blocks.split(self.chunk))
        return torch.cat([part.min(1).indices for part in parts]) + reserved


device_state_function = cached(TorchStateFunction)


class Chooser:
    """A `Search` over given blocks."""

    def __init__(self, state_function: TorchStateFunction, search: Search, blocks: Tensor, widest: int) -> None:
        self.state_function, self.limit, self.blocks = state_function, search.limit, blocks
        self.penalties = (
            None
            if search.penalties is None
            else upload(search.penalties, state_function.device, state_function.norms.dtype)
        )
        # Which blocks escape is not known to the host, so every block is searched, before the waves.
        self.escapes = (
            None if search.limit == NO_ESCAPE else state_function.size + state_function.nearest(blocks, search.reserved)
        )
        # Unless the state codebook is a small part of the whole, one dense product beats gathering the candidates.
        self.dense = state_function.extended if state_function.count <= 32 * state_function.size else None
        if self.dense is not None:
            self.rows, self.products = (
                self.dense.new_empty(widest, 19),
                self.dense.new_empty(widest, state_function.count),
            )
            for column in range(3):
                self.rows[:, 16 + column].fill_(256**column)

    def _distances(self, wave: slice, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The blocks as floats, and (k, M): the squared distance to each candidate, less the block's squared norm."""
        if self.dense is not None:
            rows, products = self.rows[: candidates.shape[0]], self.products[: candidates.shape[0]]
            blocks = rows[:, :16].copy_(self.blocks[wave])
            return blocks, torch.mm(rows, self.dense, out=products).gather(1, candidates)
        blocks = self.blocks[wave].to(self.state_function.norms.dtype)
        words = self.state_function.codebook.index_select(0, candidates.flatten()).view(*candidates.shape, -1)
        return blocks, self.state_function.norms.take(candidates) - 2 * (words * blocks[:, None]).sum(2)

    def __call__(self, wave: slice, candidates: Tensor) -> Tensor:
        blocks, distances = self._distances(wave, candidates)
        rank = (distances if self.penalties is None else distances + self.penalties).min(1).indices
        if self.escapes is None:
            return rank
        distance = distances.gather(1, rank[:, None])[:, 0] + blocks.square().sum(1)
        return torch.where(distance.long() > self.limit, self.escapes[wave], rank)


def _codewords(candidates: Tensor, symbols: Tensor) -> Tensor:
    size = candidates.shape[1]
    return torch.where(symbols < size, candidates.gather(1, symbols.clamp_max(size - 1)[:, None])[:, 0], symbols - size)


def _to_host(symbols: Tensor, index: Tensor) -> Coded:
    both = transfer.download(torch.stack([symbols, index]).short()).view(np.uint16)
    return Coded(*both)


def code_surrounded(
    state_function: TorchStateFunction,
    search: Search,
    around: np.ndarray,
    previous: np.ndarray | None,
    blocks: Tensor | None,
    symbols: np.ndarray | None,
) -> Coded:
    rows, device = upload(around.T.astype(np.int64), state_function.device), state_function.device
    first = None if previous is None else upload(previous.astype(np.int64)[:, None], device)
    choose = None if blocks is None else Chooser(state_function, search, blocks, min(len(around), state_function.chunk))
    found = upload(np.zeros(len(around), np.int64) if symbols is None else symbols.astype(np.int64), device)
    index = torch.empty_like(found)
    for start in range(0, len(around), state_function.chunk):
        part = slice(start, start + state_function.chunk)
        costs = state_function.costs[0].index_select(0, rows[0, part])
        for table, words in zip(state_function.costs[1:], rows[1:], strict=True):
            costs += table.index_select(0, words[part])
        candidates = state_function.least(costs if first is None else costs.scatter_(1, first[part], -1))
        if choose:
            found[part].copy_(choose(part, candidates))
        index[part].copy_(_codewords(candidates, found[part]))
    return _to_host(found, index)


@cached
def _device_schedule(schedule: Schedule, span: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return upload(schedule.neighbours.ravel(), device), upload(schedule.kind, device, torch.int64) * span**2


class TorchStateCoder:
    """See `kernels.protocol.StateCoder`. A state is the pair of state codewords, and the state codebook."""

    def __init__(
        self,
        state_function: TorchStateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Tensor | None,
        symbols: np.ndarray | None,
    ) -> None:
        self.state_function, self.schedule, basic = state_function, schedule, slice(schedule.basic)
        state_function.expect(schedule.size - schedule.basic)
        self.neighbours, self.first_state = _device_schedule(schedule, state_function.span, state_function.device)
        self.index = torch.full(
            (schedule.size + 1,), state_function.count, dtype=torch.int64, device=state_function.device
        )
        self.chooser = None if blocks is None else Chooser(state_function, search, blocks, schedule.widest)
        self.symbols = (
            torch.empty_like(self.first_state)
            if symbols is None
            else upload(symbols.astype(np.int64), state_function.device)
        )
        if blocks is not None:
            self.symbols[basic].copy_(state_function.nearest(blocks[basic]) + state_function.size)
        self.index[basic].copy_(self.symbols[basic] - state_function.size)

    def waves(self) -> list[slice]:
        return self.schedule.waves()

    def state(self, wave: slice) -> tuple[Tensor, Tensor]:
        state_function, around = self.state_function, self.schedule.neighbours.shape[1]
        words = self.index.index_select(0, self.neighbours[around * wave.start : around * wave.stop]).view(-1, around)
        words = state_function.state_blocks(words) if around > 2 else words
        a, b = words.unbind(1)
        state = torch.add(b, a, alpha=state_function.span)
        return words, state_function.state_codebooks(
            state.add_(self.first_state[wave]) if state_function.states > state_function.span**2 else state
        )

    def choose(self, wave: slice, state: tuple[Tensor, Tensor]) -> Tensor:
        return self.symbols[wave].copy_(self.chooser(wave, state[1])) if self.chooser else self.symbols[wave]

    def reconstruct(self, wave: slice, state: tuple[Tensor, Tensor], symbols: Tensor) -> None:
        if self.chooser and self.chooser.escapes is None:
            torch.gather(state[1], 1, symbols[:, None], out=self.index[wave, None])
        else:
            self.index[wave].copy_(_codewords(state[1], symbols))

    def expose(self, wave: slice, state: tuple[Tensor, Tensor]) -> np.ndarray:
        return transfer.download(torch.cat(state, 1).short())

    def accept(self, wave: slice, symbols: np.ndarray) -> Tensor:
        return self.symbols[wave].copy_(torch.from_numpy(symbols.astype(np.int64)), non_blocking=True)

    def results(self) -> Coded:
        return _to_host(self.symbols, self.index[:-1])

    def codewords(self) -> transfer.Array:
        return self.results().codewords
