"""From logits to the probabilities of symbols, and from a mode and a gain to buckets.

Symbols lie along a tile's last axis.
"""

import triton.language as tl

from smvq_torch._runtime.triton.jit import HUGE, Pointer, Tile, gpu_helper
from smvq_torch.entropy import fixed_point
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.planes import Superblock
from smvq_torch.learned.blocks.kernels.triton.products import fetch_rows, multiplied, rows_at
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets, log2
from smvq_torch.learned.kernels.triton.arithmetic import clamped, within
from smvq_torch.learned.kernels.triton.memory import load

_CONSTANT, _LINEAR, _SQUARE = map(tl.constexpr, c.PARABOLA)
# A block that is not split sends its symbols in these turns. The member is the mode's place in its group.
GROUP_TURN, MEMBER_TURN, GAIN_TURN, FIRST_CFL_TURN, SECOND_CFL_TURN = map(tl.constexpr, range(5))


@gpu_helper
def logits_of(superblock: Superblock, codebook: CodebookOffsets, head: Tile, mode: Tile, symbol: Tile) -> Tile:
    """Load a head's logits from the scratch. A head of gains gets the biases of `mode`."""
    exists = symbol < c.ALPHABET
    is_gain = (head >= c.GAIN_HEAD) & (head & 1 == c.GAIN_HEAD & 1)
    biases = load(superblock.weights + codebook.gain_biases + c.GAINS * mode + symbol, exists & is_gain)
    return load(superblock.scratch + r.HEADS + c.ALPHABET * head + symbol, mask=exists, other=-HUGE // 2) + biases


@gpu_helper
def _deficits(logits: Tile) -> Tile:
    return tl.minimum(tl.max(logits, -1, keep_dims=True) - logits, c.DEFICIT_LIMIT)


@gpu_helper
def _weights(deficits: Tile) -> Tile:
    """Return about 2**(TOP_WEIGHT_BITS - deficit), from a parabola within each octave."""
    fraction = deficits & (1 << c.LOGIT_BITS) - 1
    octaves = deficits >> c.LOGIT_BITS
    parabola = _CONSTANT - fraction * (_LINEAR - _SQUARE * fraction)
    return parabola >> (octaves + (c.PARABOLA_BITS - c.TOP_WEIGHT_BITS))


@gpu_helper
def intervals_of(logits: Tile, symbol: Tile) -> tuple[Tile, Tile]:
    """Return the start and the end of each symbol's interval."""
    weights = tl.where(symbol < c.ALPHABET, _weights(_deficits(logits)), 0)
    scale = ((fixed_point.TOTAL - c.ALPHABET) << c.SHARE_BITS) // tl.sum(weights, -1, keep_dims=True)
    sums = tl.cumsum(weights, -1)
    ends = tl.where(symbol < c.ALPHABET - 1, (sums * scale >> c.SHARE_BITS) + symbol + 1, fixed_point.TOTAL)
    starts = ((sums - weights) * scale >> c.SHARE_BITS) + symbol
    return starts, ends


@gpu_helper
def lengths_of(superblock: Superblock, logits: Tile) -> Tile:
    """Estimate each symbol's code length, in 1/256 bit."""
    deficits = _deficits(logits)
    total = log2(superblock.weights, tl.sum(_weights(deficits), -1, keep_dims=True))
    lengths = (deficits << scales.LOG_BITS - c.LOGIT_BITS) + total - (c.TOP_WEIGHT_BITS << scales.LOG_BITS)
    return tl.minimum(lengths, fixed_point.PROBABILITY_BITS << scales.LOG_BITS)


@gpu_helper
def alpha_of(superblock: Superblock, fit: Tile, symbol: Tile) -> Tile:
    alpha = within(fit + load(superblock.weights + w.CFL_CHANGES + symbol), c.CFL_LIMIT)
    return tl.where(symbol == c.NO_CFL, 0, alpha)


@gpu_helper
def fetch_spreads(superblock: Superblock, codebook: CodebookOffsets, mode: Tile, k: Tile) -> tl.tuple:
    rows = rows_at(superblock.weights + codebook.spreads, mode * codebook.coefficients + k, quads=1)
    return fetch_rows(rows, superblock.scratch + r.SPREAD_FEATURES, RUNS=1)


@gpu_helper
def adjustments_of(spreads: tl.tuple) -> Tile:
    """Return what the state adds to the stored place of each coefficient whose spreads were fetched."""
    return multiplied(spreads, RUNS=1) >> c.PLACE_BITS - c.TABLE_BITS


@gpu_helper
def stored_places(superblock: Superblock, codebook: CodebookOffsets, mode: Tile, gain: Tile) -> Pointer:
    return superblock.weights + (codebook.places + (c.GAINS * mode + gain) * codebook.coefficients)


@gpu_helper
def buckets_of(places: Tile, k: Tile) -> tuple[Tile, Tile]:
    """Return the bucket of each adjusted place, and the least length that coefficient k calls for."""
    buckets = (places - c.TABLE_ZERO) >> c.TABLE_BITS
    return clamped(buckets, 0, c.BUCKETS - 1), tl.where(buckets >= c.LEAST_SENT, (k | 1) + 1, 0)
