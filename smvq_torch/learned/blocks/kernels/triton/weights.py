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
from smvq_torch.learned.blocks.kernels.triton.scratch import LINE
from smvq_torch.learned.blocks.model import BlockModel, Codebook
from smvq_torch.learned.kernels.triton.memory import load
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
# The array starts with tables of these lengths, and then has each codebook's own tables.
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
*_first_starts, _FIRST_TABLES_END = np.cumsum([0, *_FIRST_TABLES.values()]).tolist()
_STARTS = dict(zip(_FIRST_TABLES, _first_starts, strict=True))
INTERVALS = _STARTS["intervals"]
MAGNITUDES = _STARTS["magnitudes"]
SPLIT_FREQUENCIES = _STARTS["split_frequencies"]
CFL_CHANGES = _STARTS["cfl_changes"]
TOKEN_BASES = _STARTS["token_bases"]
RAW_BITS = _STARTS["raw_bits"]
TOKEN_OF = _STARTS["token_of"]
FIRST_WEIGHTS = _STARTS["first_weights"]
THIRD_POWERS = _STARTS["thirds"]
COLOURS = _STARTS["colour"]
_LOGS = tl.constexpr(_STARTS["logs"])
_CODEBOOKS = tl.constexpr(_STARTS["books"])
_FIELDS = tl.constexpr(CODEBOOK_FIELDS)
_LOG_BITS = tl.constexpr(LOG_BITS)
_MANTISSA_BITS, _EXPONENT_OF_ONE = tl.constexpr(23), tl.constexpr(127)  # of a float32


def _intervals(model: BlockModel) -> np.ndarray:
    """Return (2 BUCKETS, SYMBOLS): each symbol's start, in the bits above its frequency."""
    signed = model.frequencies.repeat(2, axis=1)[:, 1:]  # token 0 has no sign
    frequencies = np.pad(signed, ((0, 0), (0, 1)))
    starts = frequencies.cumsum(1) - frequencies
    return starts << PROBABILITY_BITS | frequencies


def _tables(model: BlockModel, codebook: Codebook, encodes: bool) -> dict[str, np.ndarray]:
    """Return a codebook's tables, by their fields in `CodebookOffsets`."""
    dct = c.dct_matrix(codebook.side)
    analysis_bases = tables.analysis_bases(codebook) if encodes else np.zeros((GROUP, RUN), np.int16)
    return {
        "edges": in_runs(codebook.edges),
        "hidden": in_runs(codebook.hidden.weight),
        "heads": in_runs(codebook.heads.weight),
        "predictors": in_runs(codebook.predictors),
        "spreads": in_runs(codebook.spreads),
        "bases": in_runs(codebook.bases.swapaxes(1, 2)),
        "inverse_dct": in_runs(dct[: codebook.band].T),
        "dct": in_runs(dct),
        "analysis_bases": in_runs(analysis_bases),
        "hidden_bias": codebook.hidden.bias,
        "head_bias": codebook.heads.bias,
        "embedding": codebook.embedding,
        "splits": codebook.splits,
        "gain_biases": codebook.gain_biases,
        "places": codebook.places,
        "prediction_shifts": codebook.prediction_shifts,
        "row_scales": codebook.row_scales,
        "weightings": tables.weightings(model, codebook.size),
        "unweightings": tables.unweightings(model, codebook),
    }


def _offsets(codebook: Codebook, starts: dict[str, int]) -> CodebookOffsets:
    modes, coefficients, _ = codebook.bases.shape
    return CodebookOffsets(
        size=codebook.size,
        side=codebook.side,
        band=codebook.band,
        band_bits=codebook.band.bit_length() - 1,
        modes=modes,
        coefficients=coefficients,
        width=len(codebook.hidden.bias),
        tags=codebook.embedding.shape[1],
        first_tag=codebook.first_tag,
        **starts,
    )


def _first_tables(model: BlockModel, books: list[CodebookOffsets]) -> list[np.ndarray]:
    by_name = {
        "intervals": _intervals(model),
        "magnitudes": tables.level_points(model, c.TOKEN_BASES),
        "logs": log2_table()[1 << LOG_BITS : 2 << LOG_BITS] - (LOG_BITS << LOG_BITS),
        "split_frequencies": c.SPLIT_FREQUENCIES,
        "cfl_changes": c.CFL_CHANGES,
        "token_bases": c.TOKEN_BASES,
        "raw_bits": c.TOKEN_RAW_BITS,
        "token_of": c.TOKEN_OF,
        "first_weights": model.weighting_strengths[0][:, 0, 0],
        "thirds": THIRDS,
        "colour": COLOUR,
        "books": np.array(books),
    }
    return [by_name[name] for name in _FIRST_TABLES]


@cached
def weights_on(model: BlockModel, queue: DeviceQueue, encodes: bool) -> Tensor:
    parts = []
    end = _FIRST_TABLES_END
    books = []
    for codebook in model.codebooks:
        starts = {}
        for name, table in _tables(model, codebook, encodes).items():
            padding = -end % LINE  # so that the table starts a cache line
            parts += [np.zeros(padding, np.int32), table]
            starts[name] = end + padding
            end += padding + table.size
        books.append(_offsets(codebook, starts))
    parts = _first_tables(model, books) + parts
    return queue.upload(np.concatenate([part.ravel().astype(np.int32) for part in parts]))


@gpu_helper
def codebook_at(weights: Pointer, number: Tile, size: Tile) -> CodebookOffsets:
    """Load the codebook for a plane's number and a size of block."""
    row = weights + _CODEBOOKS + _FIELDS * (c.SIZES * (number > 0) + size)
    fields = ()
    for field in tl.static_range(_FIELDS):
        fields += (load(row + field),)
    return CodebookOffsets(*fields)


@gpu_helper
def _leading_bits(value: Tile) -> tuple[Tile, Tile]:
    """Return the exponent of a positive number under 2**55, and the LOG_BITS bits after its leading 1.

    The number is cut to the bits that a float32 holds exactly, and both results are read from that float's own bits.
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
    """Return the logarithm of a positive number's nine leading bits. An int32 must be under 2**24."""
    exponent, fraction = _leading_bits(value)
    return (exponent << _LOG_BITS) + load(weights + _LOGS + fraction)
