"""A batch as tables: where each plane lies in its arrays, and the wave in which each row of superblocks starts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.numba.jit import kernel
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.kernels.triton.batch import CELL_NUMBER_SHIFT, DecodedBatch, Planes, starts_of
from smvq_torch.learned.plan import FlatCells, Plan
from smvq_torch.learned.scales import CHROMA_STEP_BITS, MAX_STEP, MIN_STEP

# A picture has four rows of `planes`, its slots. The reference is luma at chroma's size.
LUMA, REFERENCE, FIRST_CHROMA, SECOND_CHROMA = range(4)
SLOTS = 4
CODED_SLOTS = [LUMA, FIRST_CHROMA, SECOND_CHROMA]
NO_MAP = -1
STEP_FIELD = c.CFL_SYMBOL_FIELD  # here a unit keeps its superblock's step, and no symbols


class PlaneRecord(NamedTuple):
    """A row of `BatchLayout.planes`. On the host each field is an array (pictures, SLOTS), and in a kernel a number."""

    number: Any
    first: Any  # the number of its first superblock in the batch. That sets its place in `samples` and in `units`.
    rows: Any  # of superblocks; 0 in a grey picture's last three
    columns: Any
    height: Any  # of the units that hold some of the picture, in samples
    width: Any
    downscale: Any
    weighting: Any
    step: Any  # before the AQ map and the downscale
    picture_height: Any
    picture_width: Any
    aq_map: Any  # its place in `maps`, or NO_MAP
    flat_cells: Any  # likewise


class Row(NamedTuple):
    """A row of `BatchLayout.rows`: a row of superblocks that is coded."""

    plane: Any  # its row of `planes`
    row: Any
    start: Any  # the wave of its first superblock
    end: Any
    lane: Any  # its number in the batch, when decoding


_START, _END = Row._fields.index("start"), Row._fields.index("end")


class Arrays(NamedTuple):
    """What every kernel takes of a batch."""

    planes: Any  # int32
    maps: Any  # int32
    samples: Any  # int16. Each plane is in raster order, and in whole superblocks.
    units: Any  # int16, UNIT_FIELDS for each unit, likewise


def _flat_map(flat: FlatCells) -> np.ndarray:
    """Return a number for each cell: its colour, a byte for each channel, under that colour's number. Or else 0."""
    count = len(flat.colours)
    colours = np.broadcast_to(flat.colours, (count, 3)) @ (1 << 8 * np.arange(3))
    numbered = colours + (np.arange(1, count + 1) << CELL_NUMBER_SHIFT)
    return np.append(0, numbered)[flat.cells]


def _maps(plans: Sequence[Plan]) -> tuple[np.ndarray, np.ndarray]:
    """Return all maps end to end, and (pictures, 2): where each picture's AQ map and its flat cells start."""
    parts = [np.zeros(1, np.int32)]
    places = np.full((len(plans), 2), NO_MAP)
    end = 1
    for number, plan in enumerate(plans):
        flat_map = None if plan.flat is None else _flat_map(plan.flat)
        for kind, cells in enumerate((plan.aq_map, flat_map)):
            if cells is not None:
                parts.append(cells.ravel())
                places[number, kind] = end
                end += cells.size
    return np.concatenate(parts).astype(np.int32), places


def _planes(plans: Sequence[Plan], places: np.ndarray) -> PlaneRecord:
    numbers = np.array(
        [
            (*plan.size, plan.planes, plan.step, *plan.ratios, *plan.downscales, *plan.weighting_strengths)
            for plan in plans
        ]
    )
    # Each of these has a row for each picture, and one column or two.
    height, width, count, step = np.split(numbers[:, :4], 4, axis=1)
    ratios, downscales, weighting_strengths = np.split(numbers[:, 4:], 3, axis=1)
    # These have a column for each slot.
    kind = np.array([0, 1, 1, 1])  # whether it has luma's size and weighting, or chroma's
    downscale = downscales[:, kind]
    exists = kind < count

    def covering(length: np.ndarray, side: int) -> np.ndarray:
        return -(-length // (side << downscale)) * exists

    rows, columns = covering(height, c.SUPERBLOCK_SIDE), covering(width, c.SUPERBLOCK_SIDE)
    chroma_steps = np.clip(step * ratios >> CHROMA_STEP_BITS, MIN_STEP, MAX_STEP)
    planes = PlaneRecord(
        number=np.array([0, 0, 1, 2]),
        first=starts_of(rows * columns),
        rows=rows,
        columns=columns,
        height=c.UNIT * covering(height, c.UNIT),
        width=c.UNIT * covering(width, c.UNIT),
        downscale=downscale,
        weighting=weighting_strengths[:, kind],
        step=np.column_stack([step, step, chroma_steps]),
        picture_height=height,
        picture_width=width,
        aq_map=places[:, :1],
        flat_cells=places[:, 1:],
    )
    return PlaneRecord(*np.broadcast_arrays(*planes))


@kernel
def _schedule(
    rows: np.ndarray, columns: np.ndarray, downscales: np.ndarray, lanes: np.ndarray, table: np.ndarray
) -> None:
    """Fill `table` with a `Row` for each row of superblocks.

    Each starts as early as the row above, its references and its lane allow. Without lanes, `lanes` has zeros.
    """
    at = first_lane = 0
    for picture in range(len(rows)):
        first = at
        free = np.zeros(lanes[picture], np.int64)  # the wave from which each lane is free
        side = 1 << (downscales[picture, REFERENCE] - downscales[picture, LUMA])
        for slot in (LUMA, FIRST_CHROMA, SECOND_CHROMA):
            count = columns[picture, slot]
            for row in range(rows[picture, slot]):
                start = table[at - 1, _START] + 2 if row else 0
                if slot == FIRST_CHROMA:
                    # Its last superblock needs the end of a row of luma, and the one before nearly does.
                    luma_row = min((row + 1) * side, rows[picture, LUMA]) - 1
                    start = max(start, table[first + luma_row, _END] - count + 1)
                if slot == SECOND_CHROMA:
                    start = max(start, table[at - rows[picture, FIRST_CHROMA], _START] + 1)
                lane = (at - first) % max(len(free), 1)
                if len(free):
                    start = max(start, free[lane])
                    free[lane] = start + count
                table[at] = SLOTS * picture + slot, row, start, start + count, first_lane + lane
                at += 1
        first_lane += len(free)


class BatchLayout:
    """The tables and arrays of a batch, whose pictures may have any sizes and plans.

    Only the making of its maps takes the pictures one by one.
    """

    def __init__(self, queue: DeviceQueue, plans: Sequence[Plan], lanes: np.ndarray) -> None:
        maps, places = _maps(plans)
        self.queue = queue
        self.plans = plans
        self.planes = _planes(plans, places)
        self.superblocks = int((self.planes.rows * self.planes.columns).sum())
        rows = np.empty((self.planes.rows[:, CODED_SLOTS].sum(), len(Row._fields)), np.int32)
        sizes = map(np.ascontiguousarray, (self.planes.rows, self.planes.columns, self.planes.downscale))
        _schedule(*sizes, lanes, rows)
        self.rows = Row(*rows.T)
        self.row_table = queue.upload(rows)
        samples = queue.empty([self.superblocks * c.SUPERBLOCK_SIDE**2], torch.int16)
        units = queue.empty([self.superblocks * c.UNITS_IN_SUPERBLOCK * c.UNIT_FIELDS], torch.int16)
        plane_table = queue.upload(np.stack(self.planes, 2).astype(np.int32))
        self.arrays = Arrays(planes=plane_table, maps=queue.upload(maps), samples=samples, units=units)

    def like_samples(self) -> Tensor:
        return self.queue.empty(self.arrays.samples.shape, torch.int16)

    def walk(self, wave_kernel: Any, *arguments: object, **constants: object) -> None:
        """Launch a kernel for each wave, with a program for each row of superblocks."""
        for wave in range(self.rows.end.max()):
            given = wave, self.row_table, self.arrays, *arguments
            self.queue.launch(wave_kernel, len(self.row_table), *given, num_stages=1, **constants)

    def coded(self) -> tuple[np.ndarray, PlaneRecord]:
        """Return the picture of each plane that is coded, and those planes."""
        picture, slot = np.nonzero(self.planes.rows * np.isin(np.arange(SLOTS), CODED_SLOTS))
        return picture, PlaneRecord(*(field[picture, slot] for field in self.planes))

    def decoded(self, residuals: Tensor | None) -> DecodedBatch:
        picture, planes = self.coded()
        arrays = self.arrays
        firsts = np.flatnonzero(planes.number == 0)
        places = np.column_stack([planes.aq_map, planes.flat_cells])
        fields = np.array([c.GAIN_FIELD, c.SIZE_FIELD, c.MODE_TAG, STEP_FIELD])
        units = c.UNITS_IN_SUPERBLOCK * c.UNIT_FIELDS * planes.first[:, None] + fields
        map_addresses = arrays.maps.data_ptr() + arrays.maps.element_size() * places
        return DecodedBatch(
            plans=self.plans,
            sizes=np.column_stack([planes.picture_height, planes.picture_width])[firsts],
            firsts=firsts,
            counts=np.bincount(picture),
            maps=np.where(places == NO_MAP, 0, map_addresses)[firsts],
            planes=laid_out(arrays.samples, planes),
            residuals=None if residuals is None else laid_out(residuals, planes).some(firsts),
            extents=np.column_stack([planes.height, planes.width]),
            settings=np.column_stack([planes.downscale, planes.weighting, planes.step]),
            units=arrays.units.data_ptr() + arrays.units.element_size() * units,
            memory=(arrays.maps, arrays.units),
        )


def laid_out(samples: Tensor, planes: PlaneRecord) -> Planes:
    """Return where these planes lie in `Arrays.samples`, or in an array like it."""
    starts = c.SUPERBLOCK_SIDE**2 * planes.first
    shapes = c.SUPERBLOCK_SIDE * np.column_stack([planes.rows, planes.columns])
    return Planes.within(samples, starts, shapes)
