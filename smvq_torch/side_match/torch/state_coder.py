"""Wavefronts on any torch device, for any block size and number of channels."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices import transfer
from smvq_torch._runtime.devices.transfer import upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.side_match.torch.ranking import Ranker, TableRanker
from smvq_torch.side_match.torch.search import Chooser, rows_at_once

WaveState = tuple[Tensor, Tensor]  # each block's two state codewords, and its state codebook


def _codewords(candidates: Tensor, symbols: Tensor) -> Tensor:
    """Returns the codeword that each symbol stands for, given its block's state codebook."""
    size = candidates.shape[1]
    ranks = symbols.clamp_max(size - 1)
    ranked = candidates.gather(1, ranks[:, None])[:, 0]
    return torch.where(symbols < size, ranked, symbols - size)


def _to_host(symbols: Tensor, index: Tensor) -> Coded:
    both = transfer.download(torch.stack([symbols, index]).short()).view(np.uint16)
    return Coded(*both)


def code_surrounded(
    ranker: TableRanker, around: np.ndarray, previous: np.ndarray | None, source: Chooser | Tensor
) -> Coded:
    """See `protocol.Backend.code_surrounded`. `source` is an encoder's search, or a decoder's symbols."""
    device = ranker.device
    rows = upload(around.T.astype(np.int64), device)  # a row of neighbours for each cost table
    first = None if previous is None else upload(previous.astype(np.int64)[:, None], device)
    symbols = source if isinstance(source, Tensor) else rows.new_empty(len(around))
    index = torch.empty_like(symbols)
    step = rows_at_once(ranker.count, device)
    for start in range(0, len(around), step):
        part = slice(start, start + step)
        costs = ranker.costs[0].index_select(0, rows[0, part])
        for table, words in zip(ranker.costs[1:], rows[1:], strict=True):
            costs += table.index_select(0, words[part])
        if first is not None:
            costs.scatter_(1, first[part], -1)  # below any other cost
        candidates = ranker.first(ranker.keys_of_costs(costs))
        if isinstance(source, Chooser):
            symbols[part].copy_(source(part, candidates))
        index[part].copy_(_codewords(candidates, symbols[part]))
    return _to_host(symbols, index)


@cached
def raster_slots(schedule: Schedule, device: torch.device) -> Tensor:
    return upload(schedule.raster_slots(), device)


@cached
def _device_schedule(schedule: Schedule, span: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns the slots' neighbours, flattened, and the number of the first state of each slot's kind."""
    neighbours = upload(schedule.neighbours.ravel(), device)
    kinds = upload(schedule.kind, device, torch.int64)
    return neighbours, kinds * span**2


class TorchStateCoder:
    """See `protocol.StateCoder`. `source` is an encoder's search, or a decoder's symbols by slot, as int64."""

    def __init__(self, ranker: Ranker, schedule: Schedule, source: Chooser | Tensor) -> None:
        self.ranker = ranker
        self.schedule = schedule
        basic = slice(schedule.basic)
        ranker.expect(schedule.size - schedule.basic)
        self.neighbours, self.first_state = _device_schedule(schedule, ranker.span, ranker.device)
        # Each slot's codeword. The extra last one stands for a missing neighbour.
        self.index = torch.full((schedule.size + 1,), ranker.count, dtype=torch.int64, device=ranker.device)
        self.chooser = source if isinstance(source, Chooser) else None
        self.symbols = source if isinstance(source, Tensor) else torch.empty_like(self.first_state)
        if self.chooser:
            nearest = self.chooser.codewords.nearest(self.chooser.blocks[basic])
            self.symbols[basic].copy_(nearest + ranker.size)
        self.index[basic].copy_(self.symbols[basic] - ranker.size)

    def waves(self) -> list[slice]:
        return self.schedule.waves()

    def state(self, wave: slice) -> WaveState:
        ranker = self.ranker
        around = self.schedule.neighbours.shape[1]
        neighbours = self.neighbours[around * wave.start : around * wave.stop]
        words = ranker.state_blocks(self.index.index_select(0, neighbours).view(-1, around))
        a, b = words.unbind(1)
        state = torch.add(b, a, alpha=ranker.span)
        if ranker.kinds > 1:
            state.add_(self.first_state[wave])
        return words, ranker.state_codebooks(state)

    def choose(self, wave: slice, state: WaveState) -> Tensor:
        _, candidates = state
        symbols = self.symbols[wave]
        if self.chooser:
            symbols.copy_(self.chooser(wave, candidates))
        return symbols

    def reconstruct(self, wave: slice, state: WaveState, symbols: Tensor) -> None:
        _, candidates = state
        if self.chooser and self.chooser.escapes is None:  # every symbol is a rank
            torch.gather(candidates, 1, symbols[:, None], out=self.index[wave, None])
        else:
            self.index[wave].copy_(_codewords(candidates, symbols))

    def expose(self, wave: slice, state: WaveState) -> np.ndarray:
        exposed = transfer.download(torch.cat(state, 1).short())
        return transfer.checked(exposed, low=0, high=self.ranker.count, what="codewords")

    def accept(self, wave: slice, symbols: np.ndarray) -> Tensor:
        return self.symbols[wave].copy_(torch.from_numpy(symbols.astype(np.int64)), non_blocking=True)

    def results(self) -> Coded:
        return _to_host(self.symbols, self.index[:-1])

    def codewords(self) -> transfer.Array:
        return self.results().codewords
