"""The encoder's choice of a chroma block's alphas, which it makes before it searches the modes."""

from smvq_torch._runtime.numba.jit import helper, i64
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import ENERGY_LIMIT, HARSH_ENERGY, PROBE_BITS, ROUGH_COUNT_SHIFT
from smvq_torch.learned.blocks.kernels.numba.analysis import (
    Encoding,
    cost_of_length,
    in_cost_units,
    load_block,
    rough_cost,
    set_residual,
    set_target,
)
from smvq_torch.learned.blocks.kernels.numba.buffers import NO_COST, Struct
from smvq_torch.learned.blocks.kernels.numba.context import alpha_of, set_alphas
from smvq_torch.learned.blocks.kernels.numba.entropy_model import logits_of, set_lengths
from smvq_torch.learned.blocks.kernels.numba.products import dot
from smvq_torch.learned.kernels.numba.arithmetic import clip

_PROBE = 1 << PROBE_BITS


@helper
def _probe(encoding: Encoding, codebook: Struct, records: tuple[Struct, ...], mode: int, number: int) -> None:
    """Set `search.innovations[number]` from half of a mode's residual at the state's alphas.

    Number 0 gets that half. A later number, which probes a reference, gets its difference from number 0's.
    """
    state, _, scratch, search = records
    load_block(encoding, codebook.side, state, scratch)
    set_target(encoding, codebook, state, scratch, search)
    set_residual(encoding, codebook, state, mode, search)
    for k in range(codebook.frequencies):
        half = search.residuals[mode, k] >> 1
        search.innovations[number, k] = half - search.innovations[0, k] if number else half


@helper
def choose_alphas(encoding: Encoding, codebook: Struct, records: tuple[Struct, ...], mode: int) -> int:
    """Set the choice's alpha symbols, by the residual of one mode, which is linear in them. Returns their cost."""
    state, choice, _, search = records
    references = encoding.plane.number
    count = codebook.frequencies
    innovations = search.innovations
    total = 0
    _probe(encoding, codebook, records, mode, i64(0))
    for reference in range(references):
        first = state.fits[0] + _PROBE * (reference == 0)
        second = state.fits[1] + _PROBE * (reference == 1)
        set_alphas(codebook, state, first, second)
        _probe(encoding, codebook, records, mode, reference + 1)
    is_harsh = dot(innovations, i64(0), innovations, i64(0), count) > HARSH_ENERGY
    for reference in range(references):
        # The energy that each symbol would leave is a parabola in its alpha's change.
        at = c.MAX_FREQUENCIES * (reference + 1)
        energy = dot(innovations, i64(0), innovations, i64(0), count)
        cross = dot(innovations, i64(0), innovations, at, count)
        norm = dot(innovations, at, innovations, at, count)
        logits = logits_of(encoding.model, codebook, state, c.CFL_HEAD + reference)
        set_lengths(logits, before=i64(0), lengths=search.gain_lengths, start=i64(0))  # not yet needed for gains
        best = c.NO_CFL
        least = NO_COST
        allowed_symbols = 1 if is_harsh else c.ALPHABET
        for symbol in range(allowed_symbols):
            change = alpha_of(state, reference, symbol) - state.fits[reference]
            left = energy + (change * (2 * _PROBE * cross + change * norm) >> 2 * PROBE_BITS)
            left = in_cost_units(codebook, state, min(max(4 * left, 0), ENERGY_LIMIT))
            cost = rough_cost(encoding, left, codebook.coefficients >> ROUGH_COUNT_SHIFT)
            cost += cost_of_length(encoding, i64(search.gain_lengths[0, symbol]))
            if cost < least:
                best, least = symbol, cost
        choice.cfl_symbols[reference] = best
        total += cost_of_length(encoding, i64(search.gain_lengths[0, best]))
        change = alpha_of(state, reference, best) - state.fits[reference]
        for k in range(count):
            moved = innovations[0, k] + (change * innovations[reference + 1, k] >> PROBE_BITS)
            innovations[0, k] = clip(moved, c.WORD_MAX)
    return total
