"""Finite-state VQ with states from edges in the DCT domain (Kim and Ko §2).

NW N NE        One or two of these are the state blocks, chosen by their edge classes. They take turns to fill the
W  X           state codebook, and the first predicts the DC.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream.tables import Bank
from smvq_torch.distortions import squared_distances
from smvq_torch.errors import ModelError
from smvq_torch.options import thousandths
from smvq_torch.published import dct
from smvq_torch.published.book import Book, flag_bank
from smvq_torch.published.codec import Published
from smvq_torch.published.edge_states import state_blocks
from smvq_torch.published.entropy import Order, RankCode, Readers, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.passes import decode_waves, encode_waves
from smvq_torch.published.states import ABSENT, Search, StateRule
from smvq_torch.published.symbols import Sent
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.numba.jit import i64, kernel, u32
from smvq_torch.waves.schedule import Schedule, Size

_HALF = 1 << dct.FRACTION_BITS - 1  # of a level


@kept
def _codebook(book: Book) -> tuple[np.ndarray, np.ndarray]:
    """The AC codebook, and its codewords as pixels."""
    codebook = book.model.get(f"{book.kind}.dct.codebook", np.int16, (len(book.words), 16))
    if codebook[:, 0].any() or np.square(codebook, dtype=np.int64).sum(1).max() > dct.AC_NORM_LIMIT**2:
        raise ModelError(f"{book.model.name}: its DCT codebook holds words that no block of pixels has")
    return codebook, dct.ac_pixels(codebook)


@kept
def _rule(book: Book, size: int, *thresholds: int) -> StateRule:
    codebook = _codebook(book)[0]
    classes, words = dct.edge_classes(codebook, *thresholds), torch.from_numpy(codebook).double()
    ranks = np.argsort(np.argsort(dct.frequency_matching(codebook, classes), kind="stable"))
    # The least of 2 rank and 2 rank + 1 merges the two state blocks' orders in turn, without repeats.
    costs = np.pad(np.stack([2 * ranks, 2 * ranks + 1]), ((0, 0), (0, 1), (0, 0))).astype(np.int32)
    unlikeness = np.pad(squared_distances(words, words).numpy().astype(np.int32), (0, 1), constant_values=-1)
    return StateRule(codebook, costs, size, classes=np.append(classes, np.uint8(ABSENT)), unlikeness=unlikeness)


@kept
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
        pixels = np.clip(128 + ((_codebook(self.book("luma"))[1] + _HALF) >> dct.FRACTION_BITS), 0, 255)
        return torch.tensor(pixels.reshape(-1, 4, 4), dtype=torch.uint8, device=self.device)

    def _parts(self, book: Book) -> tuple[StateRule, RankCode, Bank]:
        entropy, size, step = self.options["entropy"], self.options["state_size"], self.options["thd"]
        rule = _rule(book, size, *(thousandths(self.options[name]) for name in ("th0", "th1", "th2")))
        code = RankCode(
            book.rank_bank(entropy, size), book.bank(entropy, len(book.words), "dct.indices"), flag_bank(entropy)
        )
        # The paper's fixed-length system, too, has a Huffman code for the DC.
        return (
            rule,
            code,
            book.bank("rans" if entropy == "rans" else "huffman", (2040 + step) // (2 * step) + 1, "dct.dc"),
        )

    @staticmethod
    def _dc(
        rule: StateRule, schedule: Schedule, index: np.ndarray, bank: Bank, known: np.ndarray, decoding: bool
    ) -> np.ndarray:
        count = bank.start.shape[1]
        levels = np.full(schedule.size + 1, count // 2, np.int16)
        if not decoding:
            levels[:-1] = known
        symbols, index = (
            known if decoding else np.empty(schedule.size, np.uint16),
            np.append(index, np.uint16(len(rule.codebook))),
        )
        _predict_dc(
            rule.classes, rule.unlikeness, schedule.neighbours, index, schedule.basic, count, decoding, levels, symbols
        )
        return levels[:-1] if decoding else symbols

    def encode_blocks(
        self, backend: Backend, book: Book, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[Sent]:
        (rule, code, bank), step = self._parts(book), self.options["thd"]
        coefficients, sums = backend.transform(blocks)
        sent = encode_waves(backend, rule, _search(self.options["ths"]), code, schedule, coefficients, writers)
        # Every prediction is a whole number of steps, so quantising its error is rounding the DC itself.
        levels = (sums + 2 * step) // (4 * step)
        symbols = self._dc(rule, schedule, backend.to_host(sent.codewords), bank, levels, decoding=False)
        writers.write(RankCode(bank), Order.by_slot(schedule, basic=False), symbols)
        return [sent]

    def decode_planes(
        self, backend: Backend, book: Book, schedule: Schedule, readers: Readers, sizes: Sequence[Size]
    ) -> list[Tensor]:
        rule, code, bank = self._parts(book)
        index = decode_waves(backend, rule, code, schedule, readers)
        symbols = backend.to_host(readers.read(RankCode(bank), Order.by_slot(schedule, basic=False)))
        levels = self._dc(rule, schedule, backend.to_host(index), bank, symbols, decoding=True)
        return backend.paint(_codebook(book)[1], index, schedule, sizes, levels * (4 * self.options["thd"]) + _HALF)
