"""`learned` on the CPU. Threads share out a batch's pictures if there are enough, and otherwise each wave."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from smvq_torch._runtime.devices.transfer import contiguous_array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.layers import pack
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.entropy.fixed_point import exp2_table, log2_table
from smvq_torch.learned.frozen.entry_tables import EFFORTS, MISSING, LearnedModel, PlaneModel
from smvq_torch.learned.frozen.kernels.numba.block_code import CodedPlane, intervals_backwards
from smvq_torch.learned.frozen.kernels.numba.search import Analysis, Results, Searcher, WaveBlocks, reconstruct, search
from smvq_torch.learned.frozen.kernels.numba.slots import from_slots, make_reference, to_slots
from smvq_torch.learned.frozen.kernels.numba.spread import spread_of
from smvq_torch.learned.frozen.kernels.numba.state import predict
from smvq_torch.learned.frozen.kernels.records import Chosen, Expected, PlaneSet, Searched
from smvq_torch.learned.frozen.layout import Layout
from smvq_torch.learned.frozen.shifts import BASIS_BITS, MEAN_BITS, WEIGHTING_BITS
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.kernels.numba.samples import downscaled_plane
from smvq_torch.learned.layers import rounding_layer
from smvq_torch.learned.scales import BLOCK
from smvq_torch.learned.stages import Decoded
from smvq_torch.side_match.schedule import Schedule

_LEAST_ENCODED, _LEAST_DECODED = (8, 12), (16, 24)  # blocks of luma and of chroma that are worth a thread


class PackedPlane:
    """A plane's weights in the order that the kernels read them."""

    def __init__(self, plane: PlaneModel) -> None:
        refinements = plane.refinements
        self.network, self.spread = pack(plane.network.layers), spread_of(plane)
        self.means = pack([rounding_layer(matrix, MEAN_BITS) for matrix in refinements.means])
        weightings = pack([rounding_layer(matrix, WEIGHTING_BITS) for matrix in refinements.weightings])
        self.analysis = Analysis(pack([rounding_layer(plane.analysis_rows(), BASIS_BITS)]), weightings)


_packed_plane = cached(PackedPlane)


def _stage(planes: int, schedule: Schedule) -> PlaneSet[np.ndarray]:
    entries = np.zeros((planes, schedule.size + 1, 2), np.uint8)
    entries[:, -1, 0] = MISSING
    return PlaneSet(np.zeros((planes, schedule.size + 1, AREA), np.int16), entries)


class NumbaCoder:
    """The planes of a batch of pictures, one after another. It is a `side_match.loop.WaveCoder`."""

    def __init__(self, model: LearnedModel, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.stages = [_stage(planes, schedule) for planes, schedule in zip((1, 3), layout.schedules, strict=False)]
        self.residuals = np.zeros((layout.schedule(0).size if model.generation > 1 else 0, AREA), np.int16)

    def load(self, pictures: Sequence[torch.Tensor]) -> None:
        hosted = [contiguous_array(picture) for picture in pictures]

        def load_plane(job: tuple[int, int]) -> None:
            number, plane = job
            samples = downscaled_plane(hosted[number], plane, BLOCK, self.layout.plans[number].downscales[plane > 0])
            to_slots(samples, self.layout.schedule(plane).slot_at[number], self.stages[plane > 0].samples[plane])

        parallel_map(load_plane, list(itertools.product(range(len(pictures)), range(self.layout.planes))), spread=True)

    def _make_references(self) -> None:
        (luma, chroma), (luma_schedule, schedule) = self.stages, self.layout.schedules
        for plan, luma_slots, slot_at in zip(self.layout.plans, luma_schedule.slot_at, schedule.slot_at, strict=True):
            make_reference(luma, luma_slots, plan.downscales[1] - plan.downscales[0], chroma, slot_at)

    def begin(self, plane: int, effort: int | None) -> None:
        """Start a plane. A decoder has no effort."""
        if plane == 1:
            self._make_references()
        self.plane, self.plane_model, self.effort = plane, self.model.plane(plane), effort
        self.packed, self.stage = _packed_plane(self.plane_model), self.stages[plane > 0]
        self.schedule, self.settings = self.layout.schedule(plane), self.layout.settings(plane)
        self.least_blocks = (_LEAST_ENCODED if effort else _LEAST_DECODED)[plane > 0]
        count = self.schedule.size if effort else 0
        self.logits = np.empty((count, self.plane_model.logit_count), np.int16)
        self.levels, self.buckets = np.empty((count, AREA), np.int16), np.empty((count, AREA), np.uint8)

    def state(self, wave: slice) -> Expected:
        count, current = wave.stop - wave.start, self.plane_model
        logits = self.logits[wave] if self.effort else np.empty((count, current.logit_count), np.int16)
        expected = Expected(np.empty((count, AREA), np.int16), logits, np.empty((count, current.hint_count), np.int16))
        blocks = self.stage, self.plane, self.schedule.neighbours, self.settings, wave.start, expected
        spread_count = current.refinements.spreads.shape[2]
        network, embedding = self.packed.network, current.network.embedding
        predict(network, embedding, spread_count, log2_table(), *blocks, wave.start, wave.stop)
        return expected

    def choose(self, wave: slice, state: Expected) -> Chosen:
        assert self.effort is not None
        count, packed, settings = wave.stop - wave.start, self.packed, self.settings
        chosen = Chosen(np.empty((count, 2), np.uint8), np.empty((count, AREA), np.int32))
        lookups = (
            self.plane_model.codebook,
            packed.analysis,
            packed.spread,
            EFFORTS[self.effort],
            exp2_table(),
            log2_table(),
        )
        blocks = WaveBlocks(
            self.stage.samples[self.plane, wave], settings.steps[wave], settings.weighting_strengths[wave], state
        )
        search(Searcher(*lookups), blocks, Results(chosen, self.levels[wave], self.buckets[wave]))
        return chosen

    def reconstruct(self, wave: slice, state: Expected, symbols: Chosen) -> None:
        self.stage.entries[self.plane, wave] = symbols.entries
        steps, weighting_strengths = self.settings.steps[wave], self.settings.weighting_strengths[wave]
        samples, residuals = self.stage.samples[self.plane, wave], self.residuals[slice(0) if self.plane else wave]
        reconstruct(
            self.plane_model.synthesis,
            self.packed.means,
            steps,
            weighting_strengths,
            state,
            symbols,
            samples,
            residuals,
        )

    def intervals(self, planes: Sequence[Searched]) -> list[Iterable[np.ndarray]]:
        """For each rANS code, its symbols' starts and frequencies: uint16 (n, 2), the last chunk first."""
        coded = [CodedPlane(self.model.plane(k).codebook, *plane) for k, plane in enumerate(planes)]
        return [intervals_backwards(coded, slots) for slots in self.layout.code_slots()]

    def _decoded(self, number: int) -> Decoded:
        planes, gains = [], []
        for plane in range(self.layout.planes):
            stage, slot_at = self.stages[plane > 0], self.layout.schedule(plane).slot_at[number]
            planes.append(from_slots(stage.samples[plane], slot_at))
            gains.append(stage.entries[plane, :, 0][slot_at])
        luma_slots = self.layout.schedule(0).slot_at[number]
        return Decoded(planes, gains, from_slots(self.residuals, luma_slots) if len(self.residuals) else None)

    def decoded(self) -> list[Decoded]:
        return [self._decoded(number) for number in range(len(self.layout.plans))]
