"""`Gaussian` and `Laplace`: a density, integrated from half below each integer to half above it.

Each has one table of its standard distribution function, so scales and means are not quantised. The symbols in a window
around the mean are coded by that. Any other takes an escape, and then its distance in Elias's gamma code.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch.entropy import functions
from smvq_torch.entropy.coders.range_coder import INVALID, has_failed, peek, put, take
from smvq_torch.entropy.models.distribution import Distribution, check_all, checked_shape, for_each_symbol, on_host
from smvq_torch.errors import ModelError

TOTAL_BITS = 30
TOTAL = 1 << TOTAL_BITS
CELL_BITS, FRACTION_BITS = 11, 24  # a table has 2**11 cells, and a place within one has 24 bits
LEAST_SCALE = 2.0**-20
MOST_RADIUS = 1 << 24
FLOOR_BITS = 13  # a symbol in the window has a frequency of at least 2**13, and so has the escape
FLOORS_BITS = 21  # but a wide window's floors add up to less than 2**21
LEAST_SYMBOL, MOST_SYMBOL = -(1 << 31), (1 << 31) - 1
_LAST_PLACE = float((1 << CELL_BITS + FRACTION_BITS) - 1)
_MIDDLE = float(1 << CELL_BITS + FRACTION_BITS - 1)
_LENGTHS = 32  # that a distance's bits after its first can have
_PIECE_BITS = 16  # of a distance, coded at once
_GUESS_BITS = 12
_STEPS_BEFORE_BISECTION = 2


class Table(NamedTuple):
    cumulative: np.ndarray  # int64: TOTAL times the distribution function, at the cells' edges
    places_in_a_scale: float
    reach: float  # the window's radius, in scales
    guesses: np.ndarray  # the inverse, in scales. It only speeds up the decoder's search.


@inline
def _window(table: Table, scale: float, mean: float) -> tuple[int, int, int, int, float]:
    """Its first and last symbol, their floor, what that leaves for the density, and the table's places in a symbol."""
    scale = max(scale, LEAST_SCALE)
    radius = i64(min(scale * table.reach, MOST_RADIUS - 1.0)) + 1
    centre = i64(np.rint(min(max(mean, LEAST_SYMBOL), MOST_SYMBOL)))
    width = 2 * radius + 1
    floor = 1 << FLOOR_BITS
    while floor * width >> FLOORS_BITS and floor > 1:
        floor >>= 1
    return (
        centre - radius,
        centre + radius,
        floor,
        TOTAL - floor * width - (1 << FLOOR_BITS),
        table.places_in_a_scale / scale,
    )


@inline
def _start(table: Table, window: tuple[int, int, int, int, float], mean: float, symbol: int) -> int:
    """Where a symbol's interval starts. The escape's is that of the symbol after the last."""
    first, _, floor, mass, places = window
    place = i64(min(max((symbol - 0.5 - mean) * places + _MIDDLE, 0.0), _LAST_PLACE))
    cell = u64(place >> FRACTION_BITS)
    rise = table.cumulative[cell + u64(1)] - table.cumulative[cell]
    share = table.cumulative[cell] + (rise * (place & (1 << FRACTION_BITS) - 1) >> FRACTION_BITS)
    return (share * mass >> TOTAL_BITS) + floor * (symbol - first)


@helper
def _put_outlier(coder: np.ndarray, data: np.ndarray, is_above: int, distance: int) -> None:
    put(coder, data, is_above, 1, 2)
    length = 0
    while distance >> length > 1:
        length += 1
        put(coder, data, 1, 1, 2)
    put(coder, data, 0, 1, 2)
    for shift in range(0, length, _PIECE_BITS):
        size = 1 << min(length - shift, _PIECE_BITS)
        put(coder, data, distance >> shift & size - 1, 1, size)


@helper
def _take_uniform(coder: np.ndarray, data: np.ndarray, size: int) -> int:
    slot, unit = peek(coder, size)
    take(coder, data, unit, slot, 1)
    return slot


@helper
def _take_outlier(coder: np.ndarray, data: np.ndarray, first: int, last: int) -> int:
    is_above = _take_uniform(coder, data, i64(2))
    length = 0
    while length <= _LENGTHS and _take_uniform(coder, data, i64(2)):
        length += 1
    distance = 1 << length
    for shift in range(0, length, _PIECE_BITS):
        distance += _take_uniform(coder, data, 1 << min(length - shift, _PIECE_BITS)) << shift
    return last + distance if is_above else first - distance


@kernel
def _put_all(
    coder: np.ndarray, data: np.ndarray, table: Table, scales: np.ndarray, means: np.ndarray, symbols: np.ndarray
) -> None:
    for k in range(len(symbols)):
        symbol = symbols[u64(k)]
        mean = np.float64(means[u64(k)])
        window = _window(table, np.float64(scales[u64(k)]), mean)
        first, last = window[:2]
        if first <= symbol <= last:
            start = _start(table, window, mean, symbol)
            put(coder, data, start, _start(table, window, mean, symbol + 1) - start, TOTAL)
        else:
            start = _start(table, window, mean, last + 1)
            put(coder, data, start, TOTAL - start, TOTAL)
            _put_outlier(coder, data, i64(symbol > last), max(symbol - last, first - symbol))


@kernel
def _take_all(
    coder: np.ndarray, data: np.ndarray, table: Table, scales: np.ndarray, means: np.ndarray, symbols: np.ndarray
) -> None:
    for k in range(len(symbols)):
        scale = np.float64(scales[u64(k)])
        mean = np.float64(means[u64(k)])
        window = _window(table, scale, mean)
        first, last = window[:2]
        slot, unit = peek(coder, TOTAL)
        guess = mean + scale * table.guesses[u64(slot >> TOTAL_BITS - _GUESS_BITS)]
        symbol = i64(np.rint(min(max(guess, first), last)))
        low, high = first, last + 1  # the symbol lies between these, and the escape counts as the last of them
        steps = start = end = 0
        while low <= high:
            start = _start(table, window, mean, symbol)
            end = _start(table, window, mean, symbol + 1) if symbol <= last else TOTAL
            if start <= slot < end:
                break
            steps += 1
            if slot < start:
                high = symbol = symbol - 1
            else:
                low = symbol = symbol + 1
            if steps > _STEPS_BEFORE_BISECTION:
                symbol = low + high >> 1
        if low > high:
            coder[INVALID] = 1
            return
        take(coder, data, unit, start, end - start)
        symbols[u64(k)] = symbol if symbol <= last else _take_outlier(coder, data, first, last)
        if has_failed(coder, data):
            return


def _table(distribution_function: Tensor, span: int, reach: float) -> Table:
    cumulative = (distribution_function * TOTAL).round().long().numpy()
    middles = (np.arange(1 << _GUESS_BITS) + 0.5) * (TOTAL >> _GUESS_BITS)
    guesses = np.interp(middles, cumulative, _edges(span).numpy())
    return Table(cumulative, _MIDDLE / span, reach, guesses)


def _edges(span: int) -> Tensor:
    """The edges of a table's cells, from -span to span."""
    half = 1 << CELL_BITS - 1
    return torch.arange(-half, half + 1, device="cpu").double() * (span / half)


@functools.cache
def _gaussian_table() -> Table:
    return _table(functions.normal_cdf(_edges(8)), span=8, reach=5.0)


@functools.cache
def _laplace_table() -> Table:
    tail = functions.exp(-_edges(16).abs()) * 0.5
    return _table(torch.where(_edges(16) < 0, tail, 1 - tail), span=16, reach=12.0)


class _Continuous(Distribution):
    least, most = LEAST_SYMBOL, MOST_SYMBOL

    def __init__(self, table: Table, scales: Tensor, means: Tensor | None) -> None:
        spreads = on_host("scales", scales)
        centres = np.zeros((), spreads.dtype) if means is None else on_host("means", means)
        check_all("scales", spreads, (spreads >= 0) & (spreads < np.inf), "finite and not negative")
        check_all("means", centres, np.isfinite(centres), "finite")
        shapes = tuple(scales.shape), () if means is None else tuple(means.shape)
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ModelError(f"scales of the shape {shapes[0]} do not fit means of the shape {shapes[1]}") from None
        self.shape = checked_shape(shape)
        self.device = scales.device
        self.distinct = max(spreads.size, centres.size)
        self._table = table
        dtype = np.result_type(spreads, centres)
        self._scales = spreads.astype(dtype, copy=False)
        self._means = centres.astype(dtype, copy=False)

    def least_bits(self) -> float:
        """The likeliest symbol takes at most the interval around the mean. An escape takes at least two bits."""
        cumulative = self._table.cumulative
        places = _MIDDLE + 0.5 * self._table.places_in_a_scale / np.maximum(self._scales, LEAST_SCALE, dtype=np.float64)
        below = np.interp(places, np.arange(len(cumulative)) << FRACTION_BITS, cumulative / TOTAL)
        floor = 2.0 ** (FLOOR_BITS - TOTAL_BITS)
        likeliest = np.clip(2 * below - 1 + floor, 0.25, 1 - floor)
        return float(-np.log2(likeliest).mean()) * self.shape.numel()

    def _parameters(self) -> tuple[Table, np.ndarray, np.ndarray]:
        return self._table, for_each_symbol(self._scales, self.shape), for_each_symbol(self._means, self.shape)

    def put(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None:
        _put_all(coder, data, *self._parameters(), symbols)

    def take(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None:
        _take_all(coder, data, *self._parameters(), symbols)


class Gaussian(_Continuous):
    """A normal distribution, rounded to integers. Any int32 can be coded, however unlikely.

    Args:
        scales: The standard deviations.
        means: By default 0. They broadcast with `scales`.

    Raises:
        ModelError: A parameter is NaN or infinite, or a scale is negative. The message names the place.
        LimitError: There are over 2**30 places.

    Example:
        >>> Gaussian(torch.ones(8, 1), means=torch.randn(8, 5)).shape
        torch.Size([8, 5])
    """

    def __init__(self, scales: Tensor, means: Tensor | None = None) -> None:
        super().__init__(_gaussian_table(), scales, means)


class Laplace(_Continuous):
    """A Laplace distribution, rounded to integers. Any int32 can be coded, however unlikely.

    Args:
        scales: The mean distances from the mean, as in `torch.distributions.Laplace`.
        means: By default 0. They broadcast with `scales`.

    Raises:
        ModelError: A parameter is NaN or infinite, or a scale is negative. The message names the place.
        LimitError: There are over 2**30 places.

    Example:
        >>> Laplace(torch.ones(8)).shape
        torch.Size([8])
    """

    def __init__(self, scales: Tensor, means: Tensor | None = None) -> None:
        super().__init__(_laplace_table(), scales, means)
