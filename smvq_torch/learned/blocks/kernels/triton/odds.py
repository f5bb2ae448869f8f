"""From logits to the odds of symbols, and from a mode and a gain to buckets. Symbols lie along a tile's last axis."""

import triton.language as tl

from smvq_torch.bitstream import fixed_point
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import room as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.planes import Area
from smvq_torch.learned.blocks.kernels.triton.products import fetch_rows, multiplied, rows_at
from smvq_torch.learned.blocks.kernels.triton.weights import Book, log2
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, within
from smvq_torch.runtime.triton.jit import HUGE, Pointer, Tile, gpu_helper

_CONSTANT, _LINEAR, _SQUARE = map(tl.constexpr, c.PARABOLA)


@gpu_helper
def logits_of(area: Area, book: Book, head: Tile, mode: Tile, symbol: Tile) -> Tile:
    """A head of gains gets the biases of `mode`."""
    exists, is_gain = symbol < c.ALPHABET, (head >= c.GAIN_HEAD) & (head & 1 == c.GAIN_HEAD & 1)
    biases = fetch(area.weights + book.gain_biases + c.GAINS * mode + symbol, exists & is_gain)
    return tl.load(area.room + r.HEADS + c.ALPHABET * head + symbol, mask=exists, other=-HUGE // 2) + biases


@gpu_helper
def _deficits(logits: Tile) -> Tile:
    return tl.minimum(tl.max(logits, -1, keep_dims=True) - logits, c.DEFICIT_LIMIT)


@gpu_helper
def _weights(deficits: Tile) -> Tile:
    fraction, octaves = deficits & (1 << c.LOGIT_BITS) - 1, deficits >> c.LOGIT_BITS
    return _CONSTANT - fraction * (_LINEAR - _SQUARE * fraction) >> octaves + (c.PARABOLA_BITS - c.TOP_WEIGHT_BITS)


@gpu_helper
def intervals_of(logits: Tile, symbol: Tile) -> tuple[Tile, Tile]:
    """Each symbol's start and end."""
    weights = tl.where(symbol < c.ALPHABET, _weights(_deficits(logits)), 0)
    scale = (fixed_point.TOTAL - c.ALPHABET << c.SHARE_BITS) // tl.sum(weights, -1, keep_dims=True)
    sums = tl.cumsum(weights, -1)
    ends = tl.where(symbol < c.ALPHABET - 1, (sums * scale >> c.SHARE_BITS) + symbol + 1, fixed_point.TOTAL)
    return ((sums - weights) * scale >> c.SHARE_BITS) + symbol, ends


@gpu_helper
def lengths_of(area: Area, logits: Tile) -> Tile:
    """About each symbol's code length, in 1/256 bit."""
    deficits = _deficits(logits)
    total = log2(area.weights, tl.sum(_weights(deficits), -1, keep_dims=True))
    lengths = (deficits << scales.LOG_BITS - c.LOGIT_BITS) + total - (c.TOP_WEIGHT_BITS << scales.LOG_BITS)
    return tl.minimum(lengths, fixed_point.PROBABILITY_BITS << scales.LOG_BITS)


@gpu_helper
def slope_of(area: Area, fit: Tile, symbol: Tile) -> Tile:
    slope = within(fit + tl.load(area.weights + w.SLOPE_CHANGES + symbol), c.SLOPE_LIMIT)
    return tl.where(symbol == c.NO_SLOPE, 0, slope)


@gpu_helper
def fetch_spreads(area: Area, book: Book, mode: Tile, k: Tile) -> tl.tuple:
    rows = rows_at(area.weights + book.spreads, mode * book.coefficients + k, 1)
    return fetch_rows(rows, area.room + r.SPREAD_FEATURES, 1)


@gpu_helper
def adjustments_of(spreads: tl.tuple) -> Tile:
    """What the state adds to the stored place of each coefficient whose spreads were fetched."""
    return multiplied(spreads, 1) >> c.PLACE_BITS - c.TABLE_BITS


@gpu_helper
def stored_places(area: Area, book: Book, mode: Tile, gain: Tile) -> Pointer:
    return area.weights + (book.places + (c.GAINS * mode + gain) * book.coefficients)


@gpu_helper
def buckets_of(places: Tile, k: Tile) -> tuple[Tile, Tile]:
    """From adjusted places: each bucket, and the least length that its coefficient calls for."""
    buckets = places - c.TABLE_ZERO >> c.TABLE_BITS
    return clamped(buckets, 0, c.BUCKETS - 1), tl.where(buckets >= c.LEAST_SENT, (k | 1) + 1, 0)
