"""Gathers what the passes of a published method chose into `Symbols`."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch

from smvq_torch._runtime.devices.transfer import Array, upload
from smvq_torch.side_match.schedule import Schedule, Size
from smvq_torch.side_match.states import FAST_BLOCK
from smvq_torch.symbols import MERGED, Symbols

ALL_SLOTS = slice(None)


class CodedBlocks(NamedTuple):
    """What one pass chose for some blocks, wherever the backend has it. A later pass overrules an earlier one."""

    slots: np.ndarray | slice  # (k,), or (k, blocks) for merged blocks
    symbols: Array  # a rank, or `size` plus an index
    codewords: Array  # or the levels of the DC
    size: int
    role: Literal["indices", "first_stage", "merged", "dc"] = "indices"


def symbols_of(
    passes: Sequence[CodedBlocks],
    schedule: Schedule,
    sizes: Sequence[Size],
    to_host: Callable[[Array], np.ndarray],
    device: torch.device,
) -> list[Symbols]:
    """For each plane."""
    indices, ranks, searched = (np.empty(schedule.size, kind) for kind in (np.int64, np.int64, np.bool_))
    others: dict[str, np.ndarray] = {}
    first_stage: tuple[np.ndarray, ...] = ()
    for coded in passes:
        symbols = to_host(coded.symbols).astype(np.int64)
        codewords = to_host(coded.codewords).astype(np.int64)
        if coded.role == "dc":
            others["dc"] = codewords
            continue
        if coded.role == "merged":
            assert isinstance(coded.slots, np.ndarray)
            merges = others.setdefault("merges", np.zeros(schedule.size, np.int64))
            merges[coded.slots] = FAST_BLOCK * math.isqrt(coded.slots.shape[1])
            others.setdefault("merged_indices", np.full(schedule.size, MERGED))[coded.slots] = codewords[:, None]
            symbols = symbols[:, None]
            codewords = np.array(MERGED)
        indices[coded.slots], searched[coded.slots] = codewords, symbols >= coded.size
        ranks[coded.slots] = np.where(symbols >= coded.size, symbols - coded.size, symbols)
        if coded.role == "first_stage":
            first_stage = indices.copy(), ranks.copy(), searched.copy()

    def of_plane(slot_at: np.ndarray, size: Size) -> Symbols:
        def grids(*arrays: np.ndarray) -> list[torch.Tensor]:
            return [upload(array[slot_at], device) for array in arrays]

        first = Symbols._make([*grids(*first_stage), ()]) if first_stage else None
        named = dict(zip(others, grids(*others.values()), strict=True))
        return Symbols._make([*grids(indices, ranks, searched), ()])._replace(size=size, first_stage=first, **named)

    return [of_plane(slot_at, size) for slot_at, size in zip(schedule.slot_at, sizes, strict=True)]


def last_codewords(passes: Sequence[CodedBlocks], to_host: Callable[[Array], np.ndarray]) -> np.ndarray:
    """By slot. The first pass covers every block."""
    index = to_host(passes[0].codewords).copy()
    for coded in passes[1:]:
        index[coded.slots] = to_host(coded.codewords)
    return index
