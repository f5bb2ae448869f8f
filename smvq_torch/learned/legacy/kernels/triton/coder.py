"""`learned` on the triton backend. Nothing in the wave loop waits for the host, to encode or to decode."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.kernels.triton.rectangles import rectangles_on
from smvq_torch.learned.kernels.triton.samples import Mix, halved, mixed
from smvq_torch.learned.legacy.block_code import CodeReader
from smvq_torch.learned.legacy.entry_tables import EFFORTS, MISSING, Effort, LearnedModel
from smvq_torch.learned.legacy.kernels.protocol import Chosen, Expected, PlaneSet, Searched
from smvq_torch.learned.legacy.kernels.triton import block_code, tiling
from smvq_torch.learned.legacy.kernels.triton.estimate import FINALIST, Shortlist, estimate
from smvq_torch.learned.legacy.kernels.triton.search import search
from smvq_torch.learned.legacy.kernels.triton.slots import make_guides, move
from smvq_torch.learned.legacy.kernels.triton.spread import Target
from smvq_torch.learned.legacy.kernels.triton.state import Plane, expect
from smvq_torch.learned.legacy.kernels.triton.tiling import BLOCK_WARPS, ROWS, WARPS
from smvq_torch.learned.legacy.kernels.triton.weights import on_device
from smvq_torch.learned.legacy.layout import Layout
from smvq_torch.learned.legacy.wiring import AREA
from smvq_torch.learned.scales import BLOCK
from smvq_torch.learned.stages import Decoded
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.triton.device_queue import DeviceQueue
from smvq_torch.runtime.triton.jit import power_of_two, tiles
from smvq_torch.waves.schedule import Schedule

_NO_PLANE = 3


@kept
def _schedule_on(schedule: Schedule, queue: DeviceQueue) -> tuple[Tensor, list[Tensor]]:
    """Its neighbours, and each picture's grid of slots."""
    grids = queue.upload(schedule.raster_slots()).split([grid.size for grid in schedule.slot_at])
    return queue.upload(schedule.neighbours), list(map(Tensor.view, grids, schedule.grids))


def _stage(count: int, schedule: Schedule, queue: DeviceQueue) -> PlaneSet[Tensor]:
    samples = queue.empty((count, schedule.size + 1, AREA), torch.int16)
    # From an odd address, no plane's entries are aligned, so the kernels have one form for every size.
    entries = queue.empty([1 + count * (schedule.size + 1) * 2], torch.uint8)[1:].view(count, -1, 2)
    samples[:, -1].zero_()
    entries[:, -1].fill_(MISSING)
    return PlaneSet(samples, entries)


class TritonCoder:
    """See `kernels.protocol.PlaneCoder`. The launch that chooses or reads a block also reconstructs it."""

    least_blocks = 0

    def __init__(self, model: LearnedModel, layout: Layout, device: torch.device) -> None:
        queue = self.queue = DeviceQueue.current(device)
        self.weights, self.model, self.layout = on_device(model, queue), model, layout
        self.tables, self.rectangles, self.tiling = self.weights.tables, rectangles_on(queue), tiling.default_tiling()
        self.stages = [_stage(*pair, queue) for pair in zip((1, 3), layout.schedules, strict=False)]
        self.neighbours, self.grids = zip(*(_schedule_on(own, queue) for own in layout.schedules), strict=True)
        self.residuals = queue.empty((layout.schedule(0).size * (self.model.generation > 1), AREA), torch.int16)

    def _homes(self) -> list[tuple[Tensor, Tensor]]:
        """For each plane of each picture: its batch's blocks, and its own grid of slots."""
        planes = itertools.product(range(len(self.layout.plans)), range(self.layout.planes))
        return [(self.stages[plane > 0].samples[plane], self.grids[plane > 0][number]) for number, plane in planes]

    def load(self, pictures: Sequence[Tensor]) -> None:
        jobs, shrinks = [], []
        for pixels, plan in zip(self.queue.adopt(pictures), self.layout.plans, strict=True):
            for plane in range(plan.planes):
                shrinks.append(plan.shrinks[plane > 0])
                jobs.append((pixels, Mix.of(plane), BLOCK << shrinks[-1]))
        move(
            self.rectangles,
            halved(self.rectangles, mixed(self.rectangles, jobs), shrinks),
            self._homes(),
            to_slots=True,
        )

    def begin(self, plane: int, effort: int | None) -> None:
        if plane == 1:
            shrinks = [plan.shrinks[1] - plan.shrinks[0] for plan in self.layout.plans]
            make_guides(self.rectangles, self.stages, self.grids, shrinks)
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
        *by_plane, last_turns = self.rectangles.upload_each([*turns, code_ends - 1])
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

    def _gains(self, plane: int) -> list[Tensor]:
        """Each picture's."""
        grids = self.grids[plane > 0]
        gains = self.stages[plane > 0].entries[plane, :, 0].index_select(0, torch.cat([own.ravel() for own in grids]))
        return [
            part.view(grid.shape) for part, grid in zip(gains.split([own.numel() for own in grids]), grids, strict=True)
        ]

    def decoded(self) -> list[Decoded]:
        count, homes = self.layout.planes, self._homes()
        first_residual = len(homes)
        homes += [(self.residuals, grid) for grid in self.grids[0] if len(self.residuals)]
        planes = [self.queue.empty([BLOCK * side for side in grid.shape], torch.int16) for _, grid in homes]
        move(self.rectangles, planes, homes, to_slots=False)
        by_picture = itertools.zip_longest(zip(*map(self._gains, range(count)), strict=True), planes[first_residual:])
        return [Decoded(planes[count * k : count * (k + 1)], *rest) for k, rest in enumerate(by_picture)]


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

    def __init__(self, coder: TritonCoder, codes: Sequence[bytes]) -> None:
        self.coder, self.codes, queue = coder, CodeReader(codes), coder.queue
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

    def read(self, coder: TritonCoder, wave: slice, state: Expected[Tensor]) -> Chosen[Tensor]:
        codes = self.words, len(self.words) - 1, self.queued, self.cursors, self.spare
        arguments = coder.plane, wave.start, wave.stop, state, *codes, coder.own.entries, coder.tables, coder.target
        constants = {"PLANE": coder.number, "SIZES": coder.own.sizes, "SPAN": coder.tiling.span}
        coder.queue.launch(block_code.read_wave, len(self.cursors), *arguments, **constants, num_warps=BLOCK_WARPS)
        self.cursors, self.spare = self.spare, self.cursors
        return Chosen(coder.target.entries, coder.levels)

    def finish(self) -> None:
        self.codes.cursors[:, :2] = self.coder.queue.download(self.cursors)[:, :2]
        self.codes.finish()
