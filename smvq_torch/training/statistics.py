"""Fits the code tables of the ranks to what the real encoders write for the training planes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smvq_torch.api import create_codec
from smvq_torch.entropy.fixed_point import LENGTH_UNIT, code_lengths, normalise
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

_TABLES = 12  # the most in a set
_LLOYD_STEPS = 4  # after each new table
_DC_SYMBOLS = 1021  # the DC's levels at the finest step
_DC_STEPS = (4, 12, 30, 60)
_ESCAPES = (20, 60)  # a low and a high threshold, for blocks of 4×4
_MIDDLE_ESCAPE = 40
_MOST_SMALL_STATE = 64  # larger state codebooks get no statistics of second stages or of hidden indicators
_MOST_RETRAININGS = 8  # for each λ
_SETTLED = 0.005  # the share of blocks whose rank still changes

# The places of the runs in a plane's code. `plane_codes.RankCode` writes them in this order.
_BASIC_INDICES = 0
_RANKS = 1  # in a pass without escapes
_RANKS_AFTER_FLAGS = 2  # in a pass with escapes, whose second run is the flags
_ESCAPED_INDICES = 3
_DC = 4  # after the pass of dct-fsvq
_SECOND_STAGE_RANKS = -1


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
    """Return a code table for these counts, with a quarter added to each so that no symbol is too costly."""
    return normalise(4 * counts + 1).astype(np.uint16)


def fit_table_set(runs: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Return code tables for runs of `size` symbols, by Lloyd's algorithm on their histograms under code length.

    Each new table starts from the run that is coded worst.
    """
    histograms = np.stack([np.bincount(run, minlength=size) for run in runs])
    entropies = (histograms * code_lengths(_frequencies(histograms))).sum(1)
    counts = histograms.sum(0, keepdims=True)
    while True:
        for _ in range(_LLOYD_STEPS):
            costs = histograms @ code_lengths(_frequencies(counts)).T.astype(np.int64)
            best = costs.argmin(1)
            counts = np.stack([histograms[best == table].sum(0) for table in range(len(counts))])
        if len(counts) == min(_TABLES, len(runs)):
            return _frequencies(counts)
        worst = (costs.min(1) - entropies).argmax()
        counts = np.concatenate([counts, histograms[None, worst]])


class StatisticsTrainer:
    """Trains the code tables for one kind of plane, for a model that has its codebooks."""

    def __init__(self, model: Model, kind: str, planes: Sequence[Tensor], device: torch.device) -> None:
        self.model = model
        self.kind = kind
        self.planes = planes
        self.backend: Backend = create_codec("smvq", model=model, device=device).kernels()
        self.size = codebook_size(model)
        self.block = block_size(model)

    def _runs(self, method: str, *places: int, **options: Any) -> list[np.ndarray]:
        """Encode the planes with a method, and return the runs of symbols at these places in each plane's code."""
        if "escape" in options:  # callers give it for blocks of 4×4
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

        recorders = self.backend.map(record, self.planes)
        return [recorder.runs[place] for recorder in recorders for place in places]

    def _ranks(self, size: int) -> dict[str, np.ndarray]:
        """Return the tables of ranks for state codebooks of this size."""
        runs = self._runs("smvq", _RANKS, state_size=size)
        runs += self._runs("gmvq", _RANKS, state_size=size)
        runs += self._runs("smvq", _RANKS_AFTER_FLAGS, state_size=size, escape=_MIDDLE_ESCAPE)
        is_small = size <= _MOST_SMALL_STATE
        if is_small and self.block >= FAST_BLOCK:
            runs += self._runs("ssmwvq2", _RANKS, _SECOND_STAGE_RANKS, state_size=size, first_stage_size=size)
        tensors = {rank_name(size): fit_table_set(runs, size)}
        suits_ie_smvq = size >= 4 and size % 2 == 0 and self.size % 2 == 0
        if is_small and suits_ie_smvq:
            hidden = []
            for escape in _ESCAPES:
                hidden += self._runs("ie-smvq", _RANKS_AFTER_FLAGS, state_size=size, escape=escape)
            tensors[f"hidden.{rank_name(size)}"] = fit_table_set(hidden, size)
        return tensors

    def _constrained(self) -> np.ndarray:
        """Return rank probabilities for each λ, retrained under D + λR until they settle."""
        size = min(self.size, MOST_TRAINED_RANKS)
        super_codebook = super_codebook_of(self.model, self.kind, None)
        state_function = super_codebook.state_function(gradient_match, "raster", size)
        schedule = schedule_for("raster", tuple(grid_of(plane.shape, self.block) for plane in self.planes))
        blocks = self.backend.split(self.planes, schedule, self.block)
        counts = np.zeros(size, np.int64)
        tables = []
        for weight in RATE_WEIGHTS:
            retrainings = _MOST_RETRAININGS if weight else 1
            for _ in range(retrainings):
                penalties = code_lengths(_frequencies(counts)) * weight // LENGTH_UNIT
                search = Search(penalties)
                coder = self.backend.state_coder(state_function, search, schedule, blocks=blocks, symbols=None)
                run_waves(coder, coder.waves())
                symbols = self.backend.to_host(coder.results().symbols)
                before = counts
                counts = np.bincount(symbols[schedule.basic :], minlength=size)
                if abs(counts - before).sum() <= 2 * _SETTLED * counts.sum():
                    break
            tables.append(_frequencies(counts))
        return np.stack(tables)

    def train(self) -> dict[str, np.ndarray]:
        """Return all the tables, by their names within this kind of plane."""
        indices = self._runs("vq", _BASIC_INDICES)
        for escape in _ESCAPES:
            indices += self._runs("smvq", _ESCAPED_INDICES, escape=escape)
        tensors = {"indices": fit_table_set(indices, self.size), "constrained": self._constrained()}
        powers_of_two = [1 << bits for bits in range(1, MOST_TRAINED_RANKS.bit_length())]
        for size in {min(power, self.size) for power in powers_of_two}:
            tensors |= self._ranks(size)
        if f"{self.kind}.dct.codebook" in self.model:
            dct_indices = self._runs("dct-fsvq", _BASIC_INDICES, _ESCAPED_INDICES)
            tensors["dct.indices"] = fit_table_set(dct_indices, self.size)
            differences = []
            for step in _DC_STEPS:
                differences += self._runs("dct-fsvq", _DC, thd=step)
            tensors["dct.dc"] = fit_table_set(differences, _DC_SYMBOLS)
        return tensors
