"""Gathers what the passes of a published method chose into `Symbols`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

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
    codewords: Array  # the codewords' indices, or the DC's levels
    size: int  # of the state codebook, or 0 if every symbol is an index
    role: Literal["indices", "first_stage", "merged", "dc"] = "indices"


def _fields_by_slot(
    passes: Sequence[CodedBlocks], slots: int, to_host: Callable[[Array], np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the fields of `Symbols` that the passes fill, each by slot; and those of the first stage, if any."""
    indices = np.empty(slots, np.int64)
    ranks = np.empty(slots, np.int64)
    searched = np.empty(slots, np.bool_)
    fields: dict[str, np.ndarray] = {"indices": indices, "ranks": ranks, "searched": searched}
    first_stage = {}
    for coded in passes:
        symbols = to_host(coded.symbols).astype(np.int64)
        codewords = to_host(coded.codewords).astype(np.int64)
        if coded.role == "dc":
            fields["dc"] = codewords
            continue
        if coded.role == "merged":
            assert isinstance(coded.slots, np.ndarray)
            merges = fields.setdefault("merges", np.zeros(slots, np.int64))
            merges[coded.slots] = FAST_BLOCK * math.isqrt(coded.slots.shape[1])
            merged_indices = fields.setdefault("merged_indices", np.full(slots, MERGED))
            merged_indices[coded.slots] = codewords[:, None]
            indices[coded.slots] = MERGED
            symbols = symbols[:, None]  # all parts of a merged block have its rank
        else:
            indices[coded.slots] = codewords
        is_index = symbols >= coded.size
        searched[coded.slots] = is_index
        ranks[coded.slots] = np.where(is_index, symbols - coded.size, symbols)
        if coded.role == "first_stage":
            first_stage = {"indices": indices.copy(), "ranks": ranks.copy(), "searched": searched.copy()}
    return fields, first_stage


def symbols_of(
    passes: Sequence[CodedBlocks],
    schedule: Schedule,
    sizes: Sequence[Size],
    to_host: Callable[[Array], np.ndarray],
    device: torch.device,
) -> list[Symbols]:
    """Return the `Symbols` of each plane, on `device`."""
    fields, first_stage = _fields_by_slot(passes, schedule.size, to_host)

    def grids(by_slot: dict[str, np.ndarray], slot_at: np.ndarray) -> dict[str, Any]:
        return {name: upload(array[slot_at], device) for name, array in by_slot.items()}

    planes = []
    for slot_at, size in zip(schedule.slot_at, sizes, strict=True):
        first = Symbols(**grids(first_stage, slot_at)) if first_stage else None
        planes.append(Symbols(**grids(fields, slot_at), size=size, first_stage=first))
    return planes


def last_codewords(passes: Sequence[CodedBlocks], to_host: Callable[[Array], np.ndarray]) -> np.ndarray:
    """Return each block's codeword from the last pass that coded it, by slot. The first pass covers every block."""
    index = to_host(passes[0].codewords).copy()
    for coded in passes[1:]:
        index[coded.slots] = to_host(coded.codewords)
    return index
