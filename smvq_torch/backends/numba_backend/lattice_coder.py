"""`learned` on the CPU. Each wave covers the batch, and is shared out between the threads."""

from functools import partial

import numpy as np
import torch

from smvq_torch.backends.numba_backend import lattice_picture, lattice_search, lattice_state
from smvq_torch.backends.numba_backend.gemm import Stack, pack
from smvq_torch.core.fixed_point import exp2_table, log2_table
from smvq_torch.core.lattice import BASIS_BITS, EFFORTS, GAINS, MISSING, LearnedModel, PlaneModel
from smvq_torch.core.layers import Layer
from smvq_torch.core.schedule import Schedule
from smvq_torch.core.threads import parallel_map, parallel_spans

Pair = tuple[np.ndarray, np.ndarray]
_TILE_ROWS, _TILE_COLUMNS = 128, 384  # in 2×2 cells
_LEAST_BLOCKS = 16  # fewer are not worth waking a thread for


def _transforms(plane: PlaneModel) -> Stack:
    rows = plane.lattices.bases.reshape(-1, 64)
    return pack((Layer(rows, np.full(len(rows), 1 << BASIS_BITS - 1, np.int32), BASIS_BITS),))


class PackedModel:
    """A model's weights in the order that the kernels read them."""

    def __init__(self, model: LearnedModel) -> None:
        self.model = model
        self.networks = tuple(pack(plane.network.layers) for plane in (model.luma, model.chroma))
        self.transforms = tuple(_transforms(plane) for plane in (model.luma, model.chroma))
        self.filter = pack(model.filter)


class LatticeCoder:
    """A batch of pictures with the same number of planes. See `backends.base.LatticeCoder`."""

    def __init__(self, packed: PackedModel, schedule: Schedule, planes: int, steps: np.ndarray) -> None:
        self.packed, self.schedule, self.picture_steps = packed, schedule, steps
        # The encoder keeps its source here too: a wave's blocks are searched before they are overwritten.
        self.samples = np.zeros((planes, schedule.size + 1, 64), np.int16)
        self.entries = np.zeros((planes, schedule.size + 1, 2), np.uint8)
        self.entries[:, -1, 0] = MISSING

    def load(self, pictures: list[torch.Tensor]) -> None:
        for picture, slot_at in zip(pictures, self.schedule.slot_at, strict=True):
            pixels = picture.cpu().contiguous().numpy()
            parallel_spans(partial(lattice_picture.split, pixels, slot_at, self.samples), 0, len(slot_at), 16)

    def begin(self, plane: int, effort: int | None) -> None:
        model = self.packed.model
        self.plane, self.model, self.effort = plane, model.plane(plane), effort
        self.steps: np.ndarray = model.plane_steps(self.picture_steps, plane)[self.schedule.plane]
        kept = self.schedule.size if effort else 0
        self.logits = np.empty((kept, GAINS + len(self.model.lattices.bases)), np.int16)
        self.levels = np.empty((kept, 64), np.int16)

    def state(self, wave: slice) -> Pair:
        count = wave.stop - wave.start
        prediction = np.empty((count, 64), np.int16)
        logits = self.logits[wave] if self.effort else np.empty((count, self.logits.shape[1]), np.int16)
        network = self.packed.networks[self.plane > 0], self.model.network.embedding, log2_table()
        blocks = self.samples, self.entries, self.plane, self.schedule.neighbours, self.steps, wave.start
        predict = partial(lattice_state.predict, *network, *blocks, prediction, logits)
        parallel_spans(predict, wave.start, wave.stop, _LEAST_BLOCKS * (4 if self.plane else 1))
        return prediction, logits

    def choose(self, wave: slice, state: Pair) -> Pair:
        assert self.effort is not None
        count = wave.stop - wave.start
        entries, values = np.empty((count, 2), np.uint8), np.empty((count, 64), np.int32)
        tables = self.model.lattices, self.packed.transforms[self.plane > 0], EFFORTS[self.effort]
        blocks = self.samples[self.plane, wave], self.steps[wave], *state, entries, self.levels[wave], values
        search = partial(lattice_search.search, *tables, exp2_table(), log2_table(), *blocks)
        parallel_spans(search, 0, count, _LEAST_BLOCKS * (4 if self.plane else 1))
        return entries, values

    def reconstruct(self, wave: slice, state: Pair, symbols: Pair) -> None:
        self.entries[self.plane, wave] = symbols[0]
        samples = self.samples[self.plane, wave]
        lattice_search.reconstruct(self.model.lattices.bases, self.steps[wave], state[0], *symbols, samples)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def from_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def pictures(self, sizes: list[tuple[int, int]]) -> list[torch.Tensor]:
        results = [np.empty((len(self.samples), *size), np.uint8) for size in sizes]
        log2 = log2_table()

        def finish(job: tuple[int, int, int]) -> None:
            number, top, left = job
            slot_at, step = self.schedule.slot_at[number], int(self.picture_steps[number])
            bottom, right = 4 * slot_at.shape[0], 4 * slot_at.shape[1]
            tile = top, min(top + _TILE_ROWS, bottom), left, min(left + _TILE_COLUMNS, right)
            blocks = self.samples, self.entries, slot_at, step, int(log2[step] - log2[640])
            lattice_picture.filter_tile(self.packed.filter, *blocks, tile, results[number])

        jobs = [
            (number, top, left)
            for number, (rows, columns) in enumerate(self.schedule.grids)
            for top in range(0, 4 * rows, _TILE_ROWS)
            for left in range(0, 4 * columns, _TILE_COLUMNS)
        ]
        parallel_map(finish, jobs)
        return [torch.from_numpy(result) for result in results]
