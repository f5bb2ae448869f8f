"""Gathers what the passes of a published method chose into `Symbols`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from smvq_torch.runtime.devices.transfer import Array, upload
from smvq_torch.symbols import Symbols
from smvq_torch.waves.schedule import Schedule

MERGED = -1  # in place of the index of a block that ssmwvq3 merged into a larger one


class CodedBlocks(NamedTuple):
    """What one pass chose for some blocks, wherever the backend has it. A later pass overrules an earlier one."""

    slots: np.ndarray | slice  # (k,), or (k, blocks) for merged blocks
    symbols: Array  # a rank, or `size` plus an index
    codewords: Array
    size: int


def symbols_of(
    passes: Sequence[CodedBlocks], schedule: Schedule, to_host: Callable[[Array], np.ndarray], device: torch.device
) -> list[Symbols]:
    """For each plane."""
    indices, ranks, searched = (np.empty(schedule.size, kind) for kind in (np.int64, np.int64, np.bool_))
    for coded in passes:
        symbols, codewords = to_host(coded.symbols).astype(np.int64), to_host(coded.codewords).astype(np.int64)
        if isinstance(coded.slots, np.ndarray) and coded.slots.ndim == 2:
            symbols, codewords = symbols[:, None], np.array(MERGED)
        indices[coded.slots], searched[coded.slots] = codewords, symbols >= coded.size
        ranks[coded.slots] = np.where(symbols >= coded.size, symbols - coded.size, symbols)
    return [
        Symbols(upload(indices[slot_at], device), upload(ranks[slot_at], device), upload(searched[slot_at], device))
        for slot_at in schedule.slot_at
    ]
