"""`learned` on the CPU. Threads share out a batch's pictures if there are enough, and otherwise each wave."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch

from smvq_torch.bitstream.fixed_point import exp2_table, log2_table
from smvq_torch.learned.analysis import Survey
from smvq_torch.learned.kernels.host_entropy import HostEntropy
from smvq_torch.learned.kernels.numba.convolution import Convolutions, pack_convolutions
from smvq_torch.learned.kernels.numba.layers import pack
from smvq_torch.learned.kernels.numba.picture import Unfiltered, filter_tile
from smvq_torch.learned.kernels.numba.planes import fill_plane, halved, make_guide, paint_plain, to_samples, to_slots
from smvq_torch.learned.kernels.numba.search import Analysis, reconstruct, search
from smvq_torch.learned.kernels.numba.spread import spread_of
from smvq_torch.learned.kernels.numba.state import predict
from smvq_torch.learned.kernels.numba.survey import survey
from smvq_torch.learned.kernels.protocol import Chosen, Decoded, Expected
from smvq_torch.learned.lattice import EFFORTS, MISSING, LearnedModel, PlaneModel
from smvq_torch.learned.layers import rounding_layer
from smvq_torch.learned.layout import Layout, block_steps, filter_facts
from smvq_torch.learned.scales import BASIS_BITS, MEAN_BITS, WEIGHTING_BITS
from smvq_torch.learned.slots import AREA, BLOCK, BLOCK_CELLS, FILTER_INPUTS
from smvq_torch.runtime.devices.backends import CPU_BATCH_PIXELS
from smvq_torch.runtime.devices.batching import even_parts
from smvq_torch.runtime.devices.choice import CPU
from smvq_torch.runtime.devices.transfer import as_array
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.threads.pool import parallel_map, thread_count
from smvq_torch.waves.schedule import Schedule

R = TypeVar("R")
_TILE_ROWS, _TILE_COLUMNS = 128, 384  # in 2×2 cells. The columns are whole blocks.
_LEAST_ENCODED, _LEAST_DECODED = (8, 12), (16, 24)  # blocks of luma and of chroma that are worth a thread


class PackedPlane:
    """A plane's weights in the order that the kernels read them."""

    def __init__(self, plane: PlaneModel) -> None:
        own = plane.refinements
        self.network, self.spread = pack(plane.network.layers), spread_of(plane)
        self.means = pack([rounding_layer(matrix, MEAN_BITS) for matrix in own.means])
        weightings = pack([rounding_layer(matrix, WEIGHTING_BITS) for matrix in own.weightings])
        self.analysis = Analysis(pack([rounding_layer(plane.analysis_rows(), BASIS_BITS)]), weightings)


_packed_plane = kept(PackedPlane)


@kept
def _packed_filter(model: LearnedModel) -> Convolutions:
    return pack_convolutions(model.filter)


def _stage(planes: int, schedule: Schedule) -> Decoded[np.ndarray]:
    entries = np.zeros((planes, schedule.size + 1, 2), np.uint8)
    entries[:, -1, 0] = MISSING
    return Decoded(np.zeros((planes, schedule.size + 1, AREA), np.int16), entries)


def _host(picture: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(as_array(picture))


class LatticeCoder(HostEntropy[np.ndarray]):
    """See `kernels.protocol.LatticeCoder`."""

    def __init__(self, model: LearnedModel, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.stages = [_stage(planes, schedule) for planes, schedule in zip((1, 3), layout.schedules, strict=False)]
        self.residuals = np.zeros((layout.schedule(0).size if model.generation > 1 else 0, AREA), np.int16)

    def load(self, pictures: Sequence[torch.Tensor]) -> None:
        hosted = [_host(picture) for picture in pictures]

        def load_plane(job: tuple[int, int]) -> None:
            number, plane = job
            shrink = self.layout.plans[number].shrinks[plane > 0]
            samples = to_samples(hosted[number], plane, BLOCK << shrink)
            for _ in range(shrink):
                samples = halved(samples)
            to_slots(samples, self.layout.schedule(plane).slot_at[number], self.stages[plane > 0].samples[plane])

        parallel_map(load_plane, list(itertools.product(range(len(pictures)), range(self.layout.planes))), spread=True)

    def _make_guides(self) -> None:
        (luma, chroma), (luma_schedule, schedule) = self.stages, self.layout.schedules
        for plan, luma_slots, slot_at in zip(self.layout.plans, luma_schedule.slot_at, schedule.slot_at, strict=True):
            make_guide(luma, luma_slots, plan.shrinks[1] - plan.shrinks[0], chroma, slot_at)

    def begin(self, plane: int, effort: int | None) -> None:
        if plane == 1:
            self._make_guides()
        self.plane, self.own, self.effort = plane, self.model.plane(plane), effort
        self.packed, self.stage = _packed_plane(self.own), self.stages[plane > 0]
        self.schedule, self.settings = self.layout.schedule(plane), self.layout.settings(plane)
        self.least_blocks = (_LEAST_ENCODED if effort else _LEAST_DECODED)[plane > 0]
        count = self.schedule.size if effort else 0
        self.logits = np.empty((count, self.own.logit_count), np.int16)
        self.levels, self.buckets = np.empty((count, AREA), np.int16), np.empty((count, AREA), np.uint8)

    def state(self, wave: slice) -> Expected[np.ndarray]:
        count, own = wave.stop - wave.start, self.own
        logits = self.logits[wave] if self.effort else np.empty((count, own.logit_count), np.int16)
        expected = Expected(np.empty((count, AREA), np.int16), logits, np.empty((count, own.hint_count), np.int16))
        blocks = self.stage, self.plane, self.schedule.neighbours, self.settings, wave.start, expected
        spread_count = own.refinements.spreads.shape[2]
        network, embedding = self.packed.network, own.network.embedding
        predict(network, embedding, spread_count, log2_table(), *blocks, wave.start, wave.stop)
        return expected

    def choose(self, wave: slice, state: Expected[np.ndarray]) -> Chosen[np.ndarray]:
        assert self.effort is not None
        count, packed, settings = wave.stop - wave.start, self.packed, self.settings
        chosen = Chosen(np.empty((count, 2), np.uint8), np.empty((count, AREA), np.int32))
        source, effort = self.stage.samples[self.plane, wave], EFFORTS[self.effort]
        blocks = (
            source,
            settings.steps[wave],
            settings.emphases[wave],
            state,
            chosen,
            self.levels[wave],
            self.buckets[wave],
        )
        lattices, analysis, spread = self.own.lattices, packed.analysis, packed.spread
        search(lattices, analysis, spread, effort, exp2_table(), log2_table(), *blocks, 0, count)
        return chosen

    def reconstruct(self, wave: slice, state: Expected[np.ndarray], symbols: Chosen[np.ndarray]) -> None:
        self.stage.entries[self.plane, wave] = symbols.entries
        steps, emphases = self.settings.steps[wave], self.settings.emphases[wave]
        samples, residuals = self.stage.samples[self.plane, wave], self.residuals[slice(0) if self.plane else wave]
        reconstruct(self.own.synthesis, self.packed.means, steps, emphases, state, symbols, samples, residuals)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def for_reader(self, state: Expected[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return state.logits, state.hints

    def from_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def _unfiltered(self, number: int) -> Unfiltered:
        plan = self.layout.plans[number]
        steps = block_steps(plan, 0, 0)
        shape, gains = [BLOCK * count for count in steps.shape], []
        planes = np.empty((plan.planes, *shape), np.int16)
        for plane in range(plan.planes):
            stage, slot_at = self.stages[plane > 0], self.layout.schedule(plane).slot_at[number]
            fill_plane(stage.samples[plane], slot_at, plan.shrinks[plane > 0], planes[plane])
            gains.append(stage.entries[plane, :, 0][slot_at])
        residual = np.empty(shape if len(self.residuals) else (0, 0), np.int16)
        if len(self.residuals):
            fill_plane(self.residuals, self.layout.schedule(0).slot_at[number], plan.shrinks[0], residual)
        return Unfiltered(planes, residual, filter_facts(plan, gains, FILTER_INPUTS[self.model.generation]), steps)

    def _picture(self, number: int) -> torch.Tensor:
        plan, source, network = self.layout.plans[number], self._unfiltered(number), _packed_filter(self.model)
        pixels = np.empty((plan.planes, *plan.size), np.uint8)
        bottom, right = (BLOCK_CELLS * count for count in source.steps.shape)
        tiles = [
            (top, min(top + _TILE_ROWS, bottom), left, min(left + _TILE_COLUMNS, right))
            for top in range(0, bottom, _TILE_ROWS)
            for left in range(0, right, _TILE_COLUMNS)
        ]
        parallel_map(lambda tile: filter_tile(network, source, tile, pixels), tiles, spread=True)
        if plan.plain is not None:
            paint_plain(*plan.plain, pixels)
        return torch.from_numpy(pixels)

    def pictures(self) -> list[torch.Tensor]:
        return [self._picture(number) for number in range(len(self.layout.plans))]


class NumbaBackend:
    device = CPU
    batch_pixels = CPU_BATCH_PIXELS
    coder = staticmethod(LatticeCoder)

    def map(self, function: Callable[[Sequence[int]], list[R]], areas: Sequence[int]) -> list[R]:
        parts = even_parts(areas, thread_count())
        return [result for results in parallel_map(function, parts, spread=True) for result in results]

    def survey(self, pictures: Sequence[torch.Tensor]) -> list[Survey]:
        return parallel_map(survey, [_host(picture) for picture in pictures])
