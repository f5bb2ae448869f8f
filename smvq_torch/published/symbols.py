"""Gathers what the passes of a published method chose into `Symbols`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from smvq_torch.runtime.devices.transfer import Array, upload
from smvq_torch.symbols import Symbols
from smvq_torch.waves.schedule import Schedule

MERGED = -1  # in place of the index of a block that ssmwvq3 merged into a larger one


class Sent(NamedTuple):
    """What one pass chose for some blocks, wherever the backend has it. A later pass overrules an earlier one."""

    slots: np.ndarray | slice  # (k,), or (k, blocks) for merged blocks
    symbols: Array  # a rank, or `size` plus an index
    codewords: Array
    size: int


def symbols_of(
    passes: Sequence[Sent], schedule: Schedule, to_host: Callable[[Array], np.ndarray], device: torch.device
) -> list[Symbols]:
    """For each plane."""
    indices, ranks, searched = (np.empty(schedule.size, kind) for kind in (np.int64, np.int64, np.bool_))
    for sent in passes:
        symbols, codewords = to_host(sent.symbols).astype(np.int64), to_host(sent.codewords).astype(np.int64)
        if isinstance(sent.slots, np.ndarray) and sent.slots.ndim == 2:
            symbols, codewords = symbols[:, None], np.array(MERGED)
        indices[sent.slots], searched[sent.slots] = codewords, symbols >= sent.size
        ranks[sent.slots] = np.where(symbols >= sent.size, symbols - sent.size, symbols)
    return [
        Symbols(upload(indices[slot_at], device), upload(ranks[slot_at], device), upload(searched[slot_at], device))
        for slot_at in schedule.slot_at
    ]
