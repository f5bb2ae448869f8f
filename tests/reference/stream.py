"""The container and the entropy codes, as docs/format.md gives them."""

import bisect
import heapq
import io
import itertools
import math
import zlib

import numpy as np


def parse(data):
    assert data[:4] == b"SMVQ" and zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little")
    file = io.BytesIO(data[4:-4])

    def varint():
        byte = file.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * varint()

    header = {"version": varint(), "method": varint(), "options": [varint() for _ in range(varint())]}
    header |= {"width": varint(), "height": varint(), "channels": varint(), "model": file.read(4)}
    header["chunks"] = [(file.read(1)[0], file.read(varint())) for _ in range(varint())]
    assert not file.read()
    return header


def log2(x):
    return math.floor(256 * math.log2(x))


def starts_of(weights):
    """Cumulative frequencies, from 0 to 32768."""
    sums = [0, *itertools.accumulate(map(int, weights))]
    return [k + total * (32768 - len(weights)) // sums[-1] for k, total in enumerate(sums)]


class Rans:
    def __init__(self, code):
        self.state, self.words = int.from_bytes(code[:5], "little"), np.frombuffer(code[5:], "<u2").tolist()[::-1]

    def symbol(self, starts):
        slot = self.state % 32768
        symbol = bisect.bisect_right(starts, slot) - 1
        self.state = int(starts[symbol + 1] - starts[symbol]) * (self.state >> 15) + slot - int(starts[symbol])
        if self.state < 2**24:
            self.state = self.state << 16 | self.words.pop()
        return symbol

    def raw(self, count):
        return self.symbol(range(0, 32769, 32768 >> count))

    def run(self, counts, length):
        starts = starts_of([[1] * counts.shape[1], *counts][self.raw(8)])
        return [self.symbol(starts) for _ in range(length)]

    def finished(self):
        return self.state == 2**24 and not self.words


def huffman(frequencies, floor=1):
    """Each canonical code word's symbol."""
    heap, lengths = [(max(f, floor), k, [k]) for k, f in enumerate(frequencies)], [0] * len(frequencies)
    heapq.heapify(heap)
    for node in range(len(heap), 2 * len(heap) - 1):
        a, b = heapq.heappop(heap), heapq.heappop(heap)
        for symbol in a[2] + b[2]:
            lengths[symbol] += 1
        heapq.heappush(heap, (a[0] + b[0], node, a[2] + b[2]))
    if max(lengths) > 15:
        return huffman(frequencies, 2 * floor)
    start, words = 0, {}
    for length, symbol in sorted(zip(lengths, range(len(lengths)), strict=True)):
        words[f"{start:015b}"[:length]], start = symbol, start + (32768 >> length)
    return words


class Prefix:
    def __init__(self, code, fixed):
        self.bits, self.fixed = io.StringIO("".join(f"{byte:08b}" for byte in code)), fixed

    def run(self, counts, length):
        if self.fixed:
            return [int(self.bits.read((counts.shape[1] - 1).bit_length()), 2) for _ in range(length)]
        words = huffman(np.diff(starts_of([[1] * counts.shape[1], *counts][int(self.bits.read(8), 2)])).tolist())
        symbols, word = [], ""
        while len(symbols) < length:
            word += self.bits.read(1)
            if word in words:
                symbols, word = [*symbols, words[word]], ""
        return symbols

    def finished(self):
        return len(self.bits.read()) < 8
