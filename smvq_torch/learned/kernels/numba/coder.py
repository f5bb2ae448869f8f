"""`learned` on the CPU. Each wave covers the batch, and is shared out between the threads."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from smvq_torch.bitstream.fixed_point import exp2_table, log2_table
from smvq_torch.learned.kernels.numba.layers import Stack, pack
from smvq_torch.learned.kernels.numba.picture import filter_tile, split
from smvq_torch.learned.kernels.numba.search import reconstruct, search
from smvq_torch.learned.kernels.numba.state import Decoded, predict
from smvq_torch.learned.kernels.protocol import Chosen, Expected
from smvq_torch.learned.lattice import EFFORTS, GAINS, MISSING, LearnedModel, PlaneModel
from smvq_torch.learned.layers import Layer
from smvq_torch.learned.scales import BASIS_BITS, REFERENCE_STEP
from smvq_torch.learned.slots import AREA, BLOCK_CELLS
from smvq_torch.runtime.backends import CPU_BATCH_PIXELS
from smvq_torch.runtime.cache import kept
from smvq_torch.runtime.devices import CPU
from smvq_torch.runtime.threads import parallel_map, parallel_spans
from smvq_torch.waves.schedule import Schedule, Size

_TILE_ROWS, _TILE_COLUMNS = 128, 384  # in 2×2 cells
_LEAST_LUMA_BLOCKS, _LEAST_CHROMA_BLOCKS = 16, 64  # fewer are not worth waking a thread for


def _transforms(plane: PlaneModel) -> Stack:
    rows = plane.lattices.bases.reshape(-1, AREA)
    return pack((Layer(rows, np.full(len(rows), 1 << BASIS_BITS - 1, np.int32), BASIS_BITS),))


class PackedModel:
    """A model's weights in the order that the kernels read them."""

    def __init__(self, model: LearnedModel) -> None:
        self.model = model
        self.networks = tuple(pack(plane.network.layers) for plane in (model.luma, model.chroma))
        self.transforms = tuple(_transforms(plane) for plane in (model.luma, model.chroma))
        self.filter = pack(model.filter)


_packed = kept(PackedModel)


class LatticeCoder:
    """A batch of pictures with the same number of planes. See `kernels.protocol.LatticeCoder`."""

    def __init__(self, packed: PackedModel, schedule: Schedule, planes: int, steps: np.ndarray) -> None:
        self.packed, self.schedule, self.picture_steps = packed, schedule, steps
        # The encoder keeps its source here too: a wave's blocks are searched before they are overwritten.
        self.samples = np.zeros((planes, schedule.size + 1, AREA), np.int16)
        self.entries = np.zeros((planes, schedule.size + 1, 2), np.uint8)
        self.entries[:, -1, 0] = MISSING
        self.decoded = Decoded(self.samples, self.entries)

    def load(self, pictures: Sequence[torch.Tensor]) -> None:
        for picture, slot_at in zip(pictures, self.schedule.slot_at, strict=True):
            pixels = picture.cpu().contiguous().numpy()
            parallel_spans(partial(split, pixels, slot_at, self.samples), 0, len(slot_at), 16)

    def begin(self, plane: int, effort: int | None) -> None:
        model = self.packed.model
        self.plane, self.model, self.effort = plane, model.plane(plane), effort
        self.steps: np.ndarray = model.plane_steps(self.picture_steps, plane)[self.schedule.plane]
        self.least_blocks = _LEAST_CHROMA_BLOCKS if plane else _LEAST_LUMA_BLOCKS
        count = self.schedule.size if effort else 0
        self.logits = np.empty((count, GAINS + len(self.model.lattices.bases)), np.int16)
        self.levels = np.empty((count, AREA), np.int16)

    def state(self, wave: slice) -> Expected[np.ndarray]:
        count = wave.stop - wave.start
        logits = self.logits[wave] if self.effort else np.empty((count, self.logits.shape[1]), np.int16)
        expected = Expected(np.empty((count, AREA), np.int16), logits)
        network, embedding = self.packed.networks[self.plane > 0], self.model.network.embedding
        blocks = self.decoded, self.plane, self.schedule.neighbours, self.steps, wave.start
        work = partial(predict, network, embedding, log2_table(), *blocks, expected)
        parallel_spans(work, wave.start, wave.stop, self.least_blocks)
        return expected

    def choose(self, wave: slice, state: Expected[np.ndarray]) -> Chosen[np.ndarray]:
        assert self.effort is not None
        count = wave.stop - wave.start
        chosen = Chosen(np.empty((count, 2), np.uint8), np.empty((count, AREA), np.int32))
        transforms, effort = self.packed.transforms[self.plane > 0], EFFORTS[self.effort]
        blocks = self.samples[self.plane, wave], self.steps[wave], state, chosen, self.levels[wave]
        work = partial(search, self.model.lattices, transforms, effort, exp2_table(), log2_table(), *blocks)
        parallel_spans(work, 0, count, self.least_blocks)
        return chosen

    def reconstruct(self, wave: slice, state: Expected[np.ndarray], symbols: Chosen[np.ndarray]) -> None:
        self.entries[self.plane, wave] = symbols.entries
        samples = self.samples[self.plane, wave]
        reconstruct(self.model.lattices.bases, self.steps[wave], state.prediction, symbols, samples)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def from_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def pictures(self, sizes: Sequence[Size]) -> list[torch.Tensor]:
        results = [np.empty((len(self.samples), *size), np.uint8) for size in sizes]
        log2 = log2_table()

        def finish(job: tuple[int, int, int]) -> None:
            number, top, left = job
            slot_at, step = self.schedule.slot_at[number], int(self.picture_steps[number])
            bottom, right = BLOCK_CELLS * slot_at.shape[0], BLOCK_CELLS * slot_at.shape[1]
            tile = top, min(top + _TILE_ROWS, bottom), left, min(left + _TILE_COLUMNS, right)
            blocks = self.decoded, slot_at, step, int(log2[step] - log2[REFERENCE_STEP])
            filter_tile(self.packed.filter, *blocks, tile, results[number])

        jobs = [
            (number, top, left)
            for number, (rows, columns) in enumerate(self.schedule.grids)
            for top in range(0, BLOCK_CELLS * rows, _TILE_ROWS)
            for left in range(0, BLOCK_CELLS * columns, _TILE_COLUMNS)
        ]
        parallel_map(finish, jobs)
        return [torch.from_numpy(result) for result in results]


class NumbaBackend:
    device = CPU
    batch_pixels = CPU_BATCH_PIXELS

    def coder(self, model: LearnedModel, schedule: Schedule, planes: int, steps: np.ndarray) -> LatticeCoder:
        return LatticeCoder(_packed(model), schedule, planes, steps)
