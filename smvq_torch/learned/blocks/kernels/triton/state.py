"""A block's state: its context, its fitted alphas, and the network's heads. A thread has one value of the context."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch._runtime.triton.jit import Tile, gpu_helper, zero
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import products
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.planes import Superblock, reference_samples, sample_place, unit_field
from smvq_torch.learned.blocks.kernels.triton.products import long_product, product, rows_at
from smvq_torch.learned.blocks.kernels.triton.scratch import halves
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets, log2
from smvq_torch.learned.kernels.triton.arithmetic import clamped, rounded, within
from smvq_torch.learned.kernels.triton.memory import load, store

_TAGS = tl.constexpr(16)
_FEATURES = tl.constexpr(c.EDGE_FEATURES + c.SIDE_FEATURES)
# SEES_UPPER_RIGHT, as the bits of one number.
_SEES = tl.constexpr(sum(int(sees) << place for place, sees in enumerate(c.SEES_UPPER_RIGHT.ravel())))
_SOURCES = tl.constexpr(c.CHROMA_SOURCES)
_MOST_RUN = tl.constexpr(c.SUPERBLOCK_SIDE // min(c.BANDS))  # samples of a line that are averaged into one value


class Block(NamedTuple):
    unit: Any  # its first unit's number in the superblock
    row: Any  # and that unit's place in the plane
    column: Any


class Means(NamedTuple):
    own: Any
    first: Any  # of the references' contexts
    second: Any


class TritonState(NamedTuple):
    """A block's contexts and fitted alphas. The fields of a missing reference are zeros."""

    own: Any  # (WIDTH,): the contexts
    first: Any
    second: Any
    means: Any
    coupling: Any
    first_fit: Any
    second_fit: Any


@gpu_helper
def _tag_rows(superblock: Superblock, codebook: CodebookOffsets, block: Block, number: Tile) -> Tile:
    """Return the row of a table by tags for each `number`, which is twice a source's, plus 1 for its mode tag.

    Sources 0 to 3 are in the block's own plane, 4 and 5 in luma, and 6 in plane 1. docs/format.md has their places.
    """
    source = number >> 1
    plane_number = superblock.plane.number
    last = (1 << codebook.size) - 1
    down = tl.where((source == 0) | (source == 2), -1, tl.where((source == 3) | (source == 5), last, 0))
    far = tl.where(source == 2, tl.where(last > 0, last, -1), tl.where(last > 0, -1, -2))
    across = tl.where(source == 1, -1, tl.where((source == 2) | (source == 3), far, tl.where(source == 5, last, 0)))
    plane = tl.where(source < c.LUMA_SOURCES, plane_number, tl.where(source == _SOURCES - 1, 1, 0))
    exists = (source < c.LUMA_SOURCES) | (plane < plane_number) & (source < _SOURCES)
    first_row = source * codebook.tags
    return first_row + unit_field(superblock, plane, block.row + down, block.column + across, number & 1, exists)


@gpu_helper
def _sources(superblock: Superblock) -> Tile:
    return tl.where(superblock.plane.number > 0, c.CHROMA_SOURCES, c.LUMA_SOURCES)


@gpu_helper
def split_frequency(superblock: Superblock, codebook: CodebookOffsets, block: Block) -> Tile:
    number = tl.arange(0, 2 * _TAGS)
    addresses = superblock.weights + codebook.splits + _tag_rows(superblock, codebook, block, number)
    terms = load(addresses, number < 2 * _sources(superblock))
    logit = within(tl.sum(terms), c.SPLIT_LOGIT_LIMIT)
    return load(superblock.weights + w.SPLIT_FREQUENCIES + c.SPLIT_LOGIT_LIMIT + logit)


@gpu_helper
def _embedded(superblock: Superblock, codebook: CodebookOffsets, block: Block) -> Tile:
    """Return what the tags add to each hidden unit."""
    unit = tl.arange(0, WIDTH)
    rows = ()
    terms = ()
    for number in tl.static_range(2 * _SOURCES):
        rows += (_tag_rows(superblock, codebook, block, tl.full((), number, tl.int32)),)
    for number in tl.static_range(2 * _SOURCES):
        exists = (unit < codebook.width) & (number < 2 * _sources(superblock))
        terms += (load(superblock.weights + codebook.embedding + rows[number] * codebook.width + unit, exists),)
    total = tl.zeros_like(unit)
    for number in tl.static_range(2 * _SOURCES):
        total += terms[number]
    return total


@gpu_helper
def _line(superblock: Superblock, codebook: CodebookOffsets, block: Block, sees: Tile, number: Tile) -> Tile:
    """Return the line of plane `number`, at the band's resolution. It is 0 for a plane after the superblock's."""
    plane = superblock.plane
    place = tl.arange(0, WIDTH)
    halvings = codebook.size + c.UNIT_BITS - codebook.band_bits
    top = c.UNIT * block.row
    left = c.UNIT * block.column
    in_rows = place < 4 * codebook.band
    right = tl.minimum(left + (codebook.side << sees), plane.width)
    samples = reference_samples(superblock, number)
    along = tl.where(in_rows, place & (2 * codebook.band - 1), (place - 4 * codebook.band) >> 1) << halvings
    exists = (place < c.CONTEXT_SIDES * codebook.band) & (top + left > 0) & (number <= plane.number)
    parts = ()
    for part in tl.static_range(_MOST_RUN):
        above = top - 1 - (place >> (codebook.band_bits + 1))  # the near row, and then the far one
        y = tl.where(in_rows, above, tl.minimum(top + along + part, plane.height - 1))
        x = tl.where(in_rows, clamped(left - 2 + along + part, 0, right - 1), left - 2 + (place & 1))
        missing = (y < 0) | (x < 0)  # these take the first sample of the other side
        y = tl.where(missing, tl.maximum(top - 1, 0), y)
        x = tl.where(missing, tl.maximum(left - 1, 0), x)
        parts += (load(samples + sample_place(plane, y, x), exists & (part >> halvings == 0)),)
    total = parts[0] + parts[1] + parts[2] + parts[3]
    return (total + (1 << halvings >> 1)) >> halvings


@gpu_helper
def _centred(codebook: CodebookOffsets, line: Tile) -> tuple[Tile, Tile]:
    """Return the line less the mean of its nearest samples, and that mean."""
    place = tl.arange(0, WIDTH)
    is_near = (place < codebook.band) | (place >= 4 * codebook.band) & (place & 1 == 1)
    mean = (tl.sum(tl.where(is_near, line, 0)) + codebook.band) >> (codebook.band_bits + 1)
    return tl.where(place < c.CONTEXT_SIDES * codebook.band, line - mean, 0), mean


@gpu_helper
def reference_details(superblock: Superblock, means: Means, y: Tile, x: Tile, mask: Tile) -> tuple[Tile, Tile]:
    """Return both references' samples, less their means. The edges of plane 1 repeat."""
    plane = superblock.plane
    first = load(reference_samples(superblock, 0) + sample_place(plane, y, x), mask & (plane.number > 0))
    inside = sample_place(plane, tl.minimum(y, plane.height - 1), tl.minimum(x, plane.width - 1))
    first_detail = first - means.first
    second = load(reference_samples(superblock, 1) + inside, mask & (plane.number > 1))
    return first_detail, second - means.second


@gpu_helper
def cfl_prediction(coupling: Tile, first_alpha: Tile, second_alpha: Tile, first: Tile, second: Tile) -> Tile:
    weight = within(first_alpha - (second_alpha * coupling >> c.CFL_BITS), c.CFL_LIMIT)
    return rounded(weight * first, c.CFL_BITS) + rounded(second_alpha * second, c.CFL_BITS)


@gpu_helper
def context_under(state: TritonState, first_alpha: Tile, second_alpha: Tile) -> Tile:
    """Return the block's own context, less what the references explain under these alphas."""
    explained = cfl_prediction(state.coupling, first_alpha, second_alpha, state.first, state.second)
    return within(state.own - explained, c.CONTEXT_LIMIT)


@gpu_helper
def _floor(superblock: Superblock) -> Tile:
    return (superblock.step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


@gpu_helper
def _scale(superblock: Superblock, codebook: CodebookOffsets, values: Tile) -> Tile:
    """Return about the mean magnitude of a context, plus a floor."""
    mean = tl.sum(tl.abs(values)) * c.MAGNITUDE_FACTOR >> (c.MAGNITUDE_SHIFT + (codebook.band >> 4))
    return mean + _floor(superblock)


@gpu_helper
def _fit_alpha(
    superblock: Superblock,
    codebook: CodebookOffsets,
    block: Block,
    state: TritonState,
    reference: Tile,
    side_features: Tile,
) -> tuple[Tile, Tile]:
    """Fit an alpha by least squares, given the earlier ones. Returns it, and the side features with its reference's."""
    place = tl.arange(0, WIDTH)
    number = superblock.plane.number
    field = c.CFL_FIELD + reference
    y = c.UNIT * block.row + (place >> codebook.size + c.UNIT_BITS) * (codebook.side // c.ACTIVITY_ROWS)
    looked_at = place < c.ACTIVITY_ROWS * codebook.side
    x = c.UNIT * block.column + (place & (codebook.side - 1))
    details = reference_details(superblock, state.means, y, x, looked_at)
    upper = unit_field(superblock, number, block.row - 1, block.column, field, mask=True)
    left = unit_field(superblock, number, block.row, block.column - 1, field, mask=True)
    usual = (upper + left) >> 1

    rest = state.second - rounded(state.coupling * state.first, c.CFL_BITS)
    rest = tl.where(reference > 0, within(rest, c.CONTEXT_LIMIT), state.first)
    noise = superblock.step >> c.DAMPING_SHIFT
    damping = c.CONTEXT_SIDES * codebook.band * (noise * noise + 1).to(tl.int64)
    products = tl.sum((rest * context_under(state, state.first_fit, second_alpha=0)).to(tl.int64))
    covariance = (products << c.CFL_BITS) + damping * usual
    variance = tl.sum((rest * rest).to(tl.int64)) + damping
    fit = within(covariance // variance, c.CFL_LIMIT)

    detail = tl.where(reference > 0, details[1], details[0])
    activity = tl.sum(tl.where(looked_at, tl.abs(detail), 0)) >> (c.ACTIVITY_SHIFT + codebook.size)
    side_feature = place - c.EDGE_FEATURES - c.FEATURES_OF_REFERENCE * reference
    is_of_block = side_feature == c.BLOCK_ACTIVITY_FEATURE
    scales = tl.where(is_of_block, activity + _floor(superblock), _scale(superblock, codebook, rest))
    values = log2(superblock.weights, scales) - log2(superblock.weights, superblock.step)
    values = tl.where(side_feature == c.NEIGHBOURS_CFL_FEATURE, 4 * (usual - fit), values)
    values = tl.where(side_feature == c.FIT_FEATURE, 2 * tl.abs(fit), values)
    is_of_reference = (side_feature >= c.FIT_FEATURE) & (side_feature <= c.NEIGHBOURS_CFL_FEATURE)
    return fit, tl.where(is_of_reference, values, side_features)


@gpu_helper
def _own_features(
    superblock: Superblock, block: Block, mean: Tile, scale: Tile, sees: Tile, side_features: Tile
) -> Tile:
    """Return the side features, with the block's own added to those of its references."""
    side_feature = tl.arange(0, WIDTH) - c.EDGE_FEATURES
    log_step = log2(superblock.weights, superblock.step)
    side_features = tl.where(side_feature == c.SCALE_FEATURE, log2(superblock.weights, scale) - log_step, side_features)
    log_reference_step = log2(superblock.weights, tl.full((), c.REFERENCE_STEP, tl.int32))
    side_features = tl.where(side_feature == c.STEP_FEATURE, log_step - log_reference_step, side_features)
    side_features = tl.where(side_feature == c.MEAN_FEATURE, mean >> c.MEAN_SHIFT, side_features)
    weighting = c.WEIGHTING_FEATURE_UNIT * superblock.plane.weighting
    side_features = tl.where(side_feature == c.WEIGHTING_FEATURE, weighting, side_features)
    side_features = tl.where(side_feature == c.DOWNSCALE_FEATURE, c.ONE * superblock.plane.downscale, side_features)
    at_top = (side_feature == c.TOP_FEATURE) & (block.row == 0)
    at_left = (side_feature == c.LEFT_FEATURE) & (block.column == 0)
    sees_upper_right = (side_feature == c.UPPER_RIGHT_FEATURE) & (sees > 0)
    return tl.where(at_top | at_left | sees_upper_right, c.ONE, side_features)


@gpu_helper
def _run_network(superblock: Superblock, codebook: CodebookOffsets, side_features: Tile, embedded: Tile) -> None:
    """Run the network from the scratch's INPUTS to its HIDDEN."""
    weights = superblock.weights
    scratch = superblock.scratch
    place = tl.arange(0, WIDTH)
    runs = c.CONTEXT_SIDES * codebook.band // products.RUN
    rows = rows_at(weights + codebook.edges, tl.minimum(place, c.EDGE_FEATURES - 1), runs)
    edges = long_product(rows, scratch + r.INPUTS, runs, RUNS=3)
    edges = tl.minimum(rounded(tl.abs(edges), c.WEIGHT_BITS), c.ACTIVATION_LIMIT)
    side_features = within(rounded(side_features, c.FEATURE_BITS - c.ACTIVATION_BITS), c.INPUT_LIMIT)
    features = tl.where(place < c.EDGE_FEATURES, edges, side_features)
    store(halves(scratch, r.FEATURES) + place, features, mask=place < _FEATURES)
    unit = tl.minimum(place, codebook.width - 1)
    bias = load(weights + codebook.hidden_bias + unit) + (embedded << c.ACTIVATION_BITS)
    tl.debug_barrier()
    rows = rows_at(weights + codebook.hidden, unit, _FEATURES // products.RUN)
    hidden = product(rows, scratch + r.FEATURES, _FEATURES // products.RUN) + bias
    hidden = clamped(rounded(hidden, c.WEIGHT_BITS), 0, c.ACTIVATION_LIMIT)
    store(halves(scratch, r.HIDDEN) + place, hidden)
    tl.debug_barrier()


@gpu_helper
def set_heads(
    superblock: Superblock, codebook: CodebookOffsets, start: Tile, count: Tile, AT_ONCE: tl.constexpr
) -> None:
    """Fill `count` logits of the scratch's HEADS from `start` on, and its SPREAD_FEATURES if they are among those."""
    weights = superblock.weights
    scratch = superblock.scratch
    runs = codebook.width // products.RUN
    for first in range(0, count, AT_ONCE):
        wanted = start + first + tl.arange(0, AT_ONCE)
        output = tl.minimum(wanted, start + count - 1)
        bias = load(weights + codebook.head_bias + output)
        sums = long_product(rows_at(weights + codebook.heads, output, runs), scratch + r.HIDDEN, runs, RUNS=2) + bias
        store(scratch + r.HEADS + output, sums >> c.SUM_BITS - c.LOGIT_BITS, mask=wanted == output)
        spreads = within(sums >> c.SUM_BITS - c.SPREAD_BITS, c.SPREAD_LIMIT)
        is_spread = output // c.ALPHABET == c.SPREAD_HEAD
        store(halves(scratch, r.SPREAD_FEATURES) + output % c.ALPHABET, spreads, mask=is_spread)
    tl.debug_barrier()


@gpu_helper
def find_state(
    superblock: Superblock, codebook: CodebookOffsets, block: Block, outputs: Tile, AT_ONCE: tl.constexpr
) -> TritonState:
    """Return a block's state, and fill the first `outputs` logits of the scratch's HEADS."""
    number = superblock.plane.number
    place = tl.arange(0, WIDTH)
    bit = c.UNITS_IN_SUPERBLOCK * codebook.size + block.unit
    sees = (tl.full((), _SEES, tl.int64) >> bit & 1).to(tl.int32)
    line = _line(superblock, codebook, block, sees, number)
    embedded = _embedded(superblock, codebook, block)
    centred, mean = _centred(codebook, line)
    none = zero()
    side_features = tl.zeros_like(place)
    state = TritonState(centred, side_features, side_features, Means(mean, none, none), none, none, none)
    if number > 0:
        coupling = unit_field(superblock, 1, block.row, block.column, c.CFL_FIELD, number > 1)
        first_line = _line(superblock, codebook, block, sees, number=0)
        second_number = tl.where(number > 1, 1, 2)  # plane 1 asks for a later plane, and so gets zeros
        second_line = _line(superblock, codebook, block, sees, second_number)
        first, first_mean = _centred(codebook, first_line)
        second, second_mean = _centred(codebook, second_line)
        state = TritonState(centred, first, second, Means(mean, first_mean, second_mean), coupling, none, none)
        for reference in range(number):
            fit, side_features = _fit_alpha(superblock, codebook, block, state, reference, side_features)
            first_fit = tl.where(reference > 0, state.first_fit, fit)
            second_fit = fit * reference  # it is 0 until the second reference's turn
            state = TritonState(centred, first, second, state.means, coupling, first_fit, second_fit)
    values = context_under(state, state.first_fit, state.second_fit)
    scale = _scale(superblock, codebook, values)
    inverse = (1 << (c.INVERSE_BITS + c.ACTIVATION_BITS)) // scale
    inputs = rounded(values * inverse, c.INVERSE_BITS)
    store(halves(superblock.scratch, r.INPUTS) + place, within(inputs, c.INPUT_LIMIT))
    side_features = _own_features(superblock, block, mean, scale, sees, side_features)
    tl.debug_barrier()
    _run_network(superblock, codebook, side_features, embedded)
    set_heads(superblock, codebook, 0, outputs, AT_ONCE)
    return state
