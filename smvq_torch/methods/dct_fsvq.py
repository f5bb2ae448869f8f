"""Finite-state VQ with states from edges in the DCT domain (Kim and Ko §2).

NW N NE        One or two of these are the state blocks, chosen by their edge classes. They take turns to fill the
W  X           state codebook, and the first predicts the DC.

Coefficient 4 i + j has vertical frequency i and horizontal frequency j.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array, checked
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import i64, kernel, u32
from smvq_torch.entropy.models.tables import TableSet
from smvq_torch.errors import ModelError
from smvq_torch.methods import plain
from smvq_torch.methods.common.given import GivenSymbols
from smvq_torch.methods.common.model import BUNDLED_SIZES, KINDS
from smvq_torch.methods.common.passes import decode_waves, encode_waves
from smvq_torch.methods.common.published import Published
from smvq_torch.methods.common.super_codebook import SuperCodebook, flag_table_set, super_codebook_of
from smvq_torch.methods.common.symbols import ALL_SLOTS, CodedBlocks
from smvq_torch.models.store import bundled_model
from smvq_torch.options import thousandths
from smvq_torch.side_match import dct
from smvq_torch.side_match.distortions import squared_distances
from smvq_torch.side_match.edge_states import state_blocks
from smvq_torch.side_match.plane_codes import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import Schedule, Size
from smvq_torch.side_match.states import ABSENT, COMPLEX, DIAGONAL, HORIZONTAL, SHADE, VERTICAL, Search, StateFunction
from smvq_torch.symbols import Symbols

# Figure 3: the coefficients that make the state, for each class. The last two sets are lost from the paper,
# and were chosen on the training images.
STATE_COEFFICIENTS = {
    SHADE: (1, 4, 5),
    VERTICAL: (1, 2, 3),
    HORIZONTAL: (4, 8, 12),
    DIAGONAL: (1, 2, 4, 5, 6, 8, 9, 10),
    COMPLEX: (1, 2, 4, 5, 6, 8, 9, 10),
}
_HALF = 1 << (dct.FRACTION_BITS - 1)  # half a pixel level, which makes a shift round
_MID_GREY = 128
_GREATEST_DC = 1020  # that of a white block


def edge_classes(ac: Tensor, th0: float, th1: float, th2: float) -> Tensor:
    """Return the edge class (§2.1) of each row of AC coefficients, (N, 16). Thresholds count to three decimals."""
    energy = ac.square()
    total = energy.sum(1)  # this and the next two are equations 2 to 5
    vertical = energy[:, 1:4].sum(1)
    horizontal = energy[:, 4::4].sum(1)
    classes = torch.full_like(total, COMPLEX, dtype=torch.int64)
    classes.masked_fill_(1000 * (horizontal - vertical).abs() < thousandths(th2) * total, DIAGONAL)
    classes.masked_fill_(1000 * horizontal > thousandths(th1) * total, HORIZONTAL)
    classes.masked_fill_(1000 * vertical > thousandths(th1) * total, VERTICAL)
    return classes.masked_fill_(1000**2 * (vertical + horizontal) < thousandths(th0) ** 2, SHADE)


def frequency_matching(ac: Tensor, classes: Tensor) -> Tensor:
    """Return how far each state block (row) is from each candidate, in the coefficients of the former's class."""
    distortion = ac.new_zeros(len(ac), len(ac))
    for edge_class, coefficients in STATE_COEFFICIENTS.items():
        part = ac[:, list(coefficients)]
        # Equations 6 and 7. The divisor of 7 scales a whole row, and so changes no rank.
        of_class = squared_distances(part, part) if edge_class == SHADE else torch.cdist(part, part, p=1)
        distortion = torch.where(classes[:, None] == edge_class, of_class, distortion)
    return distortion


def choose_state_blocks(around: Tensor, y: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the codewords of the two state blocks (§2.2), given those of N, W, NE and NW as (k, 4)."""
    exists = around != plain.MISSING
    # They are the first two neighbours whose edge runs on into the block. If there is only one, it counts twice.
    continuing = torch.tensor([VERTICAL, HORIZONTAL, DIAGONAL, DIAGONAL], device=around.device)
    runs_on = exists & (classes[around] == continuing)
    chosen = around.gather(1, (~runs_on).long().argsort(stable=True)[:, :2])
    first = chosen[:, 0]
    second = torch.where(runs_on.sum(1) > 1, chosen[:, 1], first)
    # With none they are north and, unless all are shade, the neighbour that is least like it.
    north, others = around[:, :1], around[:, 1:]
    unlikeness = (y[others] - y[north]).square().sum(2).masked_fill(~exists[:, 1:], -1)
    least_like = others.gather(1, unlikeness.argmax(1, keepdim=True))[:, 0]
    has_edge = (exists & (classes[around] != SHADE)).any(1)
    return first, torch.where(~runs_on.any(1) & has_edge, least_like, second)


def dct_fsvq(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 16,
    th0: float = 30.0,
    th1: float = 0.8,
    th2: float = 0.3,
    thd: int = 30,
    ths: float = 200.0,
    ac_codebook: Tensor | None = None,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, 4, 4) with a codebook (N, 4, 4), of which only the AC part counts.

    `ac_codebook`, (N, 16), gives that part directly. By default it is the codebook's DCT; or, for the `codebook` of a
    bundled codec, the coefficients which that shows rounded.
    """
    pixels, y = plain.as_floats(blocks, codebook, stream_options)
    if ac_codebook is None:
        ac_codebook = _ac_codebook_of(y)
    y = ac_codebook.to(pixels)
    x = dct.ac_coefficients(pixels.reshape(-1, 16)).double().view(*pixels.shape[:2], 16)  # equation 1
    dc = (pixels.sum((2, 3)) / 4 / thd + 0.5).floor().long()  # the codec sends it less the first state block's
    classes = edge_classes(y, th0, th1, th2)
    ranking = frequency_matching(y, classes).argsort(stable=True).argsort()
    escape = math.sqrt(math.floor(16 * ths) + 0.5)  # `ths` is a mean of 16 squares, whose sum is whole
    symbols = plain.full_search(x, y)
    rows, columns = dc.shape
    for number in range(3, 2 * rows + columns - 2):  # north-east is a neighbour, so the wavefront has slope 2
        start, stop = max((number - columns) // 2, 0), (number - 1) // 2
        i = torch.arange(1, rows, device=x.device)[start:stop]
        j = number - 2 * i
        places = (i - 1, j), (i, j - 1), (i - 1, j + 1), (i - 1, j - 1)  # N, W, NE and NW
        around = torch.stack([plain.indices_at(symbols.indices, *at) for at in places], 1)
        first, second = choose_state_blocks(around, y, classes)
        in_turn = torch.minimum(2 * ranking[first], 2 * ranking[second] + 1)  # the two orders take turns
        plain.choose(symbols, plain.Wave(i, j, sides=()), x, y, plain.least(in_turn, state_size), escape)
    return symbols._replace(dc=dc)


def _as_pixels(ac_pixels: np.ndarray) -> np.ndarray:
    """Draw AC codewords on mid-grey, as uint8 (N, 4, 4)."""
    levels = (ac_pixels + _HALF) >> dct.FRACTION_BITS
    return np.clip(_MID_GREY + levels, 0, 255).astype(np.uint8).reshape(-1, 4, 4)


def _ac_codebook_of(codebook: Tensor) -> Tensor:
    """Return the bundled AC codebook that these pixels show, or else their own DCT."""
    if len(codebook) in BUNDLED_SIZES:
        model = bundled_model(f"codebook-{len(codebook)}")
        for kind in KINDS:
            ac, pixels = _codebook(super_codebook_of(model, kind, None))
            if np.array_equal(_as_pixels(pixels), codebook.cpu().numpy()):
                return torch.from_numpy(ac)
    return dct.ac_coefficients(codebook.flatten(1))


@cached
def _codebook(super_codebook: SuperCodebook) -> tuple[np.ndarray, np.ndarray]:
    """Return the AC codebook, and its codewords as pixels."""
    model = super_codebook.model
    codebook = model.get(f"{super_codebook.kind}.dct.codebook", np.int16, shape=(len(super_codebook.words), 16))
    if codebook[:, 0].any() or np.square(codebook, dtype=np.int64).sum(1).max() > dct.AC_NORM_LIMIT**2:
        raise ModelError(f"{model.name}: its DCT codebook holds words that no block of pixels has")
    return codebook, dct.ac_pixels(codebook)


@cached
def _state_function(super_codebook: SuperCodebook, size: int, th0: float, th1: float, th2: float) -> StateFunction:
    codebook, _ = _codebook(super_codebook)
    words = torch.from_numpy(codebook).double()
    classes = edge_classes(words, th0, th1, th2)
    ranks = frequency_matching(words, classes).argsort(stable=True).argsort().numpy()
    # The least of 2 rank and 2 rank + 1 merges the two state blocks' orders in turn, without repeats.
    costs = np.stack([2 * ranks, 2 * ranks + 1]).astype(np.int32)
    unlikeness = squared_distances(words, words).numpy().astype(np.int32)
    return StateFunction(  # each table gains an entry for a missing neighbour
        codebook,
        costs=np.pad(costs, ((0, 0), (0, 1), (0, 0))),
        size=size,
        classes=np.append(classes, ABSENT).astype(np.uint8),
        unlikeness=np.pad(unlikeness, (0, 1), constant_values=-1),
    )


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
    """Turn the DC's levels into symbols, or back.

    A symbol is the difference from the predicted level, folded into [0, count).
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
            change = (symbol >> 1) ^ -(symbol & 1)  # 0, 1, 2, 3, ... stand for 0, -1, 1, -2, ...
            level = predicted + change
            levels[slot] = level + count * (level < 0) - count * (level >= count)  # modulo count, without a branch
        else:
            change = levels[slot] - predicted + count // 2
            change += count * (change < 0) - count * (change >= count) - count // 2  # modulo count, without a division
            symbols[slot] = (2 * change) ^ (change >> 63)


class DCTFSVQ(Published):
    part = "dct"
    layout = "slope2"
    block_sizes = (4,)
    needs = "classes edges by the coefficients of a 4×4 DCT"

    @property
    def codebook(self) -> Tensor:
        """The AC codewords, drawn on mid-grey, as uint8 (N, 4, 4)."""
        _, ac_pixels = _codebook(self.super_codebook("luma"))
        return torch.tensor(_as_pixels(ac_pixels), device=self.device)

    def _parts(self, super_codebook: SuperCodebook) -> tuple[StateFunction, RankCode, TableSet]:
        """Return the state function, the code tables of the AC part, and those of the DC."""
        options = self.options
        entropy = options["entropy"]
        size = options["state_size"]
        state_function = _state_function(super_codebook, size, options["th0"], options["th1"], options["th2"])
        code = RankCode(
            ranks=super_codebook.rank_table_set(entropy, size),
            indices=super_codebook.table_set(entropy, len(super_codebook.words), "dct.indices"),
            flags=flag_table_set(entropy),
        )
        step = options["thd"]
        top_level = (2 * _GREATEST_DC + step) // (2 * step)  # rounded to the nearest
        # The paper's fixed-length system, too, has a Huffman code for the DC.
        dc_entropy = "rans" if entropy == "rans" else "huffman"
        return state_function, code, super_codebook.table_set(dc_entropy, top_level + 1, "dct.dc")

    @staticmethod
    def _dc(
        state_function: StateFunction,
        schedule: Schedule,
        index: np.ndarray,
        table_set: TableSet,
        known: np.ndarray,
        decoding: bool,
    ) -> np.ndarray:
        """Return the DC's symbols for the `known` levels; or, if `decoding`, its levels for the `known` symbols."""
        count = table_set.start.shape[1]
        checked(index, 0, len(state_function.codebook) - 1, "codewords")
        checked(known, 0, count - 1, "DC levels")
        levels = np.full(schedule.size + 1, count // 2, np.int16)
        if decoding:
            symbols = known
        else:
            levels[:-1] = known
            symbols = np.empty(schedule.size, np.uint16)
        index = np.append(index, np.uint16(len(state_function.codebook)))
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
        state_function, code, _ = self._parts(super_codebook)
        step = self.options["thd"]
        coefficients, sums = backend.transform(blocks)
        search = _search(self.options["ths"])
        coded = encode_waves(backend, state_function, search, code, schedule, coefficients, writers)
        # Every prediction is a whole number of steps, so quantising its error is rounding the DC itself.
        # The DC is a quarter of the block's sum.
        levels = (sums + 2 * step) // (4 * step)
        return [coded, self._write_dc(backend, super_codebook, schedule, coded, levels, writers)]

    def _write_dc(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        coded: CodedBlocks,
        levels: np.ndarray,
        writers: Writers,
    ) -> CodedBlocks:
        state_function, _, table_set = self._parts(super_codebook)
        index = backend.to_host(coded.codewords)
        symbols = self._dc(state_function, schedule, index, table_set, levels, decoding=False)
        writers.write(RankCode(table_set), SymbolOrder.by_slot(schedule, basic=False), symbols)
        return CodedBlocks(ALL_SLOTS, symbols, codewords=levels, size=0, role="dc")

    def write_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, given: GivenSymbols
    ) -> list[CodedBlocks]:
        assert given.writers is not None
        state_function, code, table_set = self._parts(super_codebook)
        coded = decode_waves(backend, state_function, code, schedule, given)
        levels = given.by_slot("dc")
        count = table_set.start.shape[1]

        def out_of_range(slot: int) -> str:
            return f"its dc is {levels[slot]}, and must be from 0 to {count - 1}"

        given.refuse((levels < 0) | (levels >= count), np.arange(schedule.size), out_of_range)
        return [coded, self._write_dc(backend, super_codebook, schedule, coded, levels, given.writers)]

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        state_function, code, table_set = self._parts(super_codebook)
        coded = decode_waves(backend, state_function, code, schedule, readers)
        order = SymbolOrder.by_slot(schedule, basic=False)
        symbols = backend.to_host(readers.read(RankCode(table_set), order))
        index = backend.to_host(coded.codewords)
        levels = self._dc(state_function, schedule, index, table_set, symbols, decoding=True)
        return [coded, CodedBlocks(ALL_SLOTS, symbols, codewords=levels, size=0, role="dc")]

    def paint(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        passes: Sequence[CodedBlocks],
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        ac, dc = passes
        _, ac_pixels = _codebook(super_codebook)
        # A block's mean is a quarter of its DC, and the offsets count 1/16 level.
        offsets = backend.to_host(dc.codewords) * (4 * self.options["thd"]) + _HALF
        return backend.paint(ac_pixels, ac.codewords, schedule, sizes, offsets)
