"""The code of `lossless`, sample by sample, as docs/format.md gives it."""

import io
from collections import defaultdict

import numpy as np

# fmt: off
SHARES = [
    [5, 10, 23, 53, 0, 7, 20, 44, 30, 16, 7, 4, 1, 6, 16, 9,
     0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 5, 1, 0, 0, 0, 0, 4, 1],
    [4, 9, 23, 50, 0, 4, 14, 41, 24, 11, 5, 3, 0, 4, 16, 7,
     0, 0, 8, 1, 0, 0, 0, 0, 0, 2, 1, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 7, 1],
    [4, 7, 19, 42, 0, 3, 11, 39, 24, 9, 5, 3, 0, 4, 17, 7,
     0, 2, 20, 6, 0, 2, 0, 0, 0, 8, 3, 0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, 0, 0],
]
# fmt: on
OWN = [(0, 0, -4), (0, -1, -3), (0, -1, 1), (0, -2, -2)]
GUIDE = [(1, 0, -2), (1, -1, -1), (1, 1, -1), (1, -2, -1)]
FURTHER = [(0, -2, 2), (0, -3, -2)]
QUADS = [OWN + OWN + FURTHER, OWN + GUIDE + FURTHER, OWN + GUIDE + [(2, 0, -2), (2, -1, -1)]]
AROUND = [(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0), (-1, 2), (-1, -2), (-2, 1), (-2, -1)]


def clip(value, low, high):
    return min(max(value, low), high)


def wrapped(value):
    return (value + 2**31) % 2**32 - 2**31


def unfolded(number):
    return (number + 1) // 2 if number % 2 else -number // 2


class Bits:
    def __init__(self, data):
        self.words = iter(np.frombuffer(data, ">u2").tolist())
        self.low, self.high = 0, 2**48 - 1
        self.value = next(self.words) << 32 | next(self.words) << 16 | next(self.words)
        self.contexts = defaultdict(lambda: (2**21, 0))

    def _at(self, probability):
        middle = self.low + (self.high - self.low) // 2**16 * probability
        bit = int(self.value <= middle)
        self.low, self.high = (self.low, middle) if bit else (middle + 1, self.high)
        while self.low >> 32 == self.high >> 32:
            self.low, self.high = self.low % 2**32 << 16, self.high % 2**32 << 16 | 65535
            self.value = self.value % 2**32 << 16 | next(self.words)
        return bit

    def bit(self, *context, memory=1000):
        probability, count = self.contexts[context]
        bit = self._at(probability >> 6 | 1)
        self.contexts[context] = (
            probability + ((bit * (2**22 - 1) - probability) * (2**17 // (2 * count + 3)) >> 16),
            min(count + 1, memory),
        )
        return bit

    def plain(self, first, count):
        for _ in range(count):
            first = 2 * first + self._at(2**15)
        return first

    def number(self, *context):
        length = 0
        while length < 20 and self.bit(*context, length, 0):
            length += 1
        result = 1
        for _ in range(min(length, 2)):
            result = 2 * result + self.bit(*context, length, result)
        return self.plain(result, length - 2) - 1


def smooth_sample(bits, met, guides, key, fine, expected, most):
    prediction, length = (fine + 8) // 16, (expected + 4).bit_length()
    level, fraction = min(4 * (length - 3) + ((expected + 4) >> (length - 3)) % 4, 79), fine - 16 * prediction
    shift = max((level - 11) // 4, 0)
    shape = 4 if prediction in (0, most) else min(abs(fraction) // 2, 3) if shift < 2 else 0
    sign = -1 if (fraction < 0 < prediction) or prediction == most else 1
    high, flags = 0, (False, False)
    while high < 12:
        if shift < 2:
            flags = tuple((key + prediction + sign * unfolded((high << shift) + k)) % 2**20 in met for k in (0, 1))
        if not bits.bit("high", guides, level, shape, high, flags):
            break
        high += 1
    folded = high + (bits.number("escape", guides) if high == 12 else 0)
    if shift:
        folded = bits.plain(2 * folded + bits.bit("low", guides, level, shape, high, flags), shift - 1)
    sample = clip(prediction + sign * unfolded(folded), 0, most)
    met.add((key + sample) % 2**20)
    return sample


def smooth(bits, shape, subtracts, most):
    channels, height, width = shape
    samples, met, cells = np.zeros(shape, int), set(), defaultdict(lambda: (0, 0))  # a value and an error
    weights = [[{3: 2, 6: -4, 7: 2, 8: 3}.get(tap, 0) * 4096 for tap in range(40)] for _ in range(channels)]
    for c, y in sorted(np.ndindex(channels, height), key=lambda row: (sum(row), row)):
        guides = min(c, 2)
        taps = [
            (c - back, min(y + down, height - 1), across + k) for back, down, across in QUADS[guides] for k in range(4)
        ]
        cells.update({(c, y, -k): cells[c, y - 1, 0] for k in range(1, 7)})
        for x in range(width):
            values, errors = zip(*(cells[d, i, x + j] for d, i, j in taps), strict=True)
            expected = sum(map(int.__mul__, errors, SHARES[guides])) // 256
            scale, centres = (
                max(expected.bit_length() - 9, 0),
                {d: cells[d, y, x - 1][0] + cells[d, y - 1, x][0] for d, _, _ in taps},
            )
            inputs = [
                clip((2 * value - centres[tap[0]]) >> scale, -2047, 2047)
                for value, tap in zip(values, taps, strict=True)
            ]
            inputs[16:32] = inputs[16:32] if guides else [0] * 16
            total = wrapped(sum((weight >> 5) * value for weight, value in zip(weights[c], inputs, strict=True)))
            offset = int(samples[0, y, x]) * (subtracts >> c & 1)
            fine = clip(8 * (2 * offset + centres[c]) + ((total << scale) + 128) // 256, 0, 16 * most)
            key = 40503 * int(samples[0, y, x]) + 257 * guides * int(samples[c - 1, y, x]) if guides else 0
            samples[c, y, x] = sample = smooth_sample(bits, met, guides, key, fine, expected, most)
            cells[c, y, x] = sample - offset, abs(16 * sample - fine)
            pace, bound = 16 + (80 >> ((y * width + x) // 2048).bit_length()), 2 * expected + 8
            energy = 512 + sum(value * value for value in inputs)
            gain = (clip(16 * sample - fine, -bound, bound) * pace << 15) >> (energy.bit_length() + scale)
            gain = clip(gain, 1 - 2**19, 2**19 - 1)
            weights[c] = [
                wrapped(w + (gain * value + 512) // 1024) for w, value in zip(weights[c], inputs, strict=True)
            ]
        cells.update({(c, y, width + k): cells[c, y, width - 1] for k in range(6)})
    return samples


def hashed(colours):
    state = 0
    for colour in colours:
        state = (state + colour + 1) * 0x2545F4914F6CDD1D % 2**64
    return state >> 48


def new_colour(bits, around, channels, most):
    colour = miss = error = 0
    for c in range(channels):
        west, north, corner = (own >> 16 * c & 65535 for own in around[:3])
        median = sorted([west, north, west + north - corner])[1]
        prediction, spread = clip(median + miss, 0, most), abs(error) if c else abs(west - corner) + abs(north - corner)
        sample = clip(prediction + unfolded(bits.number("new", c, spread.bit_length())), 0, most)
        colour, miss, error = colour | sample << 16 * c, sample - median, sample - prediction
    return colour


def palette_index(bits):
    length, node = 0, 1
    while length < 12 and bits.bit("length", length, memory=255):
        length += 1
    for _ in range(length):
        node = 2 * node + bits.bit("index", length, node, memory=255)
    return min(node - 1, 4094)


def repeats(bits, shape, most):
    channels, height, width = shape
    stride, pixels, places, followers = width + 2, defaultdict(int), {}, defaultdict(lambda: (0, 0))
    offsets, palette, count, above = [i * stride + j for i, j in AROUND], [0] * 4095, 0, [0] * width
    distance, known, held = 0, False, False

    def fit(place, back):
        if not back or place - back + offsets[-1] < 0:
            return -1
        return sum(pixels[place + offset] == pixels[place + offset - back] for offset in offsets)

    for y, x in np.ndindex(height, width):
        place = (y + 2) * stride + 2 + x
        around, colour, tried = [pixels[place + offset] for offset in offsets], None, []
        west, north = around[:2]
        pattern = west == north, north == around[2], north == around[3], west == around[4]
        if all(pattern):
            agrees = not distance or pixels[place - distance] == west
            if bits.bit("flat", agrees, held):
                pixels[place], held = west, held and agrees
                continue
            tried.append(west)
        slots = [(order, hashed(around[:order])) for order in (6, 3, 1)]
        distance = max(
            [distance, above[x], place - places.get(hashed(around), place)], key=lambda back: fit(place, back)
        )
        guesses = [pixels[place - distance] if distance else west, *(followers[slot][0] for slot in slots), west, north]
        closeness = max(fit(place, distance) - 8, 0) + (held and fit(place, distance) == 10)
        for number, guess in enumerate(guesses):
            agreeing, trust = tuple(other == guess for other in guesses), followers[slots[clip(number - 1, 0, 2)]][1]
            if guess not in tried and bits.bit("guess", number, agreeing, trust, closeness, pattern):
                colour = guess
                break
            tried.append(guess)
        if colour is None and (known := bits.bit("known", known, pattern)):
            colour = palette[palette_index(bits)]
        elif colour is None:
            colour = palette[count % 4095] = new_colour(bits, around, channels, most)
            count += 1
        for slot in slots:
            followers[slot] = colour, min(followers[slot][1] + 1, 3) if followers[slot][0] == colour else 0
        pixels[place], places[hashed(around)], held, above[x] = colour, place, colour == guesses[0], distance
    colours = np.array([pixels[(y + 2) * stride + 2 + x] for y, x in np.ndindex(height, width)]).reshape(height, width)
    return np.stack([colours >> 16 * c & 65535 for c in range(channels)])


def part(data, shape, depth):
    if data[0] == 0:
        return np.frombuffer(data[1:], f"<u{depth // 8}").reshape(shape)
    bits, values, history = Bits(data[2:]), [], 0
    for value in range(2**depth):
        used = bits.bit("used", history, memory=255) if data[0] > 4 else 1
        values += [value] * used
        history = (2 * history + used) % 256
    ranks = smooth(bits, shape, data[1], len(values) - 1) if data[0] % 4 == 1 else repeats(bits, shape, len(values) - 1)
    assert bits.value == bits.low and next(bits.words, None) is None
    return np.array(values)[ranks[[1, 0, 2]] if shape[0] == 3 else ranks]


def split(data):
    parts = []
    while data:
        count = next(k for k, byte in enumerate(data) if byte < 128) + 1
        length = sum((byte & 127) << 7 * k for k, byte in enumerate(data[:count]))
        parts, data = [*parts, data[count : count + length]], data[count + length :]
    return parts


def read(data, shape, depth):
    (channels, height, width), parts = shape, iter(split(data))
    strips = min(-(-height * width // 2**21), height)
    heights = np.diff([height * k // strips for k in range(strips + 1)]).tolist()
    groups = [min(8, channels - first) for first in range(0, channels, 8)]
    return np.concatenate(
        [np.concatenate([part(next(parts), (c, h, width), depth) for h in heights], 1) for c in groups]
    )


def wide(data, shape, depth):
    """One part, of 32 or 64 bits."""
    if data[0] == 4:
        file = io.BytesIO(data[1:])
        count = varint(file)
        values = wide(file.read(varint(file)), (1, 1, count), depth).ravel()
        return values[wide(file.read(), shape, 32).astype(int)]
    total = sum(part(own, shape, 16).astype(object) << 16 * k for k, own in enumerate(split(data[1:])))
    if data[0]:
        total -= int("8000" * (depth // 16), 16)
    total = total.cumsum(2) if data[0] in (1, 3) else total
    return ((total.cumsum(1) if data[0] in (2, 3) else total) % 2**depth).astype(np.uint64)


def varint(file):
    byte = file.read(1)[0]
    return byte if byte < 128 else byte - 128 + 128 * varint(file)
