"""Codes samples that repeat exactly, as in screenshots and masks. docs/format.md has the same steps.

A pixel is tried against guesses in turn: the pixel at an earlier place with the same surroundings, those that last
followed such neighbours, and two neighbours. Failing that it is in the palette of colours met so far, or new.
"""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.simd import bit_length
from smvq_torch.entropy.coders.binary import READING, Coder, overrun
from smvq_torch.entropy.models.adaptive import EVEN, NUMBER_CONTEXTS, code_bit, code_number

MOST_CHANNELS = 3
_SAMPLE_BITS, _SAMPLE_MASK = 16, 0xFFFF  # a colour holds its channels, the first lowest
_MARGIN = 2  # rows above the picture, and columns between its rows, that hold 0
_AROUND = np.array([(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0), (-1, 2), (-1, -2), (-2, 1), (-2, -1)])
_ORDERS = (6, 3, 1)  # how many of those neighbours each table of followers looks at
_MULTIPLIER = 0x2545F4914F6CDD1D
_HASH_BITS, _PALETTE_BITS = 16, 12
_GUESSES, _TRUSTS, _FITS, _PATTERNS = 6, 4, 4, 16
_MEMORY, _PALETTE_MEMORY = 1000, 255
_SPREADS = 18

# Where each kind of context starts.
_FLAT = 0
_GUESS = _FLAT + 4
_KNOWN = _GUESS + _GUESSES * (1 << _GUESSES) * _TRUSTS * _FITS * _PATTERNS
_INDEX = _KNOWN + 2 * _PATTERNS
_LENGTH = _INDEX + (2 << _PALETTE_BITS)
_ERROR = _LENGTH + _PALETTE_BITS
_CONTEXTS = _ERROR + MOST_CHANNELS * _SPREADS * NUMBER_CONTEXTS


class _Memory(NamedTuple):
    contexts: np.ndarray
    pixels: np.ndarray  # colours, row after row
    around: np.ndarray  # the neighbours' offsets there
    places: np.ndarray  # by the hash of all neighbours: where they were last seen
    followers: np.ndarray  # by order and hash: the colour that last followed, above how often it has in a row
    guesses: np.ndarray
    slots: np.ndarray  # the present pixel's, in `followers`
    palette: np.ndarray  # colours in the order of their first use, and last how many there are
    numbers: np.ndarray  # by a colour's hash: its place in the palette


@inline
def _mixed(state: int, colour: int) -> int:
    return i64(u64(state + colour + 1) * u64(_MULTIPLIER))


@inline
def _slot(state: int) -> int:
    return state >> 64 - _HASH_BITS & (1 << _HASH_BITS) - 1


@inline
def _fit(memory: _Memory, place: int, distance: int) -> int:
    """How many neighbours are the same so far back, or -1."""
    if distance == 0 or place - distance + memory.around[-1] < 0:
        return -1
    count = 0
    for offset in memory.around:
        count += memory.pixels[u64(place + offset)] == memory.pixels[u64(place + offset - distance)]
    return count


@helper
def _code_new(coder: Coder, memory: _Memory, place: int, channels: int, most: int, colour: int) -> int:
    """Each channel is predicted by a median of its neighbours, plus the error that this made in the last channel."""
    result = last_miss = last_error = 0
    for channel in range(channels):
        shift = _SAMPLE_BITS * channel
        west = memory.pixels[place - 1] >> shift & _SAMPLE_MASK
        north = memory.pixels[place + memory.around[1]] >> shift & _SAMPLE_MASK
        corner = memory.pixels[place + memory.around[2]] >> shift & _SAMPLE_MASK
        median = max(min(west, north), min(max(west, north), west + north - corner))
        prediction = min(max(median + last_miss, 0), most)
        spread = abs(last_error) if channel else abs(west - corner) + abs(north - corner)
        context = _ERROR + (channel * _SPREADS + bit_length(spread)) * NUMBER_CONTEXTS
        error = (colour >> shift & _SAMPLE_MASK) - prediction
        folded = code_number(coder, memory.contexts, context, 2 * abs(error) - (error > 0), i64(_MEMORY))
        sample = min(max(prediction + (2 * (folded & 1) - 1) * (folded + 1 >> 1), 0), most)
        result = result | sample << shift
        last_miss = sample - median
        last_error = sample - prediction
    return result


@helper
def _code_index(coder: Coder, contexts: np.ndarray, length: int, index: int) -> int:
    node = 1
    for place in range(length - 1, -1, -1):
        node = 2 * node + code_bit(
            coder, contexts, _INDEX + (1 << length) + node - 1, index >> place & 1, _PALETTE_MEMORY
        )
    return node - (1 << length)


@helper
def _code_unguessed(
    coder: Coder, memory: _Memory, place: int, context: int, channels: int, most: int, colour: int
) -> tuple[int, int]:
    """The colour, and whether the palette had it. An index is sent as its length in bits, and then those bits."""
    contexts, palette = memory.contexts, memory.palette
    index = i64(memory.numbers[_slot(_mixed(0, colour))])
    if code_bit(coder, contexts, _KNOWN + context, index < palette[-1] and palette[index] == colour, _MEMORY):
        length = 0
        while length < _PALETTE_BITS and code_bit(
            coder, contexts, _LENGTH + length, index + 1 >> length > 1, _PALETTE_MEMORY
        ):
            length += 1
        index = (1 << length) + _code_index(coder, contexts, length, index + 1) - 1
        return palette[min(index, len(palette) - 2)], 1
    colour = _code_new(coder, memory, place, channels, most, colour)
    index = palette[-1] % (len(palette) - 1)
    palette[index], memory.numbers[_slot(_mixed(0, colour))] = colour, index
    palette[-1] += 1
    return colour, 0


@helper
def _code_guesses(coder: Coder, memory: _Memory, ruled_out: int, context: int, colour: int) -> int:
    """The colour, or -1 if it is none of them. A guess's context says which of the others agree with it."""
    guesses = memory.guesses
    for number in range(_GUESSES):
        agreeing = 0
        for other in range(_GUESSES):
            agreeing |= (guesses[other] == guesses[number]) << other
        if agreeing & (1 << number) - 1 or guesses[number] == ruled_out:
            continue
        trust = memory.followers[memory.slots[min(max(number - 1, 0), len(_ORDERS) - 1)]] & _TRUSTS - 1
        entry = ((number << _GUESSES | agreeing) * _TRUSTS + trust) * _FITS * _PATTERNS + context
        if code_bit(coder, memory.contexts, _GUESS + entry, colour == guesses[number], _MEMORY):
            return guesses[number]
    return -1


@inline
def _look_up(memory: _Memory, place: int) -> int:
    """Fill in the followers' guesses. Returns the slot of all the neighbours."""
    state = 0
    order = len(_ORDERS) - 1
    for count in range(len(memory.around)):
        state = _mixed(state, memory.pixels[u64(place + memory.around[count])])
        if order >= 0 and count + 1 == _ORDERS[order]:
            memory.slots[order] = order << _HASH_BITS | _slot(state)
            memory.guesses[1 + order] = memory.followers[memory.slots[order]] // _TRUSTS
            order -= 1
    return _slot(state)


@inline
def _remember(memory: _Memory, colour: int) -> None:
    for slot in memory.slots:
        last = memory.followers[slot] // _TRUSTS
        trust = memory.followers[slot] & _TRUSTS - 1
        memory.followers[slot] = _TRUSTS * colour + min(trust + 1, _TRUSTS - 1) * (last == colour)


@helper
def _code_pixels(coder: Coder, memory: _Memory, distances: np.ndarray, height: int, channels: int, most: int) -> None:
    """`distances` has, for each column, how far back its last repeat lay."""
    pixels = memory.pixels
    guesses = memory.guesses
    stride = len(distances) + _MARGIN
    distance = known = held = 0
    for y in range(height):
        for x in range(len(distances)):
            place = (y + _MARGIN) * stride + _MARGIN + x
            colour = pixels[u64(place)]
            west = pixels[u64(place - 1)]
            north = pixels[u64(place - stride)]
            pattern = (west == north) | (north == pixels[u64(place - stride - 1)]) << 1
            pattern |= (north == pixels[u64(place - stride + 1)]) << 2 | (west == pixels[u64(place - 2)]) << 3
            ruled_out = -1
            if pattern == _PATTERNS - 1:
                repeats = pixels[u64(place - distance)] == west if distance else True
                if code_bit(coder, memory.contexts, _FLAT + 2 * repeats + held, colour == west, _MEMORY):
                    pixels[u64(place)], held = west, held & repeats
                    continue
                ruled_out = west
            slot = _look_up(memory, place)
            fit = _fit(memory, place, distance)
            for rival in (i64(distances[x]), (place - memory.places[slot]) * (memory.places[slot] > 0)):
                if rival != distance and fit < len(memory.around) and _fit(memory, place, rival) > fit:
                    distance = rival
                    fit = _fit(memory, place, rival)
            guesses[0], guesses[-2], guesses[-1] = pixels[u64(place - distance)] if distance else west, west, north
            closeness = max(fit + _FITS - 2 - len(memory.around), 0) + held * (fit == len(memory.around))
            found = _code_guesses(coder, memory, ruled_out, closeness * _PATTERNS + pattern, colour)
            if found < 0:
                found, known = _code_unguessed(
                    coder, memory, place, known * _PATTERNS + pattern, channels, most, colour
                )
            _remember(memory, found)
            pixels[u64(place)], memory.places[slot], held = found, place, i64(found == guesses[0])
            distances[x] = distance
        if overrun(coder):
            return


@kernel
def code_repeats(coder: Coder, samples: np.ndarray, most: int) -> None:
    """samples: uint16 (channels, H, W), with at most MOST_CHANNELS."""
    channels, height, width = samples.shape
    stride = width + _MARGIN
    pixels = np.zeros((height + _MARGIN) * stride + _MARGIN, np.int64)
    around = np.empty(len(_AROUND), np.int64)
    for k in range(len(around)):
        around[k] = _AROUND[k, 0] * stride + _AROUND[k, 1]
    for y in range(0 if coder.numbers[READING] else height):
        row = pixels[(y + _MARGIN) * stride + _MARGIN :]
        for channel in range(channels):
            for x in range(width):
                row[x] |= i64(samples[channel, y, x]) << _SAMPLE_BITS * channel
    memory = _Memory(
        np.full(_CONTEXTS, EVEN, np.uint32),
        pixels,
        around,
        np.zeros(1 << _HASH_BITS, np.int32),
        np.zeros(len(_ORDERS) << _HASH_BITS, np.int64),
        np.zeros(_GUESSES, np.int64),
        np.zeros(len(_ORDERS), np.int64),
        np.zeros(1 << _PALETTE_BITS, np.int64),
        np.zeros(1 << _HASH_BITS, np.uint16),
    )
    _code_pixels(coder, memory, np.zeros(width, np.int32), height, channels, most)
    for y in range(height if coder.numbers[READING] else 0):
        row = pixels[(y + _MARGIN) * stride + _MARGIN :]
        for channel in range(channels):
            for x in range(width):
                samples[channel, y, x] = row[x] >> _SAMPLE_BITS * channel & _SAMPLE_MASK
