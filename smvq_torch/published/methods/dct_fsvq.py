"""Finite-state VQ with states from edges in the DCT domain (Kim and Ko §2).

NW N NE        One or two of these are the state blocks, chosen by their edge classes. They take turns to fill the
W  X           state codebook, and the first predicts the DC.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream.tables import TableSet
from smvq_torch.distortions import squared_distances
from smvq_torch.errors import ModelError
from smvq_torch.options import thousandths
from smvq_torch.published import dct
from smvq_torch.published.codec import Published
from smvq_torch.published.edge_states import state_blocks
from smvq_torch.published.entropy import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.passes import decode_waves, encode_waves
from smvq_torch.published.states import ABSENT, Search, StateFunction
from smvq_torch.published.super_codebook import SuperCodebook, flag_table_set
from smvq_torch.published.symbols import CodedBlocks
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.runtime.memory.cache import cached
from smvq_torch.runtime.numba.jit import i64, kernel, u32
from smvq_torch.waves.schedule import Schedule, Size

_HALF = 1 << dct.FRACTION_BITS - 1  # of a level


@cached
def _codebook(super_codebook: SuperCodebook) -> tuple[np.ndarray, np.ndarray]:
    """The AC codebook, and its codewords as pixels."""
    codebook = super_codebook.model.get(
        f"{super_codebook.kind}.dct.codebook", np.int16, (len(super_codebook.words), 16)
    )
    if codebook[:, 0].any() or np.square(codebook, dtype=np.int64).sum(1).max() > dct.AC_NORM_LIMIT**2:
        raise ModelError(f"{super_codebook.model.name}: its DCT codebook holds words that no block of pixels has")
    return codebook, dct.ac_pixels(codebook)


@cached
def _state_function(super_codebook: SuperCodebook, size: int, *thresholds: int) -> StateFunction:
    codebook = _codebook(super_codebook)[0]
    classes, words = dct.edge_classes(codebook, *thresholds), torch.from_numpy(codebook).double()
    ranks = np.argsort(np.argsort(dct.frequency_matching(codebook, classes), kind="stable"))
    # The least of 2 rank and 2 rank + 1 merges the two state blocks' orders in turn, without repeats.
    costs = np.pad(np.stack([2 * ranks, 2 * ranks + 1]), ((0, 0), (0, 1), (0, 0))).astype(np.int32)
    unlikeness = np.pad(squared_distances(words, words).numpy().astype(np.int32), (0, 1), constant_values=-1)
    return StateFunction(codebook, costs, size, classes=np.append(classes, np.uint8(ABSENT)), unlikeness=unlikeness)


@cached
def _search(ths: float) -> Search:
    return Search(limit=16 * thousandths(ths) // 1000)


@kernel
def _predict_dc(
    classes: np.ndarray,
    unlikeness: np.ndarray,
    neighbours: np.ndarray,
    index: np.ndarray,
    basic: int,
    count: int,
    decoding: bool,
    levels: np.ndarray,
    symbols: np.ndarray,
) -> None:
    """Levels to symbols, or back. A symbol is the difference from the predicted level, folded into [0, count).

    `levels` and `index` end with an entry for a missing neighbour. A basic block is predicted from the one before it.
    """
    for slot in range(len(symbols)):
        around = neighbours[slot]
        if slot < basic:
            source = min(around[0], around[1])
        else:
            words = (
                index[u32(around[0])],
                index[u32(around[1])],
                index[u32(around[2])],
                index[u32(around[3])],
            )
            source = around[u32(state_blocks(classes, unlikeness, words)[0])]
        predicted = levels[u32(source)]
        if decoding:
            symbol = i64(symbols[slot])
            level = predicted + ((symbol >> 1) ^ -(symbol & 1))
            levels[slot] = level + count * (level < 0) - count * (level >= count)
        else:
            change = (levels[slot] - predicted + count // 2) % count - count // 2
            symbols[slot] = 2 * change if change >= 0 else -2 * change - 1


class DCTFSVQ(Published):
    part = "dct"
    layout = "slope2"

    @property
    def codebook(self) -> Tensor:
        """uint8 (N, 4, 4): the AC codewords, drawn on mid-grey."""
        pixels = np.clip(128 + ((_codebook(self.super_codebook("luma"))[1] + _HALF) >> dct.FRACTION_BITS), 0, 255)
        return torch.tensor(pixels.reshape(-1, 4, 4), dtype=torch.uint8, device=self.device)

    def _parts(self, super_codebook: SuperCodebook) -> tuple[StateFunction, RankCode, TableSet]:
        entropy, size, step = self.options["entropy"], self.options["state_size"], self.options["thd"]
        state_function = _state_function(
            super_codebook, size, *(thousandths(self.options[name]) for name in ("th0", "th1", "th2"))
        )
        code = RankCode(
            super_codebook.rank_table_set(entropy, size),
            super_codebook.table_set(entropy, len(super_codebook.words), "dct.indices"),
            flag_table_set(entropy),
        )
        # The paper's fixed-length system, too, has a Huffman code for the DC.
        return (
            state_function,
            code,
            super_codebook.table_set(
                "rans" if entropy == "rans" else "huffman", (2040 + step) // (2 * step) + 1, "dct.dc"
            ),
        )

    @staticmethod
    def _dc(
        state_function: StateFunction,
        schedule: Schedule,
        index: np.ndarray,
        table_set: TableSet,
        known: np.ndarray,
        decoding: bool,
    ) -> np.ndarray:
        count = table_set.start.shape[1]
        levels = np.full(schedule.size + 1, count // 2, np.int16)
        if not decoding:
            levels[:-1] = known
        symbols, index = (
            known if decoding else np.empty(schedule.size, np.uint16),
            np.append(index, np.uint16(len(state_function.codebook))),
        )
        _predict_dc(
            state_function.classes,
            state_function.unlikeness,
            schedule.neighbours,
            index,
            schedule.basic,
            count,
            decoding,
            levels,
            symbols,
        )
        return levels[:-1] if decoding else symbols

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        (state_function, code, table_set), step = self._parts(super_codebook), self.options["thd"]
        coefficients, sums = backend.transform(blocks)
        coded = encode_waves(
            backend, state_function, _search(self.options["ths"]), code, schedule, coefficients, writers
        )
        # Every prediction is a whole number of steps, so quantising its error is rounding the DC itself.
        levels = (sums + 2 * step) // (4 * step)
        symbols = self._dc(
            state_function, schedule, backend.to_host(coded.codewords), table_set, levels, decoding=False
        )
        writers.write(RankCode(table_set), SymbolOrder.by_slot(schedule, basic=False), symbols)
        return [coded]

    def decode_planes(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        readers: Readers,
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        state_function, code, table_set = self._parts(super_codebook)
        index = decode_waves(backend, state_function, code, schedule, readers)
        symbols = backend.to_host(readers.read(RankCode(table_set), SymbolOrder.by_slot(schedule, basic=False)))
        levels = self._dc(state_function, schedule, backend.to_host(index), table_set, symbols, decoding=True)
        return backend.paint(
            _codebook(super_codebook)[1], index, schedule, sizes, levels * (4 * self.options["thd"]) + _HALF
        )
