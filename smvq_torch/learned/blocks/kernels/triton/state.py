"""A block's state: its context, its fitted slopes, and the network's heads. A thread has one value of the context."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import products
from smvq_torch.learned.blocks.kernels.triton import room as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.planes import Area, guide_samples, sample_place, unit_field
from smvq_torch.learned.blocks.kernels.triton.products import long_product, product, rows_at
from smvq_torch.learned.blocks.kernels.triton.room import halves
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import Book, log2
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.runtime.triton.jit import Tile, gpu_helper, zero

_TAGS, _FEATURES = tl.constexpr(16), tl.constexpr(c.EDGE_FEATURES + c.FACTS)
_SEES = tl.constexpr(sum(int(sees) << place for place, sees in enumerate(c.SEES_UPPER_RIGHT.ravel())))
_SOURCES, _MOST_RUN = tl.constexpr(c.CHROMA_SOURCES), tl.constexpr(c.AREA_SIDE // min(c.BANDS))


class Block(NamedTuple):
    unit: Any  # its first unit's number in the area
    row: Any  # and that unit's place in the plane
    column: Any


class Means(NamedTuple):
    context: Any
    first: Any  # of the guides' contexts
    second: Any


class State(NamedTuple):
    """A missing guide has zeros."""

    context: Any  # (WIDTH,): the contexts
    first: Any
    second: Any
    means: Any
    coupling: Any
    first_fit: Any
    second_fit: Any


@gpu_helper
def _tag_rows(area: Area, book: Book, block: Block, number: Tile) -> Tile:
    """The row of a table by tags for each `number`, which is twice a source's, plus 1 for its mode tag."""
    source, plane_number, last = number >> 1, area.plane.number, (1 << book.size) - 1
    down = tl.where((source == 0) | (source == 2), -1, tl.where((source == 3) | (source == 5), last, 0))
    far = tl.where(source == 2, tl.where(last > 0, last, -1), tl.where(last > 0, -1, -2))
    across = tl.where(source == 1, -1, tl.where((source == 2) | (source == 3), far, tl.where(source == 5, last, 0)))
    plane = tl.where(source < c.LUMA_SOURCES, plane_number, tl.where(source == _SOURCES - 1, 1, 0))
    exists = (source < c.LUMA_SOURCES) | (plane < plane_number) & (source < _SOURCES)
    return source * book.tags + unit_field(area, plane, block.row + down, block.column + across, number & 1, exists)


@gpu_helper
def _sources(area: Area) -> Tile:
    return tl.where(area.plane.number > 0, c.CHROMA_SOURCES, c.LUMA_SOURCES)


@gpu_helper
def split_frequency(area: Area, book: Book, block: Block) -> Tile:
    number = tl.arange(0, 2 * _TAGS)
    terms = fetch(area.weights + book.splits + _tag_rows(area, book, block, number), number < 2 * _sources(area))
    logit = within(tl.sum(terms), c.SPLIT_LOGIT_LIMIT)
    return tl.load(area.weights + w.SPLIT_FREQUENCIES + c.SPLIT_LOGIT_LIMIT + logit)


@gpu_helper
def _embedded(area: Area, book: Book, block: Block) -> Tile:
    unit, rows, terms = tl.arange(0, WIDTH), (), ()
    for number in tl.static_range(2 * _SOURCES):
        rows += (_tag_rows(area, book, block, tl.full((), number, tl.int32)),)
    for number in tl.static_range(2 * _SOURCES):
        exists = (unit < book.width) & (number < 2 * _sources(area))
        terms += (fetch(area.weights + book.embedding + rows[number] * book.width + unit, exists),)
    total = tl.zeros_like(unit)
    for number in tl.static_range(2 * _SOURCES):
        total += terms[number]
    return total


@gpu_helper
def _line(area: Area, book: Book, block: Block, sees: Tile, number: Tile) -> Tile:
    """The line of plane `number`, at the band's resolution. It is 0 if that plane comes after the area's."""
    plane, place, halvings = area.plane, tl.arange(0, WIDTH), book.size + 3 - book.band_bits
    top, left, in_rows = c.UNIT * block.row, c.UNIT * block.column, place < 4 * book.band
    right, samples = tl.minimum(left + (book.side << sees), plane.width), guide_samples(area, number)
    along = tl.where(in_rows, place & 2 * book.band - 1, place - 4 * book.band >> 1) << halvings
    exists, parts = (place < c.CONTEXT_SIDES * book.band) & (top + left > 0) & (number <= plane.number), ()
    for part in tl.static_range(_MOST_RUN):
        y = tl.where(in_rows, top - 1 - (place >> book.band_bits + 1), tl.minimum(top + along + part, plane.height - 1))
        x = tl.where(in_rows, clamped(left - 2 + along + part, 0, right - 1), left - 2 + (place & 1))
        missing = (y < 0) | (x < 0)  # these take the first sample of the other side
        y, x = tl.where(missing, tl.maximum(top - 1, 0), y), tl.where(missing, tl.maximum(left - 1, 0), x)
        parts += (fetch(samples + sample_place(plane, y, x), exists & (part >> halvings == 0)),)
    return parts[0] + parts[1] + parts[2] + parts[3] + (1 << halvings >> 1) >> halvings


@gpu_helper
def _centred(book: Book, line: Tile) -> tuple[Tile, Tile]:
    place = tl.arange(0, WIDTH)
    is_near = (place < book.band) | (place >= 4 * book.band) & (place & 1 == 1)
    mean = tl.sum(tl.where(is_near, line, 0)) + book.band >> book.band_bits + 1
    return tl.where(place < c.CONTEXT_SIDES * book.band, line - mean, 0), mean


@gpu_helper
def guide_details(area: Area, means: Means, y: Tile, x: Tile, mask: Tile) -> tuple[Tile, Tile]:
    """Both guides' samples, less their means. The edges of plane 1 repeat."""
    plane = area.plane
    first = fetch(guide_samples(area, 0) + sample_place(plane, y, x), mask & (plane.number > 0))
    inside = sample_place(plane, tl.minimum(y, plane.height - 1), tl.minimum(x, plane.width - 1))
    return first - means.first, fetch(guide_samples(area, 1) + inside, mask & (plane.number > 1)) - means.second


@gpu_helper
def guided(coupling: Tile, first_slope: Tile, second_slope: Tile, first: Tile, second: Tile) -> Tile:
    weight = within(first_slope - (second_slope * coupling >> c.SLOPE_BITS), c.SLOPE_LIMIT)
    return rounded(weight * first, c.SLOPE_BITS) + rounded(second_slope * second, c.SLOPE_BITS)


@gpu_helper
def context_under(state: State, first_slope: Tile, second_slope: Tile) -> Tile:
    return within(
        state.own - guided(state.coupling, first_slope, second_slope, state.first, state.second), c.CONTEXT_LIMIT
    )


@gpu_helper
def _floor(area: Area) -> Tile:
    return (area.step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


@gpu_helper
def _scale(area: Area, book: Book, values: Tile) -> Tile:
    return (tl.sum(tl.abs(values)) * c.MAGNITUDE_FACTOR >> c.MAGNITUDE_SHIFT + (book.band >> 4)) + _floor(area)


@gpu_helper
def _fit_slope(area: Area, book: Book, block: Block, state: State, guide: Tile, facts: Tile) -> tuple[Tile, Tile]:
    """A slope's fit, given the earlier ones. Also the facts, with this guide's."""
    place, number, field = tl.arange(0, WIDTH), area.plane.number, c.SLOPE_FIELD + guide
    y = c.UNIT * block.row + (place >> book.size + 3) * (book.side // c.ACTIVITY_ROWS)
    looked_at = place < c.ACTIVITY_ROWS * book.side
    details = guide_details(area, state.means, y, c.UNIT * block.column + (place & book.side - 1), looked_at)
    usual = unit_field(area, number, block.row - 1, block.column, field, True)
    usual = usual + unit_field(area, number, block.row, block.column - 1, field, True) >> 1
    rest = state.second - rounded(state.coupling * state.first, c.SLOPE_BITS)
    rest = tl.where(guide > 0, within(rest, c.CONTEXT_LIMIT), state.first)
    noise = area.step >> c.DAMPING_SHIFT
    damping = c.CONTEXT_SIDES * book.band * (noise * noise + 1).to(tl.int64)
    products = tl.sum((rest * context_under(state, state.first_fit, 0)).to(tl.int64))
    fit = ((products << c.SLOPE_BITS) + damping * usual) // (tl.sum((rest * rest).to(tl.int64)) + damping)
    fit = within(fit, c.SLOPE_LIMIT)
    activity = tl.sum(tl.where(looked_at, tl.abs(tl.where(guide > 0, details[1], details[0])), 0)) >> 5 + book.size
    fact = place - c.EDGE_FEATURES - c.FACTS_OF_GUIDE * guide
    scales = tl.where(fact == c.BLOCK_ACTIVITY_FACT, activity + _floor(area), _scale(area, book, rest))
    log_scales = log2(area.weights, scales) - log2(area.weights, area.step)
    log_scales = tl.where(
        fact == c.FIT_FACT, 2 * tl.abs(fit), tl.where(fact == c.NEIGHBOURS_SLOPE_FACT, 4 * (usual - fit), log_scales)
    )
    return fit, tl.where((fact >= c.FIT_FACT) & (fact <= c.NEIGHBOURS_SLOPE_FACT), log_scales, facts)


@gpu_helper
def _own_facts(area: Area, block: Block, mean: Tile, scale: Tile, sees: Tile, facts: Tile) -> Tile:
    fact, log_step = tl.arange(0, WIDTH) - c.EDGE_FEATURES, log2(area.weights, area.step)
    facts = tl.where(fact == c.SCALE_FACT, log2(area.weights, scale) - log_step, facts)
    facts = tl.where(fact == c.STEP_FACT, log_step - log2(area.weights, tl.full((), c.REFERENCE_STEP, tl.int32)), facts)
    facts = tl.where(fact == c.MEAN_FACT, mean >> c.MEAN_SHIFT, facts)
    facts = tl.where(fact == c.EMPHASIS_FACT, c.EMPHASIS_FACT_UNIT * area.plane.emphasis, facts)
    facts = tl.where(fact == c.SHRINK_FACT, c.ONE * area.plane.shrink, facts)
    holds = (fact == c.TOP_FACT) & (block.row == 0) | (fact == c.LEFT_FACT) & (block.column == 0)
    return tl.where(holds | (fact == c.UPPER_RIGHT_FACT) & (sees > 0), c.ONE, facts)


@gpu_helper
def _run_network(area: Area, book: Book, facts: Tile, embedded: Tile) -> None:
    """From the room's INPUTS to its HIDDEN."""
    weights, room, place = area.weights, area.room, tl.arange(0, WIDTH)
    runs = c.CONTEXT_SIDES * book.band // products.RUN
    rows = rows_at(weights + book.edges, tl.minimum(place, c.EDGE_FEATURES - 1), runs)
    edges = long_product(rows, room + r.INPUTS, runs, 3)
    edges = tl.minimum(rounded(tl.abs(edges), c.WEIGHT_BITS), c.ACTIVATION_LIMIT)
    facts = within(rounded(facts, c.FACT_BITS - c.ACTIVATION_BITS), c.INPUT_LIMIT)
    features = tl.where(place < c.EDGE_FEATURES, edges, facts)
    tl.store(halves(room, r.FEATURES) + place, features.to(tl.int16), mask=place < _FEATURES)
    unit = tl.minimum(place, book.width - 1)
    bias = tl.load(weights + book.hidden_bias + unit) + (embedded << c.ACTIVATION_BITS)
    tl.debug_barrier()
    rows = rows_at(weights + book.hidden, unit, _FEATURES // products.RUN)
    hidden = product(rows, room + r.FEATURES, _FEATURES // products.RUN) + bias
    tl.store(
        halves(room, r.HIDDEN) + place, clamped(rounded(hidden, c.WEIGHT_BITS), 0, c.ACTIVATION_LIMIT).to(tl.int16)
    )
    tl.debug_barrier()


@gpu_helper
def set_heads(area: Area, book: Book, start: Tile, count: Tile, AT_ONCE: tl.constexpr) -> None:
    """So many of the room's HEADS from `start` on, as logits, and the SPREAD_FEATURES if they are among them."""
    weights, room, runs = area.weights, area.room, book.width // products.RUN
    for first in range(0, count, AT_ONCE):
        wanted = start + first + tl.arange(0, AT_ONCE)
        output = tl.minimum(wanted, start + count - 1)
        bias = tl.load(weights + book.head_bias + output)
        sums = long_product(rows_at(weights + book.heads, output, runs), room + r.HIDDEN, runs, 2) + bias
        tl.store(room + r.HEADS + output, sums >> c.SUM_BITS - c.LOGIT_BITS, mask=wanted == output)
        spreads = within(sums >> c.SUM_BITS - c.SPREAD_BITS, c.SPREAD_LIMIT).to(tl.int16)
        is_spread = output // c.ALPHABET == c.SPREAD_HEAD
        tl.store(halves(room, r.SPREAD_FEATURES) + output % c.ALPHABET, spreads, mask=is_spread)
    tl.debug_barrier()


@gpu_helper
def find_state(area: Area, book: Book, block: Block, outputs: Tile, AT_ONCE: tl.constexpr) -> State:
    """Also fills so many of the room's HEADS."""
    number, place = area.plane.number, tl.arange(0, WIDTH)
    sees = (tl.full((), _SEES, tl.int64) >> c.UNITS_IN_AREA * book.size + block.unit & 1).to(tl.int32)
    line, embedded = _line(area, book, block, sees, number), _embedded(area, book, block)
    centred, mean = _centred(book, line)
    none, facts = zero(), tl.zeros_like(place)
    state = State(centred, facts, facts, Means(mean, none, none), none, none, none)
    if number > 0:
        coupling = unit_field(area, 1, block.row, block.column, c.SLOPE_FIELD, number > 1)
        lines = _line(area, book, block, sees, 0), _line(area, book, block, sees, tl.where(number > 1, 1, 2))
        first, first_mean = _centred(book, lines[0])
        second, second_mean = _centred(book, lines[1])
        state = State(centred, first, second, Means(mean, first_mean, second_mean), coupling, none, none)
        for guide in range(number):
            fit, facts = _fit_slope(area, book, block, state, guide, facts)
            first_fit = tl.where(guide > 0, state.first_fit, fit)
            state = State(centred, first, second, state.means, coupling, first_fit, fit * guide)
    values = context_under(state, state.first_fit, state.second_fit)
    scale = _scale(area, book, values)
    inputs = rounded(values * ((1 << c.INVERSE_BITS + c.ACTIVATION_BITS) // scale), c.INVERSE_BITS)
    tl.store(halves(area.room, r.INPUTS) + place, within(inputs, c.INPUT_LIMIT).to(tl.int16))
    facts = _own_facts(area, block, mean, scale, sees, facts)
    tl.debug_barrier()
    _run_network(area, book, facts, embedded)
    set_heads(area, book, 0, outputs, AT_ONCE)
    return state
