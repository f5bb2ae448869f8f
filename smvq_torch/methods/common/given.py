"""Checks a user's `Symbols`, and hands them to a method's decoder as if they came from its codes.

So `write` takes the very path that a decoder will, and no kernel meets a symbol outside its alphabet.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.errors import SymbolError
from smvq_torch.side_match.plane_codes import RankCode, SymbolOrder, Writers
from smvq_torch.side_match.schedule import Schedule, Size, grid_of
from smvq_torch.symbols import Symbols

_LARGEST = np.iinfo(np.int64).max


def integers(values: object, name: str, dimensions: int = 2) -> np.ndarray:
    """Convert a tensor, an array or a list, of any integer type or of bool, to int64 on the host."""
    try:
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
    except (TypeError, ValueError):  # bfloat16, or ragged lists
        raise SymbolError(f"{name} must hold integers in {dimensions} dimensions") from None
    if array.dtype.kind not in "iub" or array.ndim != dimensions or (dimensions > 1 and not array.size):
        wanted = "(rows, columns), with at least one block" if dimensions > 1 else "(n,)"
        found = type(values).__name__ if array.dtype == object else f"{array.dtype} {array.shape}"
        raise SymbolError(f"{name} must be integers {wanted}, not {found}")
    if array.dtype == np.uint64:
        array = np.minimum(array, np.uint64(_LARGEST))  # so that a huge value does not wrap round
    return array.astype(np.int64)


def first_block(mask: np.ndarray) -> tuple[int, int]:
    """Return the row and column of the first block in a mask."""
    row, column = np.argwhere(mask)[0].tolist()
    return row, column


class GivenPlane(NamedTuple):
    name: str  # what an error puts before the block
    size: Size
    grids: dict[str, np.ndarray]  # by field, such as "ranks" or "first_stage.ranks"


def _fields(symbols: object, name: str) -> dict[str, Any]:
    """Return the grids that `symbols` has, by the names that `GivenPlane.grids` uses."""
    if not isinstance(symbols, Symbols):
        raise SymbolError(f"{name}expected Symbols, not a {type(symbols).__name__}")
    fields = {field: getattr(symbols, field) for field in ("indices", "ranks", "searched")}
    for field in ("dc", "merges", "merged_indices"):
        if getattr(symbols, field) is not None:
            fields[field] = getattr(symbols, field)
    if symbols.first_stage is not None:
        first = _fields(symbols.first_stage, f"{name}first_stage: ")
        fields |= {f"first_stage.{field}": grid for field, grid in first.items()}
    return fields


def given_plane(symbols: Symbols, name: str, block: int, size: Size | None = None) -> GivenPlane:
    """Check the types and shapes of one plane's symbols. Chroma is given the `size` that follows from luma's."""
    grids = {field: integers(grid, name + field) for field, grid in _fields(symbols, name).items()}
    rows, columns = grids["ranks"].shape
    if size is None:
        size = symbols.size
    if size is None:
        size = (block * rows, block * columns)
    sides = integers(size, f"{name}size", dimensions=1).tolist()
    if len(sides) != 2 or grid_of(tuple(sides), block) != (rows, columns):
        raise SymbolError(f"{name}{rows}×{columns} blocks of {block}×{block} do not make a plane of size {size}")
    for field, grid in grids.items():
        if grid.shape != (rows, columns):
            raise SymbolError(f"{name}{field} has the shape {grid.shape}, and ranks has {(rows, columns)}")
    return GivenPlane(name, (sides[0], sides[1]), grids)


class GivenSymbols:
    """`Readers` that take their symbols from a user's planes. What a decoder reads goes to `writers` too."""

    def __init__(self, planes: Sequence[GivenPlane], schedule: Schedule, writers: Writers | None) -> None:
        self.planes = planes
        self.schedule = schedule
        self.writers = writers

    def by_slot(self, field: str) -> np.ndarray:
        """Return a field of all planes as one array, by slot."""
        merged = np.empty(self.schedule.size, np.int64)
        for plane, slot_at in zip(self.planes, self.schedule.slot_at, strict=True):
            if field not in plane.grids:
                raise SymbolError(f"{plane.name}this method sends {field.split('.')[0]}, which the Symbols lack")
            merged[slot_at] = plane.grids[field]
        return merged

    def refuse(self, wrong: np.ndarray, slots: np.ndarray, cause: Callable[[int], str]) -> None:
        """Raise an error for the first of the slots that is `wrong`, if any is. `cause` takes its place among them."""
        if wrong.any():
            place = int(wrong.argmax())
            plane = int(self.schedule.plane[slots[place]])
            at = first_block(self.schedule.slot_at[plane] == slots[place])
            raise SymbolError(f"{self.planes[plane].name}block {at}: {cause(place)}")

    def _symbols(self, code: RankCode, order: SymbolOrder) -> np.ndarray:
        """Return the symbols of one pass, after checking that its code can hold them."""
        if order.slots is None:
            slots = np.arange(self.schedule.size)
        else:  # a merged block's symbol is that of its upper left block
            slots = order.slots.reshape(len(order.slots), -1)[:, 0]
        prefix = "first_stage." if order.is_first_stage else ""
        ranks = self.by_slot(f"{prefix}ranks")[slots]
        searched = self.by_slot(f"{prefix}searched")[slots] != 0
        stage = "in the first stage, " if order.is_first_stage else ""
        if code.indices is None:  # every symbol is an index
            count = code.size
            is_basic = np.ones(len(slots), bool)
            offset = 0
        else:
            count = code.indices.start.shape[1]
            is_basic = np.arange(len(slots)) < sum(order.basic)
            offset = code.size
        self.refuse(is_basic & ~searched, slots, lambda _: f"{stage}it is basic, so `searched` must hold")
        if code.flags is None:
            self.refuse(searched & ~is_basic, slots, lambda _: f"{stage}`searched` holds, and no block can escape")
        limits = np.where(searched, count, code.size)

        def out_of_range(k: int) -> str:
            what = "index" if searched[k] else "rank"
            return f"{stage}its {what} is {ranks[k]}, and must be from 0 to {limits[k] - 1}"

        self.refuse((ranks < 0) | (ranks >= limits), slots, out_of_range)
        return (ranks + offset * searched).astype(np.uint16)

    def read(self, code: RankCode, order: SymbolOrder) -> Array:
        if not sum(order.counts):
            return np.zeros(0, np.uint16)
        symbols = self._symbols(code, order)
        if self.writers is not None:
            self.writers.write(code, order, symbols)
        return symbols

    def finish(self) -> None:
        """Do nothing, since there is no code that could end early."""

    def check(self, found: Sequence[Symbols]) -> None:
        """Refuse the planes unless they are what a decoder has `found` from their ranks."""
        for plane, symbols, slot_at in zip(self.planes, found, self.schedule.slot_at, strict=True):
            decoded = _fields(symbols, name="")
            first_stage_first = sorted(plane.grids, key=lambda field: not field.startswith("first_stage"))
            for field in first_stage_first:
                if field not in decoded:
                    raise SymbolError(f"{plane.name}this method does not send {field.split('.')[0]}")
                given = plane.grids[field]
                wanted = decoded[field].cpu().numpy()
                differs = given.astype(wanted.dtype) != wanted  # as bool for `searched`, and otherwise as int64
                if differs.any():
                    at = first_block(slot_at == slot_at[differs].min())  # the first in coding order
                    raise SymbolError(
                        f"{plane.name}block {at}: `{field}` has {given[at]}, but the ranks lead a decoder to "
                        f"{int(wanted[at])}; from_indices and from_ranks make Symbols that agree"
                    )
