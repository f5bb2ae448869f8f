"""What a round learns from: the blocks that the real integer encoder chose, each with its state and its spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.numba.jit import helper, kernel
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding, load_block, set_target
from smvq_torch.learned.blocks.kernels.numba.buffers import CHOICE, SCRATCH, SEARCH, SIGN_OFFSET, STATE
from smvq_torch.learned.blocks.kernels.numba.reconstruction import apply_alphas
from smvq_torch.learned.blocks.kernels.numba.state import codebook_of, place_block
from smvq_torch.learned.blocks.kernels.numba.write import MOST_BLOCKS, list_blocks, recall
from smvq_torch.learned.trellis import NEXT_STATE

NOT_SENT = 2 * c.BUCKETS  # in place of the code table of a coefficient beyond the block's length


class BlockSamples(NamedTuple):
    """Blocks of one codebook. For a block that was split, only `tags`, `worth`, `split` and `forced` mean anything."""

    inputs: Tensor  # int16 (n, context)
    side_features: Tensor  # int16 (n, SIDE_FEATURES)
    tags: Tensor  # int16 (n, 2 sources)
    worth: Tensor  # float32 (n,): how much a bit matters in this block's picture
    split: Tensor  # bool (n,)
    forced: Tensor  # bool (n,): whether the encoder was not allowed to split it
    mode: Tensor  # int64 (n,)
    gain: Tensor  # int64 (n,)
    references: Tensor  # int64 (n,)
    cfl_symbols: Tensor  # int64 (n, MAX_REFERENCES)
    step: Tensor  # int64 (n,)
    weighting: Tensor  # int64 (n,)
    context: Tensor  # int16 (n, context)
    spectrum: Tensor  # int16 (n, band²)
    levels: Tensor  # int16 (n, coefficients)
    tables: Tensor  # uint8 (n, coefficients): each level's code table, or NOT_SENT

    def take(self, index: Tensor | slice) -> "BlockSamples":
        return BlockSamples(*(field[index] for field in self))


def joined(parts: Sequence[BlockSamples]) -> BlockSamples:
    return BlockSamples(*map(torch.cat, zip(*parts, strict=True)))


@helper
def _describe(encoding: Encoding, size: int, found: tuple[np.ndarray, ...], work: tuple[np.ndarray, ...]) -> int:
    """Fill `found` with the state, choice and spectrum of each block of this size, and return their count.

    A choice's `buckets` become its levels' code tables, which also depend on the state of the trellis.
    """
    states = found[0]
    choices = found[1]
    spectra = found[2]
    plane = encoding.plane
    count = 0
    codebook = codebook_of(encoding.model, plane, size)
    scratch = work[0][0]
    search = work[1][0]
    blocks = work[2]
    for superblock in range(plane.steps.size):
        row, column = divmod(superblock, plane.steps.shape[1])
        for number in range(list_blocks(plane, row, column, states[count], blocks)):
            if blocks[number, 1] != size:
                continue
            state = states[count]
            choice = choices[count]
            trellis = 0
            place_block(plane, state, row, column, blocks[number, 0])
            recall(encoding, codebook, blocks[number, 0], state, choice)
            count += 1
            if state.split:
                continue
            apply_alphas(plane, codebook, state, choice)
            load_block(encoding, codebook.side, state, scratch)
            set_target(encoding, codebook, state, scratch, search)
            for k in range(codebook.frequencies):
                spectra[count - 1, k] = search.target[k]
            for k in range(codebook.coefficients):
                choice.buckets[k] = 2 * choice.buckets[k] + (trellis & 1) if k < choice.length else NOT_SENT
                trellis = NEXT_STATE[trellis, choice.levels[k] & 1]
    return count


@kernel
def _described(encoding: Encoding, size: int, found: tuple[np.ndarray, ...]) -> int:
    """Run `_describe`, which cannot allocate, with the scratch that it needs."""
    work = np.empty(1, SCRATCH), np.empty(1, SEARCH), np.empty((MOST_BLOCKS, 2), np.int64)
    return _describe(encoding, size, found, work)


def samples_of(encoding: Encoding, size: int, worth: float) -> BlockSamples:
    """Return the blocks of one size in an encoded plane."""
    plane = encoding.plane
    kind = min(plane.number, 1)
    codebook = encoding.model.books[c.SIZES * kind + size]
    room = (plane.flat.size >> (2 * size)) + 1
    states = np.zeros(room, STATE)
    choices = np.zeros(room, CHOICE)
    spectra = np.empty((room, codebook["frequencies"]), np.int16)
    count = _described(encoding, size, (states, choices, spectra))
    states, choices, spectra = states[:count], choices[:count], spectra[:count]
    context = codebook["context_size"]
    coefficients = codebook["coefficients"]
    arrays = {
        "inputs": states["inputs"][:, :context].astype(np.int16) - SIGN_OFFSET,
        "side_features": states["features"][:, c.EDGE_FEATURES :].astype(np.int16) - SIGN_OFFSET,
        "tags": states["tags"][:, : 2 * codebook["sources"]],
        "worth": np.full(count, worth, np.float32),
        "split": states["split"] > 0,
        "forced": np.full(count, size <= encoding.effort.smallest),
        "mode": choices["mode"],
        "gain": choices["gain"],
        "references": np.full(count, plane.number),
        "cfl_symbols": choices["cfl_symbols"],
        "step": states["step"],
        "weighting": np.full(count, plane.weighting),
        "context": states["context"][:, :context],
        "spectrum": spectra,
        "levels": choices["levels"][:, :coefficients],
        "tables": choices["buckets"][:, :coefficients].astype(np.uint8),
    }
    return BlockSamples(**{name: torch.from_numpy(array.copy()) for name, array in arrays.items()})
