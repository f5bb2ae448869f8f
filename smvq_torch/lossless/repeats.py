"""Codes samples that repeat exactly, as in screenshots and masks. docs/format.md has the same steps.

A pixel is tried against guesses in turn: the pixel at an earlier place with the same surroundings, those that last
followed such neighbours, and two neighbours. Failing that it is in the palette of colours met so far, or new.
"""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.simd import bit_length
from smvq_torch.entropy.coders.binary import READING, Coder, overrun
from smvq_torch.entropy.models.adaptive import EVEN, NUMBER_CONTEXTS, code_bit, code_number, fold, unfold

MOST_CHANNELS = 3
_SAMPLE_BITS = 16  # a colour holds its channels, the first lowest
_SAMPLE_MASK = (1 << _SAMPLE_BITS) - 1
_MARGIN = 2  # rows above the picture, and columns between its rows, that hold 0
# A pixel's neighbours, as (rows down, columns across).
_AROUND = np.array([(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0), (-1, 2), (-1, -2), (-2, 1), (-2, -1)])
_NORTH, _NORTH_WEST = 1, 2  # places in _AROUND
_ORDERS = (6, 3, 1)  # how many of those neighbours each table of followers looks at
_MULTIPLIER = 0x2545F4914F6CDD1D  # of the hash
_HASH_BITS = 16
_HASH_MASK = (1 << _HASH_BITS) - 1
_PALETTE_BITS = 12
_NONE = -1  # in place of a colour

# How many values each part of a context takes.
_GUESSES = 6  # which guess it is
_TRUSTS = 4  # how often in a row a follower has been right
_FITS = 4  # how closely the surroundings of the earlier place agree
_PATTERNS = 16  # which of four pairs of neighbours are equal
_SPREADS = 18  # the length in bits of the error that is expected

# The most that a context counts.
_MEMORY = 1000
_PALETTE_MEMORY = 255

# Where each kind of context starts.
_FLAT = 0  # whether a pixel in flat surroundings is like them
_GUESS = _FLAT + 4  # whether a guess is right
_KNOWN = _GUESS + _GUESSES * (1 << _GUESSES) * _TRUSTS * _FITS * _PATTERNS  # whether the palette has the colour
_INDEX = _KNOWN + 2 * _PATTERNS  # the bits of its place there
_LENGTH = _INDEX + (2 << _PALETTE_BITS)  # and how many those are
_ERROR = _LENGTH + _PALETTE_BITS  # the errors of a new colour's channels
_CONTEXTS = _ERROR + MOST_CHANNELS * _SPREADS * NUMBER_CONTEXTS


class _Memory(NamedTuple):
    """What a writer and a reader both know of the pixels so far."""

    contexts: np.ndarray
    pixels: np.ndarray  # colours, row after row
    around: np.ndarray  # the neighbours' offsets there
    places: np.ndarray  # by the hash of all neighbours: where they were last seen
    followers: np.ndarray  # by order and hash: the colour that last followed, above how often it has in a row
    guesses: np.ndarray  # the present pixel's colours to try
    slots: np.ndarray  # the present pixel's, in `followers`
    palette: np.ndarray  # colours in the order of their first use, and last how many there are
    numbers: np.ndarray  # by a colour's hash: its place in the palette


@inline
def _mixed(state: int, colour: int) -> int:
    """Returns the state of a hash after one more colour."""
    return i64(u64(state + colour + 1) * u64(_MULTIPLIER))


@inline
def _slot(state: int) -> int:
    """Returns the top bits of a hash's state."""
    return (state >> (64 - _HASH_BITS)) & _HASH_MASK


@inline
def _fit(memory: _Memory, place: int, distance: int) -> int:
    """Returns how many of a pixel's neighbours equal the pixel `distance` before them, or -1 if there is none."""
    if distance == 0 or place - distance + memory.around[-1] < 0:
        return -1
    count = 0
    for offset in memory.around:
        count += memory.pixels[u64(place + offset)] == memory.pixels[u64(place + offset - distance)]
    return count


@helper
def _code_new(coder: Coder, memory: _Memory, place: int, channels: int, most: int, colour: int) -> int:
    """Write or read a colour that has not been met, and return it.

    Each channel is predicted by a median of its neighbours, plus the error that the median made in the last channel.
    """
    result = last_miss = last_error = 0
    for channel in range(channels):
        shift = _SAMPLE_BITS * channel
        west = (memory.pixels[place - 1] >> shift) & _SAMPLE_MASK
        north = (memory.pixels[place + memory.around[_NORTH]] >> shift) & _SAMPLE_MASK
        corner = (memory.pixels[place + memory.around[_NORTH_WEST]] >> shift) & _SAMPLE_MASK
        median = max(min(west, north), min(max(west, north), west + north - corner))
        prediction = min(max(median + last_miss, 0), most)
        spread = abs(last_error) if channel else abs(west - corner) + abs(north - corner)
        context = _ERROR + (channel * _SPREADS + bit_length(spread)) * NUMBER_CONTEXTS
        error = ((colour >> shift) & _SAMPLE_MASK) - prediction
        folded = code_number(coder, memory.contexts, context, fold(error), i64(_MEMORY))
        sample = min(max(prediction + unfold(folded), 0), most)
        result |= sample << shift
        last_miss = sample - median
        last_error = sample - prediction
    return result


@helper
def _code_index(coder: Coder, contexts: np.ndarray, length: int, index: int) -> int:
    """Write or read the last `length` bits of `index`, each in the context of those before it, and return them."""
    node = 1
    for place in range(length - 1, -1, -1):
        context = _INDEX + (1 << length) + node - 1
        node = 2 * node + code_bit(coder, contexts, context, (index >> place) & 1, _PALETTE_MEMORY)
    return node - (1 << length)


@helper
def _code_unguessed(
    coder: Coder, memory: _Memory, place: int, context: int, channels: int, most: int, colour: int
) -> tuple[int, int]:
    """Write or read a colour that no guess gave. Returns it, and whether the palette had it.

    A place in the palette is sent as its length in bits, and then those bits. A new colour joins the palette.
    """
    contexts = memory.contexts
    palette = memory.palette
    index = i64(memory.numbers[_slot(_mixed(0, colour))])
    is_known = index < palette[-1] and palette[index] == colour
    if code_bit(coder, contexts, _KNOWN + context, is_known, _MEMORY):
        length = 0
        while length < _PALETTE_BITS:
            is_longer = (index + 1) >> length > 1
            if not code_bit(coder, contexts, _LENGTH + length, is_longer, _PALETTE_MEMORY):
                break
            length += 1
        index = (1 << length) + _code_index(coder, contexts, length, index + 1) - 1
        return palette[min(index, len(palette) - 2)], 1
    colour = _code_new(coder, memory, place, channels, most, colour)
    index = palette[-1] % (len(palette) - 1)  # once the palette is full, the oldest colour makes way
    palette[index] = colour
    memory.numbers[_slot(_mixed(0, colour))] = index
    palette[-1] += 1
    return colour, 0


@helper
def _code_guesses(coder: Coder, memory: _Memory, ruled_out: int, context: int, colour: int) -> int:
    """Write or read whether each guess in turn is right. Returns the colour, or _NONE if it is none of them.

    A guess's context says which of the others agree with it.
    """
    guesses = memory.guesses
    for number in range(_GUESSES):
        agreeing = 0
        for other in range(_GUESSES):
            agreeing |= (guesses[other] == guesses[number]) << other
        earlier = (1 << number) - 1
        if agreeing & earlier or guesses[number] == ruled_out:  # this colour has been tried
            continue
        order = min(max(number - 1, 0), len(_ORDERS) - 1)  # of this guess's follower, or else of the nearest one
        trust = memory.followers[memory.slots[order]] & (_TRUSTS - 1)
        entry = ((number << _GUESSES | agreeing) * _TRUSTS + trust) * _FITS * _PATTERNS + context
        if code_bit(coder, memory.contexts, _GUESS + entry, colour == guesses[number], _MEMORY):
            return guesses[number]
    return _NONE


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
    """Make the colour each order's follower. Its trust grows if it was that already, and is 0 if not."""
    for slot in memory.slots:
        last = memory.followers[slot] // _TRUSTS
        trust = memory.followers[slot] & (_TRUSTS - 1)
        trust = min(trust + 1, _TRUSTS - 1) * (last == colour)  # without a branch
        memory.followers[slot] = _TRUSTS * colour + trust


@helper
def _code_pixels(coder: Coder, memory: _Memory, distances: np.ndarray, height: int, channels: int, most: int) -> None:
    """Write or read `memory.pixels`. `distances` has, for each column, how far back its last repeat lay.

    Products with a flag are deliberate: they take no branch.
    """
    pixels = memory.pixels
    guesses = memory.guesses
    stride = len(distances) + _MARGIN
    distance = 0  # back to the earlier place that is being repeated, or 0
    held = 0  # whether that place gave the last pixel
    known = 0  # whether the palette had the last colour that was not guessed
    for y in range(height):
        for x in range(len(distances)):
            place = (y + _MARGIN) * stride + _MARGIN + x
            colour = pixels[u64(place)]
            west = pixels[u64(place - 1)]
            north = pixels[u64(place - stride)]
            north_west = pixels[u64(place - stride - 1)]
            north_east = pixels[u64(place - stride + 1)]
            west_west = pixels[u64(place - 2)]
            pattern = (west == north) | (north == north_west) << 1
            pattern |= (north == north_east) << 2 | (west == west_west) << 3

            # Where those neighbours are all equal, one bit says whether this pixel is too.
            ruled_out = _NONE
            if pattern == _PATTERNS - 1:
                repeats = pixels[u64(place - distance)] == west if distance else True
                if code_bit(coder, memory.contexts, _FLAT + 2 * repeats + held, colour == west, _MEMORY):
                    pixels[u64(place)] = west
                    held &= repeats
                    continue
                ruled_out = west

            # Move to this column's last distance, or to where these neighbours were last seen, if that fits better.
            slot = _look_up(memory, place)
            fit = _fit(memory, place, distance)
            of_column = i64(distances[x])
            last_seen = memory.places[slot]
            for rival in (of_column, (place - last_seen) * (last_seen > 0)):
                if rival != distance and fit < len(memory.around) and _fit(memory, place, rival) > fit:
                    distance = rival
                    fit = _fit(memory, place, rival)

            guesses[0] = pixels[u64(place - distance)] if distance else west
            guesses[-2] = west
            guesses[-1] = north
            # It is 1 if all neighbours but one fit, 2 if all do, and 3 if the distance has also held.
            closeness = max(fit + _FITS - 2 - len(memory.around), 0) + held * (fit == len(memory.around))
            found = _code_guesses(coder, memory, ruled_out, closeness * _PATTERNS + pattern, colour)
            if found < 0:
                context = known * _PATTERNS + pattern
                found, known = _code_unguessed(coder, memory, place, context, channels, most, colour)

            _remember(memory, found)
            held = i64(found == guesses[0])
            pixels[u64(place)] = found
            memory.places[slot] = place
            distances[x] = distance
        if overrun(coder):
            return


@kernel
def code_repeats(coder: Coder, samples: np.ndarray, most: int) -> None:
    """Write or read uint16 samples (channels, H, W), with at most MOST_CHANNELS. No sample is greater than `most`."""
    channels, height, width = samples.shape
    stride = width + _MARGIN
    pixels = np.zeros((height + _MARGIN) * stride + _MARGIN, np.int64)
    around = np.empty(len(_AROUND), np.int64)
    for k in range(len(around)):
        around[k] = _AROUND[k, 0] * stride + _AROUND[k, 1]
    if not coder.numbers[READING]:
        for y in range(height):
            row = pixels[(y + _MARGIN) * stride + _MARGIN :]
            for channel in range(channels):
                for x in range(width):
                    row[x] |= i64(samples[channel, y, x]) << (_SAMPLE_BITS * channel)
    memory = _Memory(
        contexts=np.full(_CONTEXTS, EVEN, np.uint32),
        pixels=pixels,
        around=around,
        places=np.zeros(1 << _HASH_BITS, np.int32),
        followers=np.zeros(len(_ORDERS) << _HASH_BITS, np.int64),
        guesses=np.zeros(_GUESSES, np.int64),
        slots=np.zeros(len(_ORDERS), np.int64),
        palette=np.zeros(1 << _PALETTE_BITS, np.int64),
        numbers=np.zeros(1 << _HASH_BITS, np.uint16),
    )
    distances = np.zeros(width, np.int32)
    _code_pixels(coder, memory, distances, height, channels, most)
    if coder.numbers[READING]:
        for y in range(height):
            row = pixels[(y + _MARGIN) * stride + _MARGIN :]
            for channel in range(channels):
                for x in range(width):
                    samples[channel, y, x] = (row[x] >> (_SAMPLE_BITS * channel)) & _SAMPLE_MASK
