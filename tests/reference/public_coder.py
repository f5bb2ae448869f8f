"""The streams of `entropy.Encoder` and the order of `wavefronts`, a symbol at a time, written from docs/format.md.

A distribution is a function from a symbol to its intervals. An interval is a start, a frequency and a total.
"""

import functools
import itertools
import math
import struct
import zlib

from reference.exact_functions import LOG2_E, clamp, exp, phi

TOTAL = 2**30


def range_code(intervals):
    low = shifts = 0
    width = 2**56
    for start, frequency, total in intervals:
        unit = width // total
        low += unit * start
        width = unit * frequency
        while width < 2**48:
            low <<= 8
            width <<= 8
            shifts += 1
    return (-(-low // 2**48)).to_bytes(shifts + 1, "big")


def stream(pairs, checksum=True):
    """Of a list of symbols, each with its distribution."""
    code = range_code(interval for symbol, distribution in pairs for interval in distribution(symbol))
    crc = zlib.crc32(b"".join(struct.pack("<i", symbol) for symbol, _ in pairs))
    return code + struct.pack("<I", crc) if checksum else code


def categorical(logits):
    greatest = max(logits)
    weights = []
    for x in logits:
        d = math.floor(min((greatest - x) * (256 * LOG2_E) + 1 / 2, 31 * 256))
        f = d % 256
        weights.append((2**22 - f * (11008 - 11 * f)) * 256 >> d // 256)
    s = next(s for s in itertools.count() if sum(weights) >> s <= 2**30)
    frequencies = [(weight >> s) + 1 for weight in weights]
    return lambda symbol: [(sum(frequencies[:symbol]), frequencies[symbol], sum(frequencies))]


@functools.cache
def table(function, span):
    return [round(TOTAL * function((c - 1024) * span / 1024)) for c in range(2049)]


def after_the_escape(is_above, distance):
    n = distance.bit_length() - 1
    intervals = [(bit, 1, 2) for bit in [is_above, *[1] * n, 0]]
    for shift in range(0, n, 16):
        total = 2 ** min(n - shift, 16)
        intervals.append(((distance >> shift) % total, 1, total))
    return intervals


def continuous(function, span, reach, scale, mean=0.0):
    t = table(function, span)
    scale = max(scale, 2.0**-20)
    centre = round(clamp(mean, -(2**31), 2**31 - 1))
    radius = math.floor(min(scale * reach, 2**24 - 1)) + 1
    first, last = centre - radius, centre + radius
    count = 2 * radius + 1
    floor = max((2**k for k in range(14) if 2**k * count < 2**21), default=1)
    mass = TOTAL - floor * count - 2**13

    def start(k):
        p = clamp(math.floor((k - 1 / 2 - mean) * (2**34 / span / scale) + 2**34), 0, 2**35 - 1)
        c = p >> 24
        share = t[c] + ((t[c + 1] - t[c]) * (p % 2**24) >> 24)
        return (share * mass >> 30) + floor * (k - first)

    def intervals(k):
        if first <= k <= last:
            return [(start(k), start(k + 1) - start(k), TOTAL)]
        escape = start(last + 1), TOTAL - start(last + 1), TOTAL
        return [escape, *after_the_escape(int(k > last), min(abs(k - first), abs(k - last)))]

    return intervals


def laplace_function(x):
    q = exp(-abs(x)) / 2
    return q if x < 0 else 1 - q


gaussian = functools.partial(continuous, phi, 8, 5)
laplace = functools.partial(continuous, laplace_function, 16, 12)


def wavefronts(height, width, mask):
    """Each wave's positions. The mask is a list of rows."""
    places = [(i, j) for i, line in enumerate(mask) for j, flag in enumerate(line) if flag]
    positions = list(itertools.product(range(height), range(width)))

    @functools.cache
    def wave_of(position):
        row, column = position
        read = [(row + i - len(mask) // 2, column + j - len(mask[0]) // 2) for i, j in places]
        return max((wave_of(other) + 1 for other in read if other in positions), default=0)

    return [list(wave) for _, wave in itertools.groupby(sorted(positions, key=wave_of), wave_of)]
