"""The planes of several pictures that have the same size and the same downscales, and places in them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.blocks.layout import flat_units, superblock_starts, superblock_steps, unit_grid
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.kernels.torch.samples import repeated
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.by_block import NOT_FLAT

Rows = TypeVar("Rows", bound=tuple)
_MOST_SUPERBLOCKS = 256  # so many are coded at once. The encoder holds every mode's residual for each.


def rows_of(record: Rows, index: Tensor) -> Rows:
    """Select some blocks from a named tuple whose fields all have a row for each block."""
    fields = [rows_of(field, index) if isinstance(field, tuple) else field[index] for field in record]
    return type(record)(*fields)


class BlockPlaces(NamedTuple):
    """Blocks of one size, by their first units."""

    picture: Tensor
    row: Tensor
    column: Tensor

    def quarters(self, size: int) -> list["BlockPlaces"]:
        half = 1 << size - 1
        return [BlockPlaces(self.picture, self.row + half * i, self.column + half * j) for i in (0, 1) for j in (0, 1)]

    def _square(self, scale: int, side: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return an index that takes (n, side, side) from planes that have `scale` elements on a unit's side."""
        run = torch.arange(side, device=self.row.device)
        y = scale * self.row[:, None, None] + run[:, None]
        x = scale * self.column[:, None, None] + run
        return self.picture[:, None, None], y, x

    def unit_index(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        return self._square(scale=1, side=1 << size)

    def sample_index(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        return self._square(scale=c.UNIT, side=c.UNIT << size)


class TorchPlane:
    """The plane that is being coded, in whole superblocks.

    `samples` and `units` list its references, and then itself.
    """

    def __init__(
        self, model: BlockModel, books: Sequence[TorchCodebook], plans: Sequence[Plan], last: "TorchPlane | None"
    ) -> None:
        number: int = last.number + 1 if last else 0
        kind = min(number, 1)  # luma or chroma
        self.number: int = number
        self.plans = plans
        self.books = books[c.SIZES * kind :]
        self.device = books[0].device
        self.downscale = plans[0].downscales[kind]
        unit_rows, unit_columns = unit_grid(plans[0], number)
        self.height, self.width = c.UNIT * unit_rows, c.UNIT * unit_columns

        self.host_steps = np.stack([superblock_steps(model, plan, number) for plan in plans])
        self.steps = upload(self.host_steps, self.device, torch.int64)
        flat = np.stack([flat_units(plan, number) for plan in plans])
        self.flat = upload(flat, self.device, torch.int64)
        strengths = np.array([plan.weighting_strengths[kind] for plan in plans])
        self.weighting_strengths = upload(strengths, self.device, torch.int64)

        pictures, rows, columns = flat.shape
        samples = self.steps.new_zeros(pictures, c.UNIT * rows, c.UNIT * columns, dtype=torch.int16)
        units = samples.new_zeros(pictures, c.TOP_BORDER + rows, c.LEFT_BORDER + columns, c.UNIT_FIELDS)
        reference_samples, reference_units = last._as_references(self) if last else ([], [])
        self.samples: list[Tensor] = [*reference_samples, samples]
        self.units: list[Tensor] = [*reference_units, units]
        self.residual = torch.zeros_like(samples) if number == 0 else None

    def _as_references(self, later: "TorchPlane") -> tuple[list[Tensor], list[Tensor]]:
        """Return the samples and the units of the planes so far, at the size of a later plane."""
        downscale = later.downscale - self.downscale
        if not downscale:
            return self.samples, self.units
        side = 1 << downscale
        samples = self.samples[0]
        units = self.own_units
        for dim in (1, 2):
            count = side * later.flat.shape[dim]
            samples = repeated(samples, dim, 0, c.UNIT * count).unflatten(dim, (-1, side)).sum(dim + 1)
            units = repeated(units, dim, 0, count).unflatten(dim, (-1, side)).select(dim + 1, 0)
        means = (samples + side**2 // 2) >> 2 * downscale
        bordered = F.pad(units, (0, 0, c.LEFT_BORDER, 0, c.TOP_BORDER, 0))
        return [means.short()], [bordered]

    @property
    def own_units(self) -> Tensor:
        """This plane's units, without the borders."""
        return self.units[-1][:, c.TOP_BORDER :, c.LEFT_BORDER :]

    def unit(self, number: int, blocks: BlockPlaces, down: int, across: int) -> Tensor:
        """Return (n, UNIT_FIELDS) of the unit so far down and across from each block's first, in plane `number`."""
        row, column = blocks.row + (c.TOP_BORDER + down), blocks.column + (c.LEFT_BORDER + across)
        return self.units[number][blocks.picture, row, column].long()

    def step(self, blocks: BlockPlaces) -> Tensor:
        return self.steps[blocks.picture, blocks.row // c.SUPERBLOCK_UNITS, blocks.column // c.SUPERBLOCK_UNITS]

    def is_sent(self, blocks: BlockPlaces, size: int) -> Tensor:
        return (self.flat[blocks.unit_index(size)] == NOT_FLAT).flatten(1).any(1)

    def sent_of(self, blocks: BlockPlaces, size: int) -> Tensor:
        """Return the numbers of the blocks that send symbols, and fill the others."""
        sent = self.is_sent(blocks, size)
        if not sent.all():
            self._fill_unsent(rows_of(blocks, ~sent), size)
        return sent.nonzero()[:, 0]

    def _fill_unsent(self, blocks: BlockPlaces, size: int) -> None:
        units = blocks.unit_index(size)
        flat = self.flat[units].short()
        fields = flat.new_zeros(*flat.shape, c.UNIT_FIELDS)
        fields[..., c.GAIN_TAG] = fields[..., c.MODE_TAG] = torch.where(flat == c.OUTSIDE, c.MISSING_TAG, c.FLAT_TAG)
        self.own_units[units] = fields
        self.samples[-1][blocks.sample_index(size)] = flat.repeat_interleave(c.UNIT, 1).repeat_interleave(c.UNIT, 2)

    def waves(self, in_lanes: bool) -> Iterator[BlockPlaces]:
        """Yield all superblocks, in groups that depend only on earlier groups.

        With `in_lanes`, the rows that share a lane take turns.
        """
        rows, columns = self.host_steps.shape[1:]
        starts = [superblock_starts(rows, columns, plan.lanes if in_lanes else rows) for plan in self.plans]
        waves = np.stack(starts)[:, :, None] + np.arange(columns)
        order = np.argsort(waves, axis=None, kind="stable")
        places = upload(np.stack(np.unravel_index(order, waves.shape)), self.device, torch.int64)
        wave_sizes = np.bincount(waves.ravel()).tolist()
        for wave in places.split(wave_sizes, dim=1):
            for picture, row, column in wave.split(_MOST_SUPERBLOCKS, dim=1):
                yield BlockPlaces(picture, c.SUPERBLOCK_UNITS * row, c.SUPERBLOCK_UNITS * column)

    def repeat_edges(self) -> None:
        current = self.samples[-1]
        current[:, :, self.width :] = current[:, :, self.width - 1, None].clone()
        current[:, self.height :] = current[:, self.height - 1, None].clone()
