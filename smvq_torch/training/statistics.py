"""Fits the code tables of the ranks to what the real encoders write for the training planes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smvq_torch.api import create_codec
from smvq_torch.entropy.fixed_point import code_lengths, normalise
from smvq_torch.entropy.models.tables import TableSet
from smvq_torch.entropy.table_coding import Writer
from smvq_torch.methods.common.model import MOST_TRAINED_RANKS, RATE_WEIGHTS, block_size, codebook_size, rank_name
from smvq_torch.methods.common.published import Published
from smvq_torch.methods.common.super_codebook import super_codebook_of
from smvq_torch.models.store import Model
from smvq_torch.side_match.distortions import gradient_match
from smvq_torch.side_match.loop import run_waves
from smvq_torch.side_match.plane_codes import HostWriters
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import grid_of, schedule_for
from smvq_torch.side_match.states import FAST_BLOCK, Search

_TABLES = 12
_DC_SYMBOLS = 1021
_SETTLED = 0.005  # the share of blocks whose rank still changes


class _Recorder(Writer):
    """Keeps each run of symbols in place of writing it."""

    def __init__(self) -> None:
        self.runs: list[np.ndarray] = []

    def write(self, table_set: TableSet, symbols: np.ndarray) -> None:
        self.runs.append(symbols)

    def write_mixed(self, first: TableSet, second: TableSet, symbols: np.ndarray) -> None:
        size = first.start.shape[1]
        self.runs += [symbols[symbols < size], symbols[symbols >= size] - size]


def _frequencies(counts: np.ndarray) -> np.ndarray:
    return normalise(4 * counts + 1).astype(np.uint16)


def fit_table_set(runs: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Lloyd's algorithm on histograms, under code length. Each new table starts from the run that is coded worst."""
    histograms = np.stack([np.bincount(run, minlength=size) for run in runs])
    entropies = (histograms * code_lengths(_frequencies(histograms))).sum(1)
    counts = histograms.sum(0, keepdims=True)
    while True:
        for _ in range(4):
            costs = histograms @ code_lengths(_frequencies(counts)).T.astype(np.int64)
            counts = np.stack([histograms[costs.argmin(1) == table].sum(0) for table in range(len(counts))])
        if len(counts) == min(_TABLES, len(runs)):
            return _frequencies(counts)
        counts = np.concatenate([counts, histograms[None, (costs.min(1) - entropies).argmax()]])


class StatisticsTrainer:
    def __init__(self, model: Model, kind: str, planes: Sequence[Tensor], device: torch.device) -> None:
        self.model = model
        self.kind = kind
        self.planes = planes
        self.backend: Backend = create_codec("smvq", model=model, device=device).kernels()
        self.size = codebook_size(model)
        self.block = block_size(model)

    def _runs(self, method: str, *places: int, **options: Any) -> list[np.ndarray]:
        """The runs at these places in each plane's code."""
        if "escape" in options:  # which is given for 4×4
            options["escape"] *= self.block / FAST_BLOCK
        codec = create_codec(method, model=self.model, **options)
        assert isinstance(codec, Published)

        def record(planes: Sequence[Tensor]) -> list[_Recorder]:
            recorders = [_Recorder() for _ in planes]
            schedule = codec.schedule([plane.shape for plane in planes])
            blocks = self.backend.split(planes, schedule, self.block)
            writers = HostWriters([*recorders], self.backend.each, self.backend.to_host)
            codec.encode_blocks(self.backend, codec.super_codebook(self.kind), schedule, blocks, writers)
            return recorders

        return [recorder.runs[place] for recorder in self.backend.map(record, self.planes) for place in places]

    def _ranks(self, size: int) -> dict[str, np.ndarray]:
        runs = self._runs("smvq", 1, state_size=size) + self._runs("gmvq", 1, state_size=size)
        runs += self._runs("smvq", 2, state_size=size, escape=40)
        if size <= 64 and self.block >= FAST_BLOCK:
            runs += self._runs("ssmwvq2", 1, -1, state_size=size, first_stage_size=size)
        tensors = {rank_name(size): fit_table_set(runs, size)}
        if 4 <= size <= 64 and size % 2 == self.size % 2 == 0:
            hidden = [run for escape in (20, 60) for run in self._runs("ie-smvq", 2, state_size=size, escape=escape)]
            tensors[f"hidden.{rank_name(size)}"] = fit_table_set(hidden, size)
        return tensors

    def _constrained(self) -> np.ndarray:
        """For each λ, rank probabilities retrained under D + λR until they settle."""
        size = min(self.size, MOST_TRAINED_RANKS)
        state_function = super_codebook_of(self.model, self.kind, None).state_function(gradient_match, "raster", size)
        schedule = schedule_for("raster", tuple(grid_of(plane.shape, self.block) for plane in self.planes))
        blocks = self.backend.split(self.planes, schedule, self.block)
        counts = np.zeros(size, np.int64)
        tables = []
        for weight in RATE_WEIGHTS:
            for _ in range(8 if weight else 1):
                penalties = code_lengths(_frequencies(counts)) * weight >> 8
                coder = self.backend.state_coder(state_function, Search(penalties), schedule, blocks, None)
                run_waves(coder, coder.waves())
                symbols = self.backend.to_host(coder.results().symbols)
                before = counts
                counts = np.bincount(symbols[schedule.basic :], minlength=size)
                if abs(counts - before).sum() <= 2 * _SETTLED * counts.sum():
                    break
            tables.append(_frequencies(counts))
        return np.stack(tables)

    def train(self) -> dict[str, np.ndarray]:
        indices = self._runs("vq", 0)
        indices += [run for escape in (20, 60) for run in self._runs("smvq", 3, escape=escape)]
        tensors = {"indices": fit_table_set(indices, self.size), "constrained": self._constrained()}
        for size in {min(1 << bits, self.size) for bits in range(1, MOST_TRAINED_RANKS.bit_length())}:
            tensors |= self._ranks(size)
        if f"{self.kind}.dct.codebook" in self.model:
            tensors["dct.indices"] = fit_table_set(self._runs("dct-fsvq", 0, 3), self.size)
            differences = [run for step in (4, 12, 30, 60) for run in self._runs("dct-fsvq", 4, thd=step)]
            tensors["dct.dc"] = fit_table_set(differences, _DC_SYMBOLS)
        return tensors
