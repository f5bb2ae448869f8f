"""The encoder's choice of a chroma block's slopes, which it makes before it searches the modes."""

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import ENERGY_LIMIT, HARSH_ENERGY, PROBE_BITS
from smvq_torch.learned.blocks.kernels.numba.analysis import (
    Encoding,
    cost_of_length,
    in_cost_units,
    load_block,
    rough_cost,
    set_residual,
    set_target,
)
from smvq_torch.learned.blocks.kernels.numba.context import set_slopes, slope_of
from smvq_torch.learned.blocks.kernels.numba.memory import Record
from smvq_torch.learned.blocks.kernels.numba.odds import logits_of, set_lengths
from smvq_torch.learned.blocks.kernels.numba.products import dot
from smvq_torch.learned.kernels.numba.arithmetic import clip
from smvq_torch.runtime.numba.jit import helper, i64

_PROBE = 1 << PROBE_BITS


@helper
def _probe(encoding: Encoding, book: Record, records: tuple[Record, ...], mode: int, number: int) -> None:
    """innovations[number] = a mode's residual at the slopes that the state has, and for a guide how that changed."""
    state, scratch, search = records[0], records[2], records[3]
    load_block(encoding, book.side, state, scratch)
    set_target(encoding, book, state, scratch, search)
    set_residual(encoding, book, state, mode, search)
    for k in range(book.frequencies):
        half = search.residuals[mode, k] >> 1
        search.innovations[number, k] = half - search.innovations[0, k] if number else half


@helper
def choose_slopes(encoding: Encoding, book: Record, records: tuple[Record, ...], mode: int) -> int:
    """Set the choice's slope symbols, by the residual of one mode, which is linear in them. Returns their cost."""
    state, choice, search = records[0], records[1], records[3]
    guides, count, innovations, total = encoding.plane.number, book.frequencies, search.innovations, 0
    _probe(encoding, book, records, mode, i64(0))
    for guide in range(guides):
        set_slopes(book, state, state.fits[0] + _PROBE * (guide == 0), state.fits[1] + _PROBE * (guide == 1))
        _probe(encoding, book, records, mode, guide + 1)
    is_harsh = dot(innovations, i64(0), innovations, i64(0), count) > HARSH_ENERGY
    for guide in range(guides):
        at = c.MAX_FREQUENCIES * (guide + 1)
        energy, cross = (
            dot(innovations, i64(0), innovations, i64(0), count),
            dot(innovations, i64(0), innovations, at, count),
        )
        norm = dot(innovations, at, innovations, at, count)
        set_lengths(logits_of(encoding.model, book, state, c.SLOPE_HEAD + guide), i64(0), search.gain_lengths, i64(0))
        best, least = 0, 1 << 62
        for symbol in range(1 if is_harsh else c.ALPHABET):
            change = slope_of(state, guide, symbol) - state.fits[guide]
            left = energy + (change * (2 * _PROBE * cross + change * norm) >> 2 * PROBE_BITS)
            left = in_cost_units(book, state, min(max(4 * left, 0), ENERGY_LIMIT))
            cost = rough_cost(encoding, left, book.coefficients >> 2)
            cost += cost_of_length(encoding, i64(search.gain_lengths[0, symbol]))
            if cost < least:
                best, least = symbol, cost
        choice.slope_symbols[guide] = best
        total += cost_of_length(encoding, i64(search.gain_lengths[0, best]))
        change = slope_of(state, guide, best) - state.fits[guide]
        for k in range(count):
            moved = innovations[0, k] + (change * innovations[guide + 1, k] >> PROBE_BITS)
            innovations[0, k] = clip(moved, c.WORD_LIMITS[1])
    return total
