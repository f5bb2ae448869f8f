"""`from_indices`, `from_ranks` and `state_codebook`, for the methods with one stage whose state is two codewords."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.errors import OptionError, SymbolError
from smvq_torch.methods.common.given import GivenPlane, GivenSymbols, given_plane, integers
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT, UP, Schedule
from smvq_torch.side_match.states import StateFunction
from smvq_torch.side_match.torch.ranking import table_ranker
from smvq_torch.side_match.torch.search import rows_at_once
from smvq_torch.symbols import Symbols

SIDE_NAMES = {UP: "above", LEFT: "left", DOWN: "below", RIGHT: "right"}


def plane_of(ranks: np.ndarray, searched: object, like: Symbols | None, block: int) -> GivenPlane:
    if like is not None and not isinstance(like, Symbols):
        raise SymbolError(f"like must be Symbols, not a {type(like).__name__}")
    symbols = Symbols._make([ranks, ranks, searched, ()])
    return given_plane(symbols if like is None else symbols._replace(size=like.size), "", block)


def checked_indices(indices: np.ndarray, count: int) -> np.ndarray:
    wrong = (indices < 0) | (indices >= count)
    if wrong.any():
        at = tuple(np.argwhere(wrong)[0].tolist())
        raise SymbolError(f"block {at}: its index is {indices[at]}, and must be from 0 to {count - 1}")
    return indices


def ranks_of(
    indices: np.ndarray, state_function: StateFunction, schedule: Schedule, escapes: bool, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """One plane's `ranks` and `searched`. All its neighbours are known, so this takes one wave."""
    ranker = table_ranker(state_function, device)
    [slot_at] = schedule.slot_at
    size = state_function.size
    by_slot = np.full(schedule.size + 1, ranker.count)
    by_slot[slot_at] = indices
    first, second = by_slot[schedule.neighbours].T
    states = (schedule.kind.astype(np.int64) * ranker.span + first) * ranker.span + second
    ranks = ranker.ranks_of(upload(states, device), upload(by_slot[:-1], device)).cpu().numpy()
    is_basic = np.arange(schedule.size) < schedule.basic
    outside = (ranks >= size) & ~is_basic
    if not escapes:

        def cause(slot: int) -> str:
            return f"codeword {by_slot[slot]} is not in its state codebook of {size}, and the codec has no `escape`"

        GivenSymbols([GivenPlane("", (0, 0), {})], schedule, None).refuse(outside, np.arange(schedule.size), cause)
    searched = (is_basic | outside)[slot_at]
    return np.where(searched, indices, ranks[slot_at]), searched


def neighbour_pair(given: Mapping[int, object], count: int) -> tuple[tuple[int, int], list[np.ndarray]]:
    """The two sides that were given, the vertical one first, and their indices, with `count` for a missing one."""
    sides = [[side for side in pair if given[side] is not None] for pair in ((UP, DOWN), (LEFT, RIGHT))]
    if any(len(pair) != 1 for pair in sides):
        raise OptionError("state_codebook takes one of above and below, and one of left and right")
    [vertical], [horizontal] = sides
    neighbours = [integers(given[side], SIDE_NAMES[side], 1) for side in (vertical, horizontal)]
    if len(neighbours[0]) != len(neighbours[1]):
        raise SymbolError(f"the neighbours' numbers differ: {len(neighbours[0])} and {len(neighbours[1])}")
    for side, indices in zip((vertical, horizontal), neighbours, strict=True):
        if (wrong := (indices < -1) | (indices >= count)).any():
            place = int(wrong.argmax())
            raise SymbolError(f"{SIDE_NAMES[side]}[{place}] is {indices[place]}, and must be from -1 to {count - 1}")
    return (vertical, horizontal), [np.where(indices < 0, count, indices) for indices in neighbours]


def state_codebooks(
    state_function: StateFunction, kind: int, neighbours: list[np.ndarray], device: torch.device
) -> Tensor:
    ranker = table_ranker(state_function, device)
    states = upload((kind * ranker.span + neighbours[0]) * ranker.span + neighbours[1], device)
    return torch.cat([ranker.state_codebooks(part) for part in states.split(rows_at_once(ranker.count, device))])
