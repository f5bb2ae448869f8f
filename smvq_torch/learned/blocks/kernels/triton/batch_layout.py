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
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.scales import CHROMA_STEP_BITS, MAX_STEP, MIN_STEP

REFERENCE, SLOTS = 1, 4  # a picture has four rows of `planes`: luma, luma at chroma's size, and the two chroma planes
CODED_SLOTS = [0, 2, 3]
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


class Arrays(NamedTuple):
    """What every kernel takes of a batch."""

    planes: Any  # int32
    maps: Any  # int32
    samples: Any  # int16. Each plane is in raster order, and in whole superblocks.
    units: Any  # int16, UNIT_FIELDS for each unit, likewise


def _maps(plans: Sequence[Plan]) -> tuple[np.ndarray, np.ndarray]:
    """All maps end to end, and (pictures, 2): where each picture's AQ map and its flat cells start."""
    parts = [np.zeros(1, np.int32)]
    places = np.full((len(plans), 2), NO_MAP)
    end = 1
    for number, plan in enumerate(plans):
        maps = [plan.aq_map, None]
        if plan.flat is not None:
            colours = np.broadcast_to(plan.flat.colours, (len(plan.flat.colours), 3)) @ (1 << 8 * np.arange(3))
            maps[1] = np.append(0, colours + (np.arange(1, len(colours) + 1) << CELL_NUMBER_SHIFT))[plan.flat.cells]
        for kind, aq_map in enumerate(maps):
            if aq_map is not None:
                parts.append(aq_map.ravel())
                places[number, kind], end = end, end + aq_map.size
    return np.concatenate(parts).astype(np.int32), places


def _planes(plans: Sequence[Plan], places: np.ndarray) -> PlaneRecord:
    numbers = np.array(
        [
            (*plan.size, plan.planes, plan.step, *plan.ratios, *plan.downscales, *plan.weighting_strengths)
            for plan in plans
        ]
    )
    (height, width, count, step), ratios, downscales, weighting_strengths = (
        np.split(numbers[:, :4], 4, 1),
        *np.split(numbers[:, 4:], 3, 1),
    )
    number, kind = np.array([0, 0, 1, 2]), np.array([0, 1, 1, 1])
    downscale = downscales[:, kind]
    exists = kind < count
    rows, columns = (-(-side // (c.SUPERBLOCK_SIDE << downscale)) * exists for side in (height, width))
    extent = (-(-side // (c.UNIT << downscale)) * c.UNIT * exists for side in (height, width))
    steps = np.column_stack([step, step, np.clip(step * ratios >> CHROMA_STEP_BITS, MIN_STEP, MAX_STEP)])
    fields = number, starts_of(rows * columns), rows, columns, *extent, downscale, weighting_strengths[:, kind], steps
    return PlaneRecord(*np.broadcast_arrays(*fields, height, width, places[:, :1], places[:, 1:]))


@kernel
def _schedule(
    rows: np.ndarray, columns: np.ndarray, downscales: np.ndarray, lanes: np.ndarray, table: np.ndarray
) -> None:
    """Start each row as early as the row above, its references and its lane allow. Without lanes, `lanes` has zeros."""
    at = first_lane = 0
    for picture in range(len(rows)):
        first = at
        free = np.zeros(lanes[picture], np.int64)
        side = 1 << downscales[picture, REFERENCE] - downscales[picture, 0]
        for slot in (0, 2, 3):
            count = columns[picture, slot]
            for row in range(rows[picture, slot]):
                start = table[at - 1, 2] + 2 if row else 0
                if slot == 2:  # its last superblock needs the end of a row of luma, and the one before nearly does
                    luma_end = table[first + min((row + 1) * side, rows[picture, 0]) - 1, 3]
                    start = max(start, luma_end - count + 1)
                if slot == 3:
                    start = max(start, table[at - rows[picture, 2], 2] + 1)
                lane = (at - first) % max(len(free), 1)
                if len(free):
                    start = max(start, free[lane])
                    free[lane] = start + count
                table[at] = SLOTS * picture + slot, row, start, start + count, first_lane + lane
                at += 1
        first_lane += len(free)


class BatchLayout:
    """Pictures of any sizes and plans. Only the making of its maps takes the pictures one by one."""

    def __init__(self, queue: DeviceQueue, plans: Sequence[Plan], lanes: np.ndarray) -> None:
        maps, places = _maps(plans)
        self.queue = queue
        self.plans = plans
        self.planes = _planes(plans, places)
        self.superblocks = int((self.planes.rows * self.planes.columns).sum())
        rows = np.empty((self.planes.rows[:, CODED_SLOTS].sum(), len(Row._fields)), np.int32)
        _schedule(
            *map(np.ascontiguousarray, (self.planes.rows, self.planes.columns, self.planes.downscale)), lanes, rows
        )
        self.rows = Row(*rows.T)
        self.row_table = queue.upload(rows)
        samples = queue.empty([self.superblocks * c.SUPERBLOCK_SIDE**2], torch.int16)
        units = queue.empty([self.superblocks * c.UNITS_IN_SUPERBLOCK * c.UNIT_FIELDS], torch.int16)
        self.arrays = Arrays(
            queue.upload(np.stack(self.planes, 2).astype(np.int32)), queue.upload(maps), samples, units
        )

    def like_samples(self) -> Tensor:
        return self.queue.empty(self.arrays.samples.shape, torch.int16)

    def walk(self, wave_kernel: Any, *arguments: object, **constants: object) -> None:
        """Launch a kernel for each wave, with a program for each row of superblocks."""
        for wave in range(self.rows.end.max()):
            given = wave, self.row_table, self.arrays, *arguments
            self.queue.launch(wave_kernel, len(self.row_table), *given, num_stages=1, **constants)

    def coded(self) -> tuple[np.ndarray, PlaneRecord]:
        """The picture of each plane that is coded, and those planes."""
        picture, slot = np.nonzero(self.planes.rows * np.isin(np.arange(SLOTS), CODED_SLOTS))
        return picture, PlaneRecord(*(field[picture, slot] for field in self.planes))

    def decoded(self, residuals: Tensor | None) -> DecodedBatch:
        (picture, planes) = self.coded()
        arrays = self.arrays
        firsts = np.flatnonzero(planes.number == 0)
        places = np.column_stack([planes.aq_map, planes.flat_cells])
        fields = np.array([c.GAIN_FIELD, c.SIZE_FIELD, c.MODE_TAG, STEP_FIELD])
        units = c.UNITS_IN_SUPERBLOCK * c.UNIT_FIELDS * planes.first[:, None] + fields
        return DecodedBatch(
            plans=self.plans,
            sizes=np.column_stack([planes.picture_height, planes.picture_width])[firsts],
            firsts=firsts,
            counts=np.bincount(picture),
            maps=np.where(places == NO_MAP, 0, arrays.maps.data_ptr() + arrays.maps.element_size() * places)[firsts],
            planes=laid_out(arrays.samples, planes),
            residuals=None if residuals is None else laid_out(residuals, planes).some(firsts),
            extents=np.column_stack([planes.height, planes.width]),
            settings=np.column_stack([planes.downscale, planes.weighting, planes.step]),
            units=arrays.units.data_ptr() + arrays.units.element_size() * units,
            memory=(arrays.maps, arrays.units),
        )


def laid_out(samples: Tensor, planes: PlaneRecord) -> Planes:
    """In `Arrays.samples`, or an array like it."""
    return Planes.within(
        samples, c.SUPERBLOCK_SIDE**2 * planes.first, c.SUPERBLOCK_SIDE * np.column_stack([planes.rows, planes.columns])
    )
