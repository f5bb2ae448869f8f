"""A model as one array of int32 on a device, and the logarithms that read it."""

from typing import Any, NamedTuple

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, log2_table
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import tables
from smvq_torch.learned.blocks.kernels.triton.products import GROUP, RUN, in_runs
from smvq_torch.learned.blocks.model import BlockModel, Codebook
from smvq_torch.learned.planning.by_block import THIRDS
from smvq_torch.learned.scales import COLOUR, LOG_BITS, WEIGHTING_STRENGTHS

SYMBOLS = 2 * c.ALPHABET  # of a code table: token 0, each other token with each sign, and one that is never sent


class CodebookOffsets(NamedTuple):
    """A codebook's sizes, and where its tables start."""

    size: Any
    side: Any
    band: Any
    band_bits: Any
    modes: Any
    coefficients: Any
    width: Any
    tags: Any
    first_tag: Any
    edges: Any
    hidden: Any
    heads: Any
    predictors: Any
    spreads: Any
    bases: Any
    inverse_dct: Any
    dct: Any
    analysis_bases: Any
    hidden_bias: Any
    head_bias: Any
    embedding: Any
    splits: Any
    gain_biases: Any
    places: Any
    prediction_shifts: Any
    row_scales: Any
    weightings: Any
    unweightings: Any


CODEBOOK_FIELDS = len(CodebookOffsets._fields)
# The array starts with these tables, and then has the books.
_FIRST_TABLES = {
    "intervals": 2 * c.BUCKETS * SYMBOLS,  # each symbol's start, above its frequency
    "magnitudes": 2 * c.BUCKETS * c.ALPHABET,  # each token's least
    "logs": 1 << LOG_BITS,  # of the numbers from 256 to 511, less that of 256
    "split_frequencies": len(c.SPLIT_FREQUENCIES),
    "cfl_changes": c.ALPHABET,
    "token_bases": c.ALPHABET,
    "raw_bits": c.ALPHABET,
    "token_of": c.LEVELS,
    "first_weights": WEIGHTING_STRENGTHS,
    "thirds": len(THIRDS),
    "colour": COLOUR.size,
    "books": 2 * c.SIZES * CODEBOOK_FIELDS,
}
_starts = np.cumsum([0, *_FIRST_TABLES.values()]).tolist()
INTERVALS, MAGNITUDES, LOGS, SPLIT_FREQUENCIES, CFL_CHANGES, TOKEN_BASES, RAW_BITS, TOKEN_OF = _starts[:8]
FIRST_WEIGHTS, THIRD_POWERS, COLOURS, CODEBOOKS = _starts[8:-1]
_FIELDS, _LOG_BITS, _CODEBOOKS, _LOGS = map(tl.constexpr, (CODEBOOK_FIELDS, LOG_BITS, CODEBOOKS, LOGS))
_MANTISSA_BITS, _EXPONENT_OF_ONE = tl.constexpr(23), tl.constexpr(127)  # of a float32


def _intervals(model: BlockModel) -> np.ndarray:
    frequencies = np.pad(model.frequencies.repeat(2, 1)[:, 1:], ((0, 0), (0, 1)))
    return frequencies.cumsum(1) - frequencies << PROBABILITY_BITS | frequencies


def _tables(model: BlockModel, codebook: Codebook, encodes: bool) -> list[np.ndarray]:
    """In the order of `CodebookOffsets`."""
    dct = c.dct_matrix(codebook.side)
    analysis = tables.analysis_bases(codebook) if encodes else np.zeros((GROUP, RUN), np.int16)
    network = codebook.edges, codebook.hidden.weight, codebook.heads.weight
    matrices = (
        *network,
        codebook.predictors,
        codebook.spreads,
        codebook.bases.swapaxes(1, 2),
        dct[: codebook.band].T,
        dct,
        analysis,
    )
    others = (
        codebook.hidden.bias,
        codebook.heads.bias,
        codebook.embedding,
        codebook.splits,
        codebook.gain_biases,
        codebook.places,
    )
    weightings = tables.weightings(model, codebook.size), tables.unweightings(model, codebook)
    return [*map(in_runs, matrices), *others, codebook.prediction_shifts, codebook.row_scales, *weightings]


@cached
def weights_on(model: BlockModel, queue: DeviceQueue, encodes: bool) -> Tensor:
    parts = []
    end = _starts[-1]
    books = []
    for codebook in model.codebooks:
        starts = []
        for table in _tables(model, codebook, encodes):
            parts += [np.zeros(-end % 32, np.int32), table.ravel()]  # so that it starts a cache line
            starts.append(end + len(parts[-2]))
            end = starts[-1] + table.size
        sizes = codebook.size, codebook.side, codebook.band, codebook.band.bit_length() - 1, *codebook.bases.shape[:2]
        sizes += (len(codebook.hidden.bias), codebook.embedding.shape[1], codebook.first_tag)
        books.append([*sizes, *starts])
    logs = log2_table()[1 << LOG_BITS : 2 << LOG_BITS] - (LOG_BITS << LOG_BITS)
    first = [_intervals(model), tables.level_points(model, c.TOKEN_BASES), logs, c.SPLIT_FREQUENCIES, c.CFL_CHANGES]
    first += [
        c.TOKEN_BASES,
        c.TOKEN_RAW_BITS,
        c.TOKEN_OF,
        model.weighting_strengths[0][:, 0, 0],
        THIRDS,
        COLOUR,
        np.array(books),
    ]
    return queue.upload(np.concatenate([table.ravel().astype(np.int32) for table in first + parts]))


@gpu_helper
def codebook_at(weights: Pointer, number: Tile, size: Tile) -> CodebookOffsets:
    """For a plane's number and a size of block."""
    row = weights + _CODEBOOKS + _FIELDS * (c.SIZES * (number > 0) + size)
    fields = ()
    for field in tl.static_range(_FIELDS):
        fields += (tl.load(row + field),)
    return CodebookOffsets(*fields)


@gpu_helper
def _leading_bits(value: Tile) -> tuple[Tile, Tile]:
    """A positive number's exponent, and the LOG_BITS after its first bit. The number is under 2**55.

    It is cut to the bits that a float32 holds exactly, and that float has both in its own bits.
    """
    dropped = 0
    if value.dtype.primitive_bitwidth > 32:
        high = (value >> 24).to(tl.int32)
        dropped = tl.where(high >= 1 << 24, 32, tl.where(high >= 1 << 8, 24, tl.where(high > 0, 8, 0)))
        value = (value >> dropped).to(tl.int32)
    leading = value.to(tl.float32).to(tl.int32, bitcast=True) >> _MANTISSA_BITS - _LOG_BITS
    return (leading >> _LOG_BITS) - _EXPONENT_OF_ONE + dropped, leading & (1 << _LOG_BITS) - 1


@gpu_helper
def bit_length(value: Tile) -> Tile:
    return _leading_bits(value)[0] + 1


@gpu_helper
def log2(weights: Pointer, value: Tile) -> Tile:
    """The logarithm of a positive number's nine leading bits. An int32 must be under 2**24."""
    exponent, fraction = _leading_bits(value)
    return (exponent << _LOG_BITS) + tl.load(weights + _LOGS + fraction)
