"""`from_indices`, `from_ranks` and `state_codebook`, for the methods with one stage whose state is two codewords."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.errors import OptionError, SymbolError
from smvq_torch.methods.common.given import GivenPlane, first_block, given_plane, integers
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT, UP, Schedule
from smvq_torch.side_match.states import StateFunction
from smvq_torch.side_match.torch.ranking import table_ranker
from smvq_torch.side_match.torch.search import rows_at_once
from smvq_torch.symbols import Symbols

SIDE_NAMES = {UP: "above", LEFT: "left", DOWN: "below", RIGHT: "right"}


def plane_of(ranks: np.ndarray, searched: object, like: Symbols | None, block: int) -> GivenPlane:
    """Return the plane that has these ranks, and the size of `like`. Its indices are only placeholders."""
    if like is not None and not isinstance(like, Symbols):
        raise SymbolError(f"like must be Symbols, not a {type(like).__name__}")
    symbols = Symbols._make([ranks, ranks, searched, ()])
    if like is not None:
        symbols = symbols._replace(size=like.size)
    return given_plane(symbols, name="", block=block)


def checked_indices(indices: np.ndarray, count: int) -> np.ndarray:
    wrong = (indices < 0) | (indices >= count)
    if wrong.any():
        at = first_block(wrong)
        raise SymbolError(f"block {at}: its index is {indices[at]}, and must be from 0 to {count - 1}")
    return indices


def ranks_of(
    indices: np.ndarray, state_function: StateFunction, schedule: Schedule, escapes: bool, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `ranks` and `searched` of one plane's indices. All neighbours are known, so this takes one wave."""
    ranker = table_ranker(state_function, device)
    [slot_at] = schedule.slot_at
    size = state_function.size
    by_slot = np.full(schedule.size + 1, ranker.count)  # the last entry is for a missing neighbour
    by_slot[slot_at] = indices
    first, second = by_slot[schedule.neighbours].T
    states = (schedule.kind.astype(np.int64) * ranker.span + first) * ranker.span + second
    ranks = ranker.ranks_of(upload(states, device), upload(by_slot[:-1], device)).cpu().numpy()
    is_basic = np.arange(schedule.size) < schedule.basic
    outside = (ranks >= size) & ~is_basic
    if not escapes and outside.any():
        slot = int(outside.argmax())
        raise SymbolError(
            f"block {first_block(slot_at == slot)}: codeword {by_slot[slot]} is not in its state codebook of {size}, "
            "and the codec has no `escape`"
        )
    searched = (is_basic | outside)[slot_at]
    return np.where(searched, indices, ranks[slot_at]), searched


def neighbour_pair(given: Mapping[int, object], count: int) -> tuple[tuple[int, int], list[np.ndarray]]:
    """Return the two sides that were given, the vertical one first, and their neighbours' indices.

    A missing neighbour's index becomes `count`, which is its row in a cost table.
    """
    vertical = [side for side in (UP, DOWN) if given[side] is not None]
    horizontal = [side for side in (LEFT, RIGHT) if given[side] is not None]
    if len(vertical) != 1 or len(horizontal) != 1:
        raise OptionError("state_codebook takes one of above and below, and one of left and right")
    sides = (vertical[0], horizontal[0])
    neighbours = [integers(given[side], SIDE_NAMES[side], dimensions=1) for side in sides]
    if len(neighbours[0]) != len(neighbours[1]):
        raise SymbolError(f"the neighbours' numbers differ: {len(neighbours[0])} and {len(neighbours[1])}")
    for side, indices in zip(sides, neighbours, strict=True):
        wrong = (indices < -1) | (indices >= count)
        if wrong.any():
            place = int(wrong.argmax())
            raise SymbolError(f"{SIDE_NAMES[side]}[{place}] is {indices[place]}, and must be from -1 to {count - 1}")
    return sides, [np.where(indices < 0, count, indices) for indices in neighbours]


def state_codebooks(
    state_function: StateFunction, kind: int, neighbours: list[np.ndarray], device: torch.device
) -> Tensor:
    """Return the state codebook of each pair of neighbours, (n, M). `kind` is as in a `Schedule`."""
    ranker = table_ranker(state_function, device)
    first, second = neighbours
    states = upload((kind * ranker.span + first) * ranker.span + second, device)
    parts = states.split(rows_at_once(ranker.count, device))
    return torch.cat([ranker.state_codebooks(part) for part in parts])
