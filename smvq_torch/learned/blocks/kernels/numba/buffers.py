"""What the kernels read and write: a model packed into a few arrays, a plane, and the records of one block."""

from typing import Any, NamedTuple

import numpy as np

from smvq_torch._runtime.numba.simd import aligned
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import tables
from smvq_torch.learned.blocks.efforts import MOST_KEPT
from smvq_torch.learned.blocks.model import BlockModel, Codebook

Struct = Any  # one element of a structured array, whose fields a kernel reads as attributes
TILE, WIDE_TILE = 16, 64  # outputs of a product that are summed together
DCT_TILE = 8
_BYTE_RUN = 4  # inputs that a product of bytes takes at once
CACHE_LINE = 64  # bytes
SIGN_OFFSET = 128  # is added to the network's signed inputs, since one factor of a product of bytes has no sign
NO_COST = 1 << 62  # a key or a cost that no candidate has
ROW_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]  # the inverse DCT sums even frequencies apart from odd ones

# A codebook's record has its sizes, whether its first two layers are mild (see `is_mild`), and where each of its
# arrays starts in `Packed.bytes`, `Packed.words` or `Packed.ints`.
_SIZE_FIELDS = "size side band halvings frequencies context_size modes coefficients width sources tags first_tag"
_BYTE_FIELDS = "predictors bases places spreads embedding splits edges hidden heads"
_WORD_FIELDS = "gain_biases inverse_dct"
_INT_FIELDS = "prediction_shifts prediction_halves unweightings row_scales edge_bias hidden_bias head_bias"
_CODEBOOK_FIELDS = f"{_SIZE_FIELDS} is_mild {_BYTE_FIELDS} {_WORD_FIELDS} {_INT_FIELDS}"
CODEBOOK = np.dtype([(name, np.int64) for name in _CODEBOOK_FIELDS.split()])
# Where the encoder's arrays for a codebook start in `PackedAnalysis.words`.
ANALYSIS = np.dtype([(name, np.int64) for name in ("bases", "weightings", "band_weightings", "dct")])

# What encoder and decoder both know of a block before its first symbol.
STATE = np.dtype(
    [
        ("line", np.int16, 2 * c.MAX_CONTEXT),  # scratch
        ("own", np.int16, c.MAX_CONTEXT),  # the context, less its mean
        ("references", np.int16, (c.MAX_REFERENCES, c.MAX_CONTEXT)),  # the same in the earlier planes
        ("context", np.int16, c.MAX_CONTEXT),  # `own`, less the references times `alphas`
        ("inputs", np.uint8, c.MAX_CONTEXT),  # `context`, divided by its scale, plus SIGN_OFFSET
        ("side_features", np.int16, c.SIDE_FEATURES),
        # The edge features, and then the rounded side features plus SIGN_OFFSET.
        ("features", np.uint8, c.EDGE_FEATURES + c.SIDE_FEATURES),
        ("tags", np.int16, 16),  # a gain tag and a mode tag for each source
        ("embedded", np.int16, c.MAX_HIDDEN),
        ("hidden", np.uint8, c.MAX_HIDDEN),
        ("spread_features", np.int16, c.SPREAD_FEATURES),
        ("starts", np.int32, 24),  # of the intervals of the symbol at hand, and then their end
        ("reference_means", np.int64, c.MAX_REFERENCES),
        ("fits", np.int64, c.MAX_REFERENCES),
        ("alphas", np.int64, c.MAX_REFERENCES),  # of the earlier planes as they were decoded
        ("coupling", np.int64),  # the alpha of the second reference on the first
        ("row", np.int64),  # in units
        ("column", np.int64),
        ("step", np.int64),
        ("mean", np.int64),
        ("split", np.int64),  # only in a trainer's samples
    ]
)
# What is sent for a block.
CHOICE = np.dtype(
    [
        ("levels", np.int16, c.MAX_COEFFICIENTS),
        ("buckets", np.int16, c.MAX_COEFFICIENTS),
        ("values", np.int32, c.MAX_COEFFICIENTS + 16),  # in coefficient units
        ("cfl_symbols", np.int64, c.MAX_REFERENCES),
        ("alphas", np.int64, c.MAX_REFERENCES),
        ("mode", np.int64),
        ("gain", np.int64),
        ("length", np.int64),
    ]
)
SCRATCH = np.dtype(
    [
        ("block", np.int16, c.SUPERBLOCK_SIDE**2),
        ("half_done", np.int16, c.SUPERBLOCK_SIDE**2),
        ("spectrum", np.int16, c.MAX_FREQUENCIES),
        ("residual_spectrum", np.int16, c.MAX_FREQUENCIES),
        ("scaled", np.int16, c.MAX_COEFFICIENTS),
    ]
)
SEARCH = np.dtype(
    [
        ("full_spectrum", np.int16, c.SUPERBLOCK_SIDE**2),
        ("innovations", np.int16, (1 + c.MAX_REFERENCES, c.MAX_FREQUENCIES)),
        ("target", np.int16, c.MAX_FREQUENCIES),
        ("residuals", np.int16, (c.MAX_MODES, c.MAX_FREQUENCIES)),
        ("coefficients", np.int32, (MOST_KEPT, c.MAX_COEFFICIENTS)),
        ("tails", np.int64, (MOST_KEPT, c.MAX_COEFFICIENTS + 4)),  # the energy from each coefficient on
        ("bins", np.int32, c.MAX_COEFFICIENTS),
        ("sums", np.int32, c.MAX_COEFFICIENTS),
        ("adjustments", np.int16, c.MAX_COEFFICIENTS),
        ("buckets", np.int16, c.MAX_COEFFICIENTS),
        ("ways", np.int32, c.MAX_COEFFICIENTS + 8),
        ("group_lengths", np.int32, c.ALPHABET),
        ("mode_lengths", np.int32, c.MAX_MODES),
        ("gain_lengths", np.int32, (MOST_KEPT, c.GAINS)),
        ("energies", np.int64, c.MAX_MODES),
        ("rough_costs", np.int64, c.MAX_MODES),
        ("kept", np.int64, MOST_KEPT),
        ("finalists", np.int64, MOST_KEPT),
    ]
)
# A code table has an entry for each token with each sign, in the order of their intervals: 0, 1, -1, 2, -2 and so on.
START, FREQUENCY, VALUE, TOKEN = range(4)  # an entry's fields. The value is that of the token's least level.
ENTRY_FIELDS = 4
TOKEN_TABLE = ENTRY_FIELDS * (2 * c.ALPHABET - 1)  # ints
# A short table has what a decoder needs of the first 16 entries, in one cache line: the slot before each interval, and
# then each value.
SHORT_TABLE = 2 * c.ALPHABET  # words
FIRST_WEIGHTS = 2 * c.BUCKETS * TOKEN_TABLE  # where `Packed.ints` has each frequency weighting of frequency 0


class Packed(NamedTuple):
    """A model as the decoder reads it. It is few arrays, because each one slows a call from Python."""

    books: np.ndarray  # CODEBOOK: luma's for each size, and then chroma's
    bytes: np.ndarray  # int8
    words: np.ndarray  # int16. It starts with the short tables, (2 BUCKETS, SHORT_TABLE).
    ints: np.ndarray  # int32. It starts with the code tables, (2 BUCKETS, TOKEN_TABLE).


class PackedAnalysis(NamedTuple):
    """What only the encoder reads."""

    books: np.ndarray  # ANALYSIS
    words: np.ndarray  # int16


class Plane(NamedTuple):
    """The plane that is being coded, and its references: the planes before it, at its size."""

    samples: np.ndarray  # int16 (planes, H, W), in whole superblocks
    units: np.ndarray  # int16 (planes, TOP_BORDER + rows, LEFT_BORDER + columns, UNIT_FIELDS)
    steps: np.ndarray  # int32, for each superblock
    flat: np.ndarray  # int16, for each unit
    residual: np.ndarray  # int16 (H, W): luma less its predictions. Empty where nobody needs it.
    number: int  # its place in `samples`, and so how many references it has
    height: int  # of the units that hold some of the picture, in samples
    width: int
    weighting: int
    downscale: int
    rows_before: int  # of superblocks, in the picture's earlier planes


class Superblocks(NamedTuple):
    """A rectangle of superblocks. Those to its left, above it and to its upper right are coded already."""

    top: int
    bottom: int
    left: int
    right: int


def tiled(matrices: np.ndarray, tile: int = TILE, run: int = 2) -> np.ndarray:
    """Put matrices in the order in which a product reads them.

    (..., outputs, inputs) becomes (..., outputs / tile, inputs / run, tile, run).
    """
    *others, outputs, inputs = matrices.shape
    return matrices.reshape(*others, outputs // tile, tile, inputs // run, run).swapaxes(-2, -3)


class _Heap:
    """Arrays of one type, laid end to end, each from a whole cache line on."""

    def __init__(self, dtype: type) -> None:
        self.dtype: np.dtype = np.dtype(dtype)
        self.parts: list[np.ndarray] = []
        self.length = 0

    def add(self, array: np.ndarray) -> int:
        """Append an array, and return where it starts."""
        start = self.length
        padding = -array.size % (CACHE_LINE // self.dtype.itemsize)
        self.parts += [array.astype(self.dtype, order="C").ravel(), np.zeros(padding, self.dtype)]
        self.length += array.size + padding
        return start

    def joined(self) -> np.ndarray:
        return aligned(np.concatenate(self.parts))


def _both_ways(matrix: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Lay a matrix out twice, as the transforms read it: in tiles, and then by rows with its columns in this order."""
    return np.concatenate([tiled(matrix, DCT_TILE).ravel(), matrix[:, order].ravel()])


def is_mild(weights: np.ndarray) -> bool:
    """Return whether the eight products that `products.byte_product` would add up in one word always fit there."""
    in_words = weights.astype(np.int32).reshape(-1, 4, 2, 2)
    most_positive = np.maximum(in_words, 0).sum((1, 3)).max()
    most_negative = np.maximum(-in_words, 0).sum((1, 3)).max()
    return bool(max(most_positive, most_negative) * c.ACTIVATION_LIMIT <= c.WORD_MAX)


def _pack_codebook(model: BlockModel, codebook: Codebook, bytes_: _Heap, words: _Heap, ints: _Heap) -> tuple[int, ...]:
    """Add a codebook's arrays to the heaps, and return its CODEBOOK record."""
    modes, coefficients, frequencies = codebook.bases.shape
    sources, tags, width = codebook.embedding.shape
    row_order = np.arange(codebook.band).reshape(-1, DCT_TILE)[:, ROW_ORDER].ravel()
    inverse_dct = c.dct_matrix(codebook.side)[: codebook.band].T
    shifts = codebook.prediction_shifts.astype(np.int32)
    # The first two layers' biases undo SIGN_OFFSET. The hidden layer's also rounds its sums.
    edge_bias = -SIGN_OFFSET * codebook.edges.sum(1)
    of_side_features = codebook.hidden.weight[:, c.EDGE_FEATURES :].sum(1)
    hidden_bias = codebook.hidden.bias - SIGN_OFFSET * of_side_features + (1 << (c.WEIGHT_BITS - 1))
    fields = {
        "size": codebook.size,
        "side": codebook.side,
        "band": codebook.band,
        "halvings": codebook.halvings,
        "frequencies": frequencies,
        "context_size": codebook.edges.shape[1],
        "modes": modes,
        "coefficients": coefficients,
        "width": width,
        "sources": sources,
        "tags": tags,
        "first_tag": codebook.first_tag,
        "is_mild": is_mild(codebook.edges) and is_mild(codebook.hidden.weight),
        "predictors": bytes_.add(tiled(codebook.predictors, WIDE_TILE)),
        "bases": bytes_.add(tiled(codebook.bases.swapaxes(1, 2), WIDE_TILE)),
        "places": bytes_.add(codebook.places),
        "spreads": bytes_.add(tiled(codebook.spreads)),
        "embedding": bytes_.add(codebook.embedding),
        "splits": bytes_.add(codebook.splits),
        "edges": bytes_.add(tiled(codebook.edges, run=_BYTE_RUN)),
        "hidden": bytes_.add(tiled(codebook.hidden.weight, run=_BYTE_RUN)),
        "heads": bytes_.add(tiled(codebook.heads.weight, run=_BYTE_RUN)),
        "gain_biases": words.add(codebook.gain_biases),
        "inverse_dct": words.add(_both_ways(inverse_dct, row_order)),
        "prediction_shifts": ints.add(shifts),
        "prediction_halves": ints.add(1 << (shifts - 1)),
        "unweightings": ints.add(tables.unweightings(model, codebook)),
        "row_scales": ints.add(codebook.row_scales),
        "edge_bias": ints.add(edge_bias),
        "hidden_bias": ints.add(hidden_bias),
        "head_bias": ints.add(codebook.heads.bias),
    }
    return tuple(fields[name] for name in _CODEBOOK_FIELDS.split())


def _code_tables(model: BlockModel) -> np.ndarray:
    """Return the entries of the code tables, as (2 BUCKETS, entries, ENTRY_FIELDS)."""
    tokens = np.arange(1, 2 * c.ALPHABET) // 2
    signs = np.resize([-1, 1], len(tokens))
    frequencies = model.frequencies[:, tokens]
    starts = frequencies.cumsum(1) - frequencies
    values = signs * tables.level_points(model, c.TOKEN_BASES)[:, tokens]
    return np.stack(np.broadcast_arrays(starts, frequencies, values, tokens), axis=2)


def _short_tables(code_tables: np.ndarray) -> np.ndarray:
    first_entries = code_tables[:, : c.ALPHABET]
    return np.concatenate([first_entries[..., START] - 1, first_entries[..., VALUE]], axis=1)


def pack(model: BlockModel) -> Packed:
    bytes_ = _Heap(np.int8)
    words = _Heap(np.int16)
    ints = _Heap(np.int32)
    code_tables = _code_tables(model)
    words.add(_short_tables(code_tables))
    ints.add(code_tables)
    ints.add(model.weighting_strengths[0][:, 0, 0])
    books = np.array([_pack_codebook(model, codebook, bytes_, words, ints) for codebook in model.codebooks], CODEBOOK)
    return Packed(books, bytes_.joined(), words.joined(), ints.joined())


def pack_analysis(model: BlockModel) -> PackedAnalysis:
    words = _Heap(np.int16)
    books = []
    for codebook in model.codebooks:
        weightings = tables.weightings(model, codebook.size)
        in_band = weightings[:, : codebook.band, : codebook.band]
        dct = _both_ways(c.dct_matrix(codebook.side), np.arange(codebook.side))
        bases = tiled(tables.analysis_bases(codebook))
        books.append((words.add(bases), words.add(weightings), words.add(in_band), words.add(dct)))
    return PackedAnalysis(np.array(books, ANALYSIS), words.joined())
