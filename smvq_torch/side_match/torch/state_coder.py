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
    size = candidates.shape[1]
    return torch.where(symbols < size, candidates.gather(1, symbols.clamp_max(size - 1)[:, None])[:, 0], symbols - size)


def _to_host(symbols: Tensor, index: Tensor) -> Coded:
    both = transfer.download(torch.stack([symbols, index]).short()).view(np.uint16)
    return Coded(*both)


def code_surrounded(
    ranker: TableRanker, around: np.ndarray, previous: np.ndarray | None, source: Chooser | Tensor
) -> Coded:
    """`source` is an encoder's search, or a decoder's symbols."""
    rows = upload(around.T.astype(np.int64), ranker.device)
    device = ranker.device
    first = None if previous is None else upload(previous.astype(np.int64)[:, None], device)
    symbols = source if isinstance(source, Tensor) else rows.new_empty(len(around))
    index = torch.empty_like(symbols)
    step = rows_at_once(ranker.count, device)
    for start in range(0, len(around), step):
        part = slice(start, start + step)
        costs = ranker.costs[0].index_select(0, rows[0, part])
        for table, words in zip(ranker.costs[1:], rows[1:], strict=True):
            costs += table.index_select(0, words[part])
        candidates = ranker.first(ranker.keys_of_costs(costs if first is None else costs.scatter_(1, first[part], -1)))
        if isinstance(source, Chooser):
            symbols[part].copy_(source(part, candidates))
        index[part].copy_(_codewords(candidates, symbols[part]))
    return _to_host(symbols, index)


@cached
def raster_slots(schedule: Schedule, device: torch.device) -> Tensor:
    return upload(schedule.raster_slots(), device)


@cached
def _device_schedule(schedule: Schedule, span: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return upload(schedule.neighbours.ravel(), device), upload(schedule.kind, device, torch.int64) * span**2


class TorchStateCoder:
    """See `protocol.StateCoder`. `source` is an encoder's search, or a decoder's symbols by slot, as int64."""

    def __init__(self, ranker: Ranker, schedule: Schedule, source: Chooser | Tensor) -> None:
        self.ranker = ranker
        self.schedule = schedule
        basic = slice(schedule.basic)
        ranker.expect(schedule.size - schedule.basic)
        self.neighbours, self.first_state = _device_schedule(schedule, ranker.span, ranker.device)
        self.index = torch.full((schedule.size + 1,), ranker.count, dtype=torch.int64, device=ranker.device)
        self.chooser = source if isinstance(source, Chooser) else None
        self.symbols = source if isinstance(source, Tensor) else torch.empty_like(self.first_state)
        if self.chooser:
            self.symbols[basic].copy_(self.chooser.codewords.nearest(self.chooser.blocks[basic]) + ranker.size)
        self.index[basic].copy_(self.symbols[basic] - ranker.size)

    def waves(self) -> list[slice]:
        return self.schedule.waves()

    def state(self, wave: slice) -> WaveState:
        ranker = self.ranker
        around = self.schedule.neighbours.shape[1]
        words = self.index.index_select(0, self.neighbours[around * wave.start : around * wave.stop]).view(-1, around)
        words = ranker.state_blocks(words)
        a, b = words.unbind(1)
        state = torch.add(b, a, alpha=ranker.span)
        return words, ranker.state_codebooks(state.add_(self.first_state[wave]) if ranker.kinds > 1 else state)

    def choose(self, wave: slice, state: WaveState) -> Tensor:
        return self.symbols[wave].copy_(self.chooser(wave, state[1])) if self.chooser else self.symbols[wave]

    def reconstruct(self, wave: slice, state: WaveState, symbols: Tensor) -> None:
        if self.chooser and self.chooser.escapes is None:
            torch.gather(state[1], 1, symbols[:, None], out=self.index[wave, None])
        else:
            self.index[wave].copy_(_codewords(state[1], symbols))

    def expose(self, wave: slice, state: WaveState) -> np.ndarray:
        return transfer.checked(transfer.download(torch.cat(state, 1).short()), 0, self.ranker.count, "codewords")

    def accept(self, wave: slice, symbols: np.ndarray) -> Tensor:
        return self.symbols[wave].copy_(torch.from_numpy(symbols.astype(np.int64)), non_blocking=True)

    def results(self) -> Coded:
        return _to_host(self.symbols, self.index[:-1])

    def codewords(self) -> transfer.Array:
        return self.results().codewords
