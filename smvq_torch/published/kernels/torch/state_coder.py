"""The published methods on any torch device."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.published.edge_states import CONTINUING, FIRST_TWO
from smvq_torch.published.kernels.protocol import Coded
from smvq_torch.published.states import ABSENT, NO_ESCAPE, SHADE, TABLE_BYTES, Search, StateRule
from smvq_torch.runtime.devices import transfer
from smvq_torch.runtime.devices.transfer import upload
from smvq_torch.runtime.memory.footprint import Reserved
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.waves.schedule import Schedule


class DeviceRule:
    """A `StateRule` on a device, with its table of state codebooks once that has paid for itself."""

    def __init__(self, rule: StateRule, device: torch.device) -> None:
        self.size, self.window, self.states, self.span = rule.size, rule.window, rule.states, rule.costs.shape[1]
        self.device, self.count = device, len(rule.codebook)
        # float32 is exact for 4×4 pixels: factors have 8 bits, which even bfloat16 holds, and sums stay below 2**22.
        small = rule.codebook.shape[1] == 16 and not len(rule.classes)
        self.codebook = upload(rule.codebook, device, torch.float32 if small else torch.float64)
        self.norms = self.codebook.square().sum(1)
        # For `Chooser`: -2 c, and |c|² as three bytes that a block's three extra columns put together again.
        digits = [(self.norms.long() >> shift & 255)[None] for shift in (0, 8, 16)]
        self.extended = torch.cat([-2 * self.codebook.T, *digits]) if small else None
        self.costs, self.window_start = upload(rule.costs, device), upload(rule.window_start, device, torch.int64)
        self.classes, self.unlikeness = upload(rule.classes, device, torch.int64), upload(rule.unlikeness, device)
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


device_rule = kept(DeviceRule)


class Chooser:
    """A `Search` over given blocks."""

    def __init__(self, rule: DeviceRule, search: Search, blocks: Tensor, widest: int) -> None:
        self.rule, self.limit, self.blocks = rule, search.limit, blocks
        self.penalties = None if search.penalties is None else upload(search.penalties, rule.device, rule.norms.dtype)
        # Which blocks escape is not known to the host, so every block is searched, before the waves.
        self.escapes = None if search.limit == NO_ESCAPE else rule.size + rule.nearest(blocks, search.reserved)
        # Unless the state codebook is a small part of the whole, one dense product beats gathering the candidates.
        self.dense = rule.extended if rule.count <= 32 * rule.size else None
        if self.dense is not None:
            self.rows, self.products = self.dense.new_empty(widest, 19), self.dense.new_empty(widest, rule.count)
            for column in range(3):
                self.rows[:, 16 + column].fill_(256**column)

    def _distances(self, wave: slice, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The blocks as floats, and (k, M): the squared distance to each candidate, less the block's squared norm."""
        if self.dense is not None:
            rows, products = self.rows[: candidates.shape[0]], self.products[: candidates.shape[0]]
            blocks = rows[:, :16].copy_(self.blocks[wave])
            return blocks, torch.mm(rows, self.dense, out=products).gather(1, candidates)
        blocks = self.blocks[wave].to(self.rule.norms.dtype)
        words = self.rule.codebook.index_select(0, candidates.flatten()).view(*candidates.shape, -1)
        return blocks, self.rule.norms.take(candidates) - 2 * (words * blocks[:, None]).sum(2)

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
    rule: DeviceRule,
    search: Search,
    around: np.ndarray,
    previous: np.ndarray | None,
    blocks: Tensor | None,
    symbols: np.ndarray | None,
) -> Coded:
    rows, device = upload(around.T.astype(np.int64), rule.device), rule.device
    first = None if previous is None else upload(previous.astype(np.int64)[:, None], device)
    choose = None if blocks is None else Chooser(rule, search, blocks, min(len(around), rule.chunk))
    found = upload(np.zeros(len(around), np.int64) if symbols is None else symbols.astype(np.int64), device)
    index = torch.empty_like(found)
    for start in range(0, len(around), rule.chunk):
        part = slice(start, start + rule.chunk)
        costs = rule.costs[0].index_select(0, rows[0, part])
        for table, words in zip(rule.costs[1:], rows[1:], strict=True):
            costs += table.index_select(0, words[part])
        candidates = rule.least(costs if first is None else costs.scatter_(1, first[part], -1))
        if choose:
            found[part].copy_(choose(part, candidates))
        index[part].copy_(_codewords(candidates, found[part]))
    return _to_host(found, index)


@kept
def _device_schedule(schedule: Schedule, span: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return upload(schedule.neighbours.ravel(), device), upload(schedule.kind, device, torch.int64) * span**2


class StateCoder:
    """See `kernels.protocol.StateCoder`. A state is the pair of state codewords, and the state codebook."""

    def __init__(
        self, rule: DeviceRule, search: Search, schedule: Schedule, blocks: Tensor | None, symbols: np.ndarray | None
    ) -> None:
        self.rule, self.schedule, basic = rule, schedule, slice(schedule.basic)
        rule.expect(schedule.size - schedule.basic)
        self.neighbours, self.first_state = _device_schedule(schedule, rule.span, rule.device)
        self.index = torch.full((schedule.size + 1,), rule.count, dtype=torch.int64, device=rule.device)
        self.chooser = None if blocks is None else Chooser(rule, search, blocks, schedule.widest)
        self.symbols = (
            torch.empty_like(self.first_state) if symbols is None else upload(symbols.astype(np.int64), rule.device)
        )
        if blocks is not None:
            self.symbols[basic].copy_(rule.nearest(blocks[basic]) + rule.size)
        self.index[basic].copy_(self.symbols[basic] - rule.size)

    def waves(self) -> list[slice]:
        return self.schedule.waves()

    def state(self, wave: slice) -> tuple[Tensor, Tensor]:
        rule, around = self.rule, self.schedule.neighbours.shape[1]
        words = self.index.index_select(0, self.neighbours[around * wave.start : around * wave.stop]).view(-1, around)
        words = rule.state_blocks(words) if around > 2 else words
        a, b = words.unbind(1)
        state = torch.add(b, a, alpha=rule.span)
        return words, rule.state_codebooks(state.add_(self.first_state[wave]) if rule.states > rule.span**2 else state)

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
