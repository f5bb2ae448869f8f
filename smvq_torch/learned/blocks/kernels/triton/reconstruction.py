"""From a block's context and values, which are in the scratch, to its samples. The encoder and the decoder share it."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import batch_layout, products
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton.planes import Superblock, sample_place, unit_place
from smvq_torch.learned.blocks.kernels.triton.products import long_product, product, rows_at
from smvq_torch.learned.blocks.kernels.triton.scratch import halves
from smvq_torch.learned.blocks.kernels.triton.state import Block, cfl_prediction, reference_details
from smvq_torch.learned.blocks.kernels.triton.threads import QUAD, WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets
from smvq_torch.learned.kernels.triton.arithmetic import clamped, rounded, within
from smvq_torch.learned.kernels.triton.memory import load, store

_LEAST_WORD, _MOST_WORD = map(tl.constexpr, c.WORD_LIMITS)
ROW_WORDS = tl.constexpr(c.SUPERBLOCK_SIDE // 2)  # between the rows of a transform, in the scratch


class TritonChoice(NamedTuple):
    """All that a block needs besides its context and its scaled values."""

    mode: Any
    gain: Any
    length: Any
    first_alpha: Any
    second_alpha: Any
    coupling: Any
    means: Any


@gpu_helper
def word(value: Tile) -> Tile:
    return clamped(value, _LEAST_WORD, _MOST_WORD)


@gpu_helper
def predicted(
    superblock: Superblock, codebook: CodebookOffsets, mode: Tile, frequency: Tile, shift: Tile, context: Tile
) -> Tile:
    """Return these frequencies of these modes' predicted spectra, from the context at this place of the scratch."""
    runs = c.CONTEXT_SIDES * codebook.band // products.RUN
    predictors = superblock.weights + codebook.predictors + mode * (codebook.band * codebook.band * runs * QUAD)
    sums = long_product(rows_at(predictors, frequency, runs), superblock.scratch + context, runs, RUNS=3)
    half = 1 << shift >> 1
    return word((sums + half) >> shift)


@gpu_helper
def scaled_values(
    superblock: Superblock, codebook: CodebookOffsets, mode: Tile, values: Tile, k: Tile, sent: Tile
) -> Tile:
    """Return the values of coefficients k, times the step and their basis vectors' scales."""
    addresses = superblock.weights + codebook.row_scales + mode * codebook.coefficients + k
    row_scales = load(addresses, mask=sent)
    shift = scales.COEFFICIENT_BITS + 1 + codebook.size
    times_step = within(values, c.VALUE_LIMIT) * superblock.step
    half = 1 << shift >> 1
    stepped = within((times_step + half) >> shift, _MOST_WORD)
    return word(rounded(stepped * row_scales, c.ROW_SCALE_BITS))


@gpu_helper
def _set_spectra(superblock: Superblock, codebook: CodebookOffsets, choice: TritonChoice, kept: Tile) -> None:
    """Fill the scratch's SPECTRUM with the block's spectrum, and its RESIDUAL with the part that is not predicted."""
    count = codebook.band * codebook.band
    runs = codebook.coefficients // products.RUN
    for first in range(0, count, WIDTH):
        wanted = first + tl.arange(0, WIDTH)
        frequency = wanted & count - 1
        factors = load(superblock.weights + codebook.unweightings + superblock.plane.weighting * count + frequency)
        shift = load(superblock.weights + codebook.prediction_shifts + frequency)
        rows = rows_at(superblock.weights + codebook.bases, choice.mode * count + frequency, runs)
        scaled = superblock.scratch + r.SCALED + kept
        sums = long_product(rows, scaled, tl.cdiv(choice.length, products.RUN), RUNS=1)
        weighted = within(rounded(sums, c.BASIS_BITS), _MOST_WORD)
        rest = word(rounded(weighted * factors, c.FREQUENCY_WEIGHT_BITS))
        spectrum = word(predicted(superblock, codebook, choice.mode, frequency, shift, r.CONTEXT + kept) + rest)
        place = c.SUPERBLOCK_SIDE * (frequency >> codebook.band_bits) + (frequency & codebook.band - 1)
        store(halves(superblock.scratch, r.SPECTRUM) + place, spectrum, mask=wanted < count)
        store(halves(superblock.scratch, r.RESIDUAL) + place, rest, mask=wanted < count)
    tl.debug_barrier()


@gpu_helper
def _undone(superblock: Superblock, codebook: CodebookOffsets, rows: Tile, place: Tile) -> Tile:
    """Do a pass of the inverse DCT over the scratch's rows at `rows`. Returns row `place // side` at `place % side`."""
    basis = rows_at(superblock.weights + codebook.inverse_dct, place & (codebook.side - 1), quads=2)
    vector = superblock.scratch + rows + ROW_WORDS * (place >> (codebook.size + c.UNIT_BITS))
    return rounded(product(basis, vector, RUNS=1, PARTS=2), c.INVERSE_DCT_SHIFT)


@gpu_helper
def _store_units(superblock: Superblock, codebook: CodebookOffsets, block: Block, choice: TritonChoice) -> None:
    place = tl.arange(0, WIDTH)
    unit = place // c.UNIT_FIELDS
    field = place % c.UNIT_FIELDS
    gain_tag = c.GAINS * (codebook.size + 1) + choice.gain
    fields = tl.where(field == c.GAIN_TAG, gain_tag, codebook.first_tag + choice.mode)
    fields = tl.where(field == c.SIZE_FIELD, codebook.size, fields)
    fields = tl.where(field == c.GAIN_FIELD, choice.gain, fields)
    fields = tl.where(field == c.CFL_FIELD, choice.first_alpha, fields)
    fields = tl.where(field == c.CFL_FIELD + 1, choice.second_alpha, fields)
    row = block.row + (unit >> codebook.size)
    column = block.column + (unit & ((1 << codebook.size) - 1))
    addresses = superblock.units + unit_place(superblock.plane, row, column) + field
    is_in_block = unit >> 2 * codebook.size == 0
    store(addresses, fields, mask=is_in_block & (field < batch_layout.STEP_FIELD))


@gpu_helper
def reconstruct(
    superblock: Superblock,
    codebook: CodebookOffsets,
    block: Block,
    choice: TritonChoice,
    kept: Tile,
    residual: Pointer,
    with_residual: Tile,
) -> None:
    """Write a block's samples and its units. If `with_residual` is 1, a second turn writes its `residual`.

    The block's CONTEXT and SCALED lie `kept` words after their places in the scratch.
    """
    _set_spectra(superblock, codebook, choice, kept)
    _store_units(superblock, codebook, block, choice)
    for turn in range(1 + with_residual):
        for first in range(0, codebook.band * codebook.side, WIDTH):
            place = first + tl.arange(0, WIDTH)
            across = word(_undone(superblock, codebook, tl.where(turn > 0, r.RESIDUAL, r.SPECTRUM), place))
            turned = c.SUPERBLOCK_SIDE * (place & codebook.side - 1) + (place >> (codebook.size + c.UNIT_BITS))
            store(halves(superblock.scratch, r.HALF_DONE) + turned, across)
        tl.debug_barrier()
        for first in range(0, codebook.side * codebook.side, WIDTH):
            place = first + tl.arange(0, WIDTH)
            down = place >> (codebook.size + c.UNIT_BITS)
            across = place & codebook.side - 1
            y = c.UNIT * block.row + down
            x = c.UNIT * block.column + across
            inside = down < codebook.side
            details = reference_details(superblock, choice.means, y, x, inside)
            transposed = (across << (codebook.size + c.UNIT_BITS)) + (down & (codebook.side - 1))
            samples = _undone(superblock, codebook, r.HALF_DONE, transposed)
            samples = word(samples + tl.where(turn > 0, 0, choice.means.own))
            samples += cfl_prediction(choice.coupling, choice.first_alpha, choice.second_alpha, details[0], details[1])
            target = tl.where(turn > 0, residual, superblock.samples) + sample_place(superblock.plane, y, x)
            store(target, within(samples, scales.SAMPLE_LIMIT), mask=inside)
        tl.debug_barrier()
