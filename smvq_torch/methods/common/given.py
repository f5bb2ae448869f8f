"""`Symbols` from a user: checked, and handed to a method's decoder as if they came from its codes.

So `write` takes the very path that a decoder will, and no kernel meets a symbol outside its alphabet.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.errors import SymbolError
from smvq_torch.side_match.plane_codes import RankCode, SymbolOrder, Writers
from smvq_torch.side_match.schedule import Grid, Schedule, Size, grid_of
from smvq_torch.symbols import Symbols

_LARGEST = np.iinfo(np.int64).max


def integers(values: object, name: str, dimensions: int = 2) -> np.ndarray:
    """A tensor, an array or a list of any integer type or of bool, as int64 on the host."""
    try:
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
    except (TypeError, ValueError):  # bfloat16, or ragged lists
        raise SymbolError(f"{name} must hold integers in {dimensions} dimensions") from None
    if array.dtype.kind not in "iub" or array.ndim != dimensions or (dimensions > 1 and not array.size):
        wanted = "(rows, columns), with at least one block" if dimensions > 1 else "(n,)"
        found = type(values).__name__ if array.dtype == object else f"{array.dtype} {array.shape}"
        raise SymbolError(f"{name} must be integers {wanted}, not {found}")
    return (np.minimum(array, np.uint64(_LARGEST)) if array.dtype == np.uint64 else array).astype(np.int64)


class GivenPlane(NamedTuple):
    name: str  # what an error puts before the block
    size: Size
    grids: dict[str, np.ndarray]  # by field, such as "ranks" or "first_stage.ranks"

    @property
    def grid(self) -> Grid:
        return self.grids["ranks"].shape[0], self.grids["ranks"].shape[1]


def _fields(symbols: object, name: str) -> dict[str, Any]:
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
    """`size` is the plane's, where that follows from another's."""
    grids = {field: integers(grid, name + field) for field, grid in _fields(symbols, name).items()}
    rows, columns = grids["ranks"].shape
    stated = size or ((block * rows, block * columns) if symbols.size is None else symbols.size)
    sides = integers(stated, f"{name}size", 1).tolist()
    if len(sides) != 2 or grid_of(tuple(sides), block) != (rows, columns):
        raise SymbolError(f"{name}{rows}×{columns} blocks of {block}×{block} do not make a plane of size {stated}")
    for field, grid in grids.items():
        if grid.shape != (rows, columns):
            raise SymbolError(f"{name}{field} has the shape {grid.shape}, and ranks has {(rows, columns)}")
    return GivenPlane(name, (sides[0], sides[1]), grids)


class GivenSymbols:
    """See `plane_codes.Readers`. Whatever it is asked for goes to `writers` too."""

    def __init__(self, planes: Sequence[GivenPlane], schedule: Schedule, writers: Writers | None) -> None:
        self.planes = planes
        self.schedule = schedule
        self.writers = writers

    def by_slot(self, field: str) -> np.ndarray:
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
            row, column = np.argwhere(self.schedule.slot_at[plane] == slots[place])[0].tolist()
            raise SymbolError(f"{self.planes[plane].name}block ({row}, {column}): {cause(place)}")

    def _symbols(self, code: RankCode, order: SymbolOrder) -> np.ndarray:
        stage = "first_stage." if order.is_first_stage else ""
        slots = (
            np.arange(self.schedule.size) if order.slots is None else order.slots.reshape(len(order.slots), -1)[:, 0]
        )
        ranks = self.by_slot(f"{stage}ranks")[slots]
        searched = self.by_slot(f"{stage}searched")[slots] != 0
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
            return (
                f"{stage}its {'index' if searched[k] else 'rank'} is {ranks[k]}, and must be from 0 to {limits[k] - 1}"
            )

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
        """There is no code that could end early."""

    def check(self, found: Sequence[Symbols]) -> None:
        """Refuse the planes unless they are what a decoder has `found` from their ranks."""
        for plane, symbols, slot_at in zip(self.planes, found, self.schedule.slot_at, strict=True):
            decoded = _fields(symbols, "")
            for field in sorted(plane.grids, key=lambda field: not field.startswith("first_stage")):
                if field not in decoded:
                    raise SymbolError(f"{plane.name}this method does not send {field.split('.')[0]}")
                given = plane.grids[field]
                wanted = decoded[field].cpu().numpy()
                differs = (given != 0 if decoded[field].dtype == torch.bool else given) != wanted
                if differs.any():
                    at = tuple(np.argwhere(slot_at == slot_at[differs].min())[0].tolist())
                    raise SymbolError(
                        f"{plane.name}block {at}: `{field}` has {given[at]}, but the ranks lead a decoder to "
                        f"{int(wanted[at])}; from_indices and from_ranks make Symbols that agree"
                    )
