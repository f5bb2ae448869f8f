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
CACHE_LINE = 64  # bytes
SIGN_OFFSET = 128  # is added to the network's signed inputs, since one factor of a product of bytes has no sign
ROW_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]  # the inverse DCT sums even frequencies apart from odd ones

# A codebook: its sizes; whether its first two layers are mild; and where its arrays start in `Packed`'s three.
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
        (
            "features",
            np.uint8,
            c.EDGE_FEATURES + c.SIDE_FEATURES,
        ),  # the side features are rounded here, plus SIGN_OFFSET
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
TOKEN_TABLE = 2 * c.ALPHABET  # the tokens' starts and then their frequencies, which fill one cache line
FIRST_WEIGHTS = 2 * c.BUCKETS * c.ALPHABET  # where `Packed.ints` has each frequency weighting of frequency 0


class Packed(NamedTuple):
    """A model as the decoder reads it. It is few arrays, because each one slows a call from Python."""

    books: np.ndarray  # CODEBOOK: luma's for each size, and then chroma's
    bytes: np.ndarray  # int8
    words: np.ndarray  # int16. It starts with the tokens' tables, (2 BUCKETS, TOKEN_TABLE).
    ints: np.ndarray  # int32. It starts with the tokens' least magnitudes, (2 BUCKETS, ALPHABET).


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
    """(..., outputs, inputs) -> (..., outputs / tile, inputs / run, tile, run), the order in which a product reads."""
    *others, outputs, inputs = matrices.shape
    return matrices.reshape(*others, outputs // tile, tile, inputs // run, run).swapaxes(-2, -3)


class _Heap:
    """Arrays of one type, laid end to end, each from a whole cache line on."""

    def __init__(self, dtype: type) -> None:
        self.dtype: np.dtype = np.dtype(dtype)
        self.parts: list[np.ndarray] = []
        self.length = 0

    def add(self, array: np.ndarray) -> int:
        start = self.length
        padding = -array.size % (CACHE_LINE // self.dtype.itemsize)
        self.parts += [array.astype(self.dtype, order="C").ravel(), np.zeros(padding, self.dtype)]
        self.length += array.size + padding
        return start

    def joined(self) -> np.ndarray:
        return aligned(np.concatenate(self.parts))


def _both_ways(matrix: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A matrix as the transforms read it: in tiles, and then by rows, with its columns in this order."""
    return np.concatenate([tiled(matrix, DCT_TILE).ravel(), matrix[:, order].ravel()])


def _network_biases(codebook: Codebook) -> tuple[np.ndarray, ...]:
    """They undo SIGN_OFFSET. The hidden layer's also rounds its sums."""
    of_features = codebook.hidden.weight[:, c.EDGE_FEATURES :].sum(1)
    hidden = codebook.hidden.bias - SIGN_OFFSET * of_features + (1 << c.WEIGHT_BITS - 1)
    return -SIGN_OFFSET * codebook.edges.sum(1), hidden, codebook.heads.bias


def is_mild(weights: np.ndarray) -> bool:
    """Whether the eight products that `products.byte_product` would add up in one word always fit there."""
    in_words = weights.astype(np.int32).reshape(-1, 4, 2, 2)
    greatest = max(np.maximum(signed, 0).sum((1, 3)).max() for signed in (in_words, -in_words))
    return bool(greatest * c.ACTIVATION_LIMIT <= c.WORD_LIMITS[1])


def _pack_codebook(model: BlockModel, codebook: Codebook, bytes_: _Heap, words: _Heap, ints: _Heap) -> tuple[int, ...]:
    modes, coefficients, frequencies = codebook.bases.shape
    sources, tags, width = codebook.embedding.shape
    shape = codebook.size, codebook.side, codebook.band, codebook.halvings, frequencies, codebook.edges.shape[1]
    matrices = tiled(codebook.predictors, WIDE_TILE), tiled(codebook.bases.swapaxes(1, 2), WIDE_TILE)
    layers = (tiled(weight, run=4) for weight in (codebook.edges, codebook.hidden.weight, codebook.heads.weight))
    in_bytes = *matrices, codebook.places, tiled(codebook.spreads), codebook.embedding, codebook.splits, *layers
    order = np.arange(codebook.band).reshape(-1, DCT_TILE)[:, ROW_ORDER].ravel()
    in_words = codebook.gain_biases, _both_ways(c.dct_matrix(codebook.side)[: codebook.band].T, order)
    shifts = codebook.prediction_shifts.astype(np.int32)
    in_ints = (
        shifts,
        1 << shifts - 1,
        tables.unweightings(model, codebook),
        codebook.row_scales,
        *_network_biases(codebook),
    )
    starts = *map(bytes_.add, in_bytes), *map(words.add, in_words), *map(ints.add, in_ints)
    mild = is_mild(codebook.edges) and is_mild(codebook.hidden.weight)
    return *shape, modes, coefficients, width, sources, tags, codebook.first_tag, mild, *starts


def pack(model: BlockModel) -> Packed:
    bytes_, words, ints = _Heap(np.int8), _Heap(np.int16), _Heap(np.int32)
    words.add(np.concatenate([tables.token_starts(model), model.frequencies], 1))
    ints.add(tables.level_points(model, c.TOKEN_BASES))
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
        books.append(tuple(map(words.add, (tiled(tables.analysis_bases(codebook)), weightings, in_band, dct))))
    return PackedAnalysis(np.array(books, ANALYSIS), words.joined())
