"""Products of the model's matrices with vectors of int16. A thread sums whole rows.

A row lies in *runs* of 16 weights, each a quad of bytes. A weight of more than 8 bits is 128 high + low, and its run is
followed by one of the low parts. The rows of a *group* of 8 take turns, quad by quad, so 8 threads read one cache line.
"""

import numpy as np
import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper, is_nvidia
from smvq_torch.learned.blocks.kernels.triton.threads import QUAD, WIDTH, quad_at, quads_at

RUN, GROUP, LOW_BITS = 16, 8, 7
_RUN, _GROUP, _LOW_BITS = map(tl.constexpr, (RUN, GROUP, LOW_BITS))
_PAIRS = tl.constexpr(RUN // 2)  # the words of a vector's run
_IN_FLIGHT = tl.constexpr(4)  # sums that a thread adds to in turn, so that none waits for its last result


def in_runs(matrices: np.ndarray) -> np.ndarray:
    """Lay (..., rows, inputs) out as int32 (groups, runs, 1 or 2 parts, GROUP, QUAD).

    The rows of all the matrices are numbered as if they were one matrix's.
    """
    padding = [(0, 0)] * (matrices.ndim - 1) + [(0, -matrices.shape[-1] % RUN)]
    padded = np.pad(matrices, padding)
    parts = [padded] if padded.dtype == np.int8 else [padded >> LOW_BITS, padded % (1 << LOW_BITS)]
    runs = np.stack(parts).astype(np.int8).reshape(len(parts), -1, GROUP, padded.shape[-1] // RUN, RUN)
    return np.ascontiguousarray(runs.transpose(1, 3, 0, 2, 4)).view(np.int32)


@gpu_helper
def rows_at(matrix: Pointer, row: Tile, quads: Tile) -> Pointer:
    """Return where these rows start, in a matrix whose rows have so many quads."""
    return matrix + QUAD * ((row & -_GROUP) * quads + (row & _GROUP - 1))


@gpu_helper
def _signed(words: Tile, FIRST: tl.constexpr, BITS: tl.constexpr) -> Tile:
    """Return the BITS bits from bit FIRST on, as a signed number."""
    return (words << (32 - FIRST - BITS)) >> (32 - BITS)


@gpu_helper
def _pair_products(pairs: Tile, weights: Tile, total: Tile, HALF: tl.constexpr) -> Tile:
    """Return `total`, plus the two int16 in `pairs` times the two int8 in this half of `weights`."""
    if is_nvidia():
        code: tl.constexpr = "dp2a.hi.s32.s32 $0, $1, $2, $3;" if HALF else "dp2a.lo.s32.s32 $0, $1, $2, $3;"
        total = tl.inline_asm_elementwise(code, "=r,r,r,r", [pairs, weights, total], tl.int32, is_pure=True, pack=1)
    else:
        for half in tl.static_range(2):
            total += _signed(pairs, 16 * half, 16) * _signed(weights, 16 * HALF + 8 * half, 8)
    return total


@gpu_helper
def fetch_rows(rows: Pointer, vector: Pointer, RUNS: tl.constexpr, PARTS: tl.constexpr = 1) -> tl.tuple:
    """Load the first RUNS runs of some rows and of their vector. The rows share one vector, or each has its own."""
    quads = ()
    for quad in tl.static_range(RUNS * PARTS):
        quads += (quad_at(rows, _GROUP * QUAD * quad),)
    return quads, quads_at(vector, RUNS * _PAIRS // QUAD)


@gpu_helper
def multiplied(fetched: tl.tuple, RUNS: tl.constexpr, PARTS: tl.constexpr = 1) -> Tile:
    """Return each row's sum, from what `fetch_rows` gave. Work between the two calls hides the wait for memory."""
    quads, pairs = fetched
    some = quads[0][0]
    sums = ()
    CHAINS: tl.constexpr = (_IN_FLIGHT * WIDTH + some.numel - 1) // some.numel
    for _ in tl.static_range(CHAINS * PARTS):
        sums += (tl.zeros_like(some),)
    for run in tl.static_range(RUNS):
        for half in tl.static_range(2):
            for first in tl.static_range(0, QUAD, CHAINS):
                later = ()
                for chain in tl.static_range(CHAINS):
                    pair = pairs[_PAIRS * run + 2 * (first + chain) + half]
                    for part in tl.static_range(PARTS):
                        weights = quads[PARTS * run + part][first + chain]
                        later += (_pair_products(pair, weights, sums[PARTS * chain + part], half),)
                sums = later
    total = tl.zeros_like(some)
    for number in tl.static_range(CHAINS * PARTS):
        total += sums[number] << _LOW_BITS * (PARTS - 1 - number % PARTS)
    return total


@gpu_helper
def product(rows: Pointer, vector: Pointer, RUNS: tl.constexpr, PARTS: tl.constexpr = 1) -> Tile:
    return multiplied(fetch_rows(rows, vector, RUNS, PARTS), RUNS, PARTS)


@gpu_helper
def long_product(rows: Pointer, vector: Pointer, runs: Tile, RUNS: tl.constexpr, PARTS: tl.constexpr = 1) -> Tile:
    """Return `product` over any multiple of RUNS runs."""
    total = tl.zeros(rows.shape, tl.int32)
    for run in range(0, runs, RUNS):
        total += product(rows + _GROUP * QUAD * PARTS * run, vector + _PAIRS * run, RUNS, PARTS)
    return total
