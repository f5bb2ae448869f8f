"""`learned` on the triton backend. Nothing in the wave loop waits for the host, to encode or to decode."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.analysis import Survey
from smvq_torch.learned.block_code import LatticeReader
from smvq_torch.learned.kernels.protocol import Chosen, Decoded, Expected, Searched
from smvq_torch.learned.kernels.triton import block_code, picture, planes, tiling
from smvq_torch.learned.kernels.triton.estimate import FINALIST, Shortlist, estimate
from smvq_torch.learned.kernels.triton.search import search
from smvq_torch.learned.kernels.triton.sheets import Sheets
from smvq_torch.learned.kernels.triton.spread import Target
from smvq_torch.learned.kernels.triton.state import Plane, expect
from smvq_torch.learned.kernels.triton.survey import survey
from smvq_torch.learned.kernels.triton.tiling import BLOCK_WARPS, ROWS, WARPS, Tiling
from smvq_torch.learned.kernels.triton.weights import DeviceModel, on_device, tables_on
from smvq_torch.learned.lattice import EFFORTS, MISSING, Effort, LearnedModel
from smvq_torch.learned.layout import Layout
from smvq_torch.learned.slots import AREA, BLOCK
from smvq_torch.runtime.devices.backends import GPU_BATCH_PIXELS
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.triton.device_queue import DeviceQueue
from smvq_torch.runtime.triton.jit import power_of_two, tiles
from smvq_torch.waves.schedule import Schedule

R = TypeVar("R")
_BATCH_PIXELS = GPU_BATCH_PIXELS // 2  # the filter holds whole pictures' activations
_NO_PLANE = 3


@kept
def _schedule_on(schedule: Schedule, queue: DeviceQueue) -> tuple[Tensor, list[Tensor]]:
    """Its neighbours, and each picture's grid of slots."""
    grids = queue.upload(schedule.raster_slots()).split([grid.size for grid in schedule.slot_at])
    return queue.upload(schedule.neighbours), list(map(Tensor.view, grids, schedule.grids))


def _stage(count: int, schedule: Schedule, queue: DeviceQueue) -> Decoded[Tensor]:
    samples = queue.empty((count, schedule.size + 1, AREA), torch.int16)
    # From an odd address, no plane's entries are aligned, so the kernels have one form for every size.
    entries = queue.empty([1 + count * (schedule.size + 1) * 2], torch.uint8)[1:].view(count, -1, 2)
    samples[:, -1].zero_()
    entries[:, -1].fill_(MISSING)
    return Decoded(samples, entries)


class LatticeCoder:
    """See `kernels.protocol.LatticeCoder`. The launch that chooses or reads a block also reconstructs it."""

    least_blocks = 0

    def __init__(self, weights: DeviceModel, layout: Layout, queue: DeviceQueue, sizes: Tiling) -> None:
        self.weights, self.model, self.layout, self.queue, self.tiling = weights, weights.model, layout, queue, sizes
        self.tables, self.sheets = weights.tables, Sheets(queue, weights.tables, sizes.places)
        self.stages = [_stage(*pair, queue) for pair in zip((1, 3), layout.schedules, strict=False)]
        self.neighbours, self.grids = zip(*(_schedule_on(own, queue) for own in layout.schedules), strict=True)
        self.residuals = queue.empty((layout.schedule(0).size * (self.model.generation > 1), AREA), torch.int16)

    def _home(self, number: int, plane: int) -> picture.Home:
        stage, shrink = self.stages[plane > 0], self.layout.plans[number].shrinks[plane > 0]
        return picture.Home(stage.samples[plane], stage.entries[plane], self.grids[plane > 0][number], shrink)

    def load(self, pictures: Sequence[Tensor]) -> None:
        jobs, homes = [], []
        for (number, pixels), plane in itertools.product(
            enumerate(self.queue.adopt(pictures)), range(self.layout.planes)
        ):
            homes.append(self._home(number, plane))
            jobs.append((pixels, planes.Mix.of(plane), BLOCK << homes[-1].shrink))
        sources = planes.halved(self.sheets, planes.mixed(self.sheets, jobs), [home.shrink for home in homes])
        planes.move(self.sheets, sources, [(home.samples, home.grid) for home in homes], to_slots=True)

    def begin(self, plane: int, effort: int | None) -> None:
        if plane == 1:
            shrinks = [plan.shrinks[1] - plan.shrinks[0] for plan in self.layout.plans]
            planes.make_guides(self.sheets, self.stages, self.grids, shrinks)
        self.number, self.own, self.effort = plane, self.weights.planes[plane > 0], effort
        stage, schedule, model = self.stages[plane > 0], self.layout.schedule(plane), self.model.plane(plane)
        settings = self.queue.upload(np.stack(self.layout.settings(plane), 1, dtype=np.int32))
        self.plane = Plane(*stage, self.neighbours[plane > 0], settings)
        residuals = self.residuals if len(self.residuals) and not plane else None
        self.target = Target(stage.samples[plane], stage.entries[plane], residuals)
        empty, widest, kept_blocks = self.queue.empty, schedule.widest, schedule.size if effort else 0
        self.logits = empty((kept_blocks or widest, model.logit_count), torch.int16)
        hints = empty((widest, max(model.hint_count, 1)), torch.int16)
        self.expected = Expected(empty((widest, AREA), torch.int16), self.logits, hints)
        self.levels, self.buckets = empty((kept_blocks, AREA), torch.int16), empty((kept_blocks, AREA), torch.uint8)
        if effort:
            tried, kept_bases, finalists = EFFORTS[effort]
            tried = min(tried, self.own.sizes.bases)
            self.counts = Effort(tried, min(kept_bases, tried), finalists)
            listed = empty((widest, finalists, FINALIST.value), torch.int32)
            self.shortlist = Shortlist(empty((widest, AREA), torch.int16), listed, empty([widest], torch.int32))

    def state(self, wave: slice) -> Expected[Tensor]:
        count, size = wave.stop - wave.start, len(self.plane.settings)
        expected = self.expected._replace(logits=self.logits[wave]) if self.effort else self.expected
        arguments = self.plane, wave.start, count, size, self.own.matrices, self.tables, expected
        constants = {"PLANE": self.number, "SIZES": self.own.sizes, "num_warps": WARPS, "num_stages": 1}
        self.queue.launch(expect, tiles(count, ROWS.value), *arguments, **constants)
        return expected

    def choose(self, wave: slice, state: Expected[Tensor]) -> Chosen[Tensor]:
        count, own, finalists = wave.stop - wave.start, self.own, self.counts.finalists
        blocks = self.plane, wave.start, count, self.target.samples, state
        model = own.entries, own.analysis, self.tables, own.rate_weight
        constants = {"SIZES": own.sizes, "MEAN_INPUTS": own.analysis.means.shape[-1], "GROUP": self.tiling.bases}
        programs = tiles(count, ROWS.value)
        self.queue.launch(
            estimate, programs, *blocks, *model, *self.counts, self.shortlist, **constants, num_warps=WARPS
        )
        arguments = self.plane, wave.start, state, self.shortlist, finalists, own.entries, self.tables, self.target
        constants = {"SIZES": own.sizes, "FINALISTS": power_of_two(finalists), "SPAN": self.tiling.span}
        self.queue.launch(search, count, *arguments, self.levels, self.buckets, **constants, num_warps=BLOCK_WARPS)
        return Chosen(self.target.entries, self.levels)

    def reconstruct(self, wave: slice, state: Expected[Tensor], symbols: Chosen[Tensor]) -> None:
        """That is done already."""

    def intervals(self, found: Sequence[Searched[Tensor]]) -> list[Iterable[np.ndarray]]:
        turns, code_ends = _turns(self.layout)
        *by_plane, last_turns = self.sheets.upload_each([*turns, code_ends - 1])
        counts = self.queue.empty([code_ends[-1]], torch.int64)
        for own, turn in zip(found, by_plane, strict=True):
            self.queue.launch(block_code.count_symbols, tiles(len(turn), ROWS.value), own, len(turn), turn, counts)
        ends = counts.cumsum(0)
        stops = self.queue.download(ends.index_select(0, last_turns))
        intervals = self.queue.empty((stops[-1], 2), torch.int16)
        for plane, (own, turn) in enumerate(zip(found, by_plane, strict=True)):
            weights = self.weights.planes[plane > 0]
            arguments = own, len(turn), turn, ends, weights.entries, self.tables, intervals
            self.queue.launch(block_code.write_intervals, tiles(len(turn), ROWS.value), *arguments, SIZES=weights.sizes)
        return [[code] for code in np.split(self.queue.download(intervals).view(np.uint16), stops[:-1])]

    def reader(self, codes: Sequence[bytes]) -> "DeviceReader":
        return DeviceReader(self, codes)

    def pictures(self) -> list[Tensor]:
        homes = [
            [self._home(number, plane) for plane in range(self.layout.planes)]
            for number in range(len(self.layout.plans))
        ]
        for own in homes if len(self.residuals) else ():
            own.append(own[0]._replace(samples=self.residuals))
        return picture.pictures(self.sheets, self.weights.filter, self.layout.plans, homes)


def _turns(layout: Layout) -> tuple[list[np.ndarray], np.ndarray]:
    """Each plane's blocks' places in the order of the streams, and where each code ends."""
    turns, ends, taken = [np.empty(layout.schedule(plane).size, np.int32) for plane in range(layout.planes)], [], 0
    for by_plane in layout.code_slots():
        for own, slots in zip(turns, by_plane, strict=True):
            own[slots], taken = np.arange(taken, taken + len(slots)), taken + len(slots)
        ends.append(taken)
    return turns, np.array(ends)


class DeviceReader:
    """A damaged code reads on, within its buffers. Its cursor shows the damage, and the host reads that once."""

    def __init__(self, coder: LatticeCoder, codes: Sequence[bytes]) -> None:
        self.coder, self.codes, queue = coder, LatticeReader(codes), coder.queue
        queues = [
            np.concatenate(
                [*(np.stack([np.full_like(own, k), own], 1) for k, own in enumerate(by_plane)), [[_NO_PLANE, 0]]]
            )
            for by_plane in coder.layout.code_slots()
        ]
        firsts = np.cumsum([0, *map(len, queues[:-1])])
        self.words, self.queued = queue.upload(self.codes.data), queue.upload(np.concatenate(queues, dtype=np.int32))
        self.cursors = queue.upload(np.column_stack([self.codes.cursors[:, :2], firsts]))
        self.spare = queue.empty(self.cursors.shape, torch.int64)

    def read(self, coder: LatticeCoder, wave: slice, state: Expected[Tensor]) -> Chosen[Tensor]:
        codes = self.words, len(self.words) - 1, self.queued, self.cursors, self.spare
        arguments = coder.plane, wave.start, wave.stop, state, *codes, coder.own.entries, coder.tables, coder.target
        constants = {"PLANE": coder.number, "SIZES": coder.own.sizes, "SPAN": coder.tiling.span}
        coder.queue.launch(block_code.read_wave, len(self.cursors), *arguments, **constants, num_warps=BLOCK_WARPS)
        self.cursors, self.spare = self.spare, self.cursors
        return Chosen(coder.target.entries, coder.levels)

    def finish(self) -> None:
        self.codes.cursors[:, :2] = self.coder.queue.download(self.cursors)[:, :2]
        self.codes.finish()


class TritonBackend:
    batch_pixels = _BATCH_PIXELS

    def __init__(self, device: torch.device) -> None:
        self.device, self.queue, self.tiling = device, DeviceQueue.current(device), tiling.default_tiling()

    def map(self, function: Callable[[Sequence[int]], list[R]], areas: Sequence[int]) -> list[R]:
        """A batch stays whole, since each part would launch every wave again."""
        return function(range(len(areas)))

    def survey(self, pictures: Sequence[Tensor]) -> list[Survey]:
        return survey(Sheets(self.queue, tables_on(self.queue), self.tiling.places), self.queue.adopt(pictures))

    def coder(self, model: LearnedModel, layout: Layout) -> LatticeCoder:
        return LatticeCoder(on_device(model, self.queue), layout, self.queue, self.tiling)
