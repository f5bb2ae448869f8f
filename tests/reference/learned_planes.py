"""What `learned` does to whole planes, a sample at a time: the header, the maps, halving and doubling."""

import struct
from dataclasses import dataclass

import numpy as np

from reference.stream import Rans, parse

COLOUR = np.array([[37837, 37837, 37837], [46341, 0, -46341], [26755, -53510, 26755]])
TAPS = [1, -9, 35, 114, -17, 4]


def clip(x, limit):
    return np.clip(x, -limit, limit)


def rounded(x, shift):
    return (x + 2 ** (shift - 1)) >> shift


def _doubling(size):
    """(2 size, size)"""
    matrix = np.zeros((2 * size, size), np.int64)
    for k, t in np.ndindex(size, 6):
        matrix[2 * k, np.clip(k - 3 + t, 0, size - 1)] += TAPS[t]
        matrix[2 * k + 1, np.clip(k + 3 - t, 0, size - 1)] += TAPS[t]
    return matrix


def _halving(size):
    matrix = np.zeros((size // 2, size), np.int64)
    for k, t in np.ndindex(size // 2, 6):
        matrix[k, np.clip(2 * k - 5 + 2 * t, 0, size - 1)] += TAPS[t]
        matrix[k, np.clip(2 * k + 6 - 2 * t, 0, size - 1)] += TAPS[t]
    return matrix


def doubled(plane):
    return clip(rounded(_doubling(len(plane)) @ plane @ _doubling(plane.shape[1]).T, 14), 4095)


def halved(plane):
    return clip(rounded(_halving(len(plane)) @ plane @ _halving(plane.shape[1]).T, 16), 4095)


def _map_table_set():
    rows = []
    for w in (1, 2, 6, 20):
        for p in (1, 2, 3, 5):
            row = [2**30 // (1 + k // w) ** p for k in range(256)]
            rows += [[*row[:-1], sum(row) * s >> 4] for s in (0, 2, 16, 128, 4096)]
    return np.array(rows)


def read_map(chunk, shape):
    """A plane in the code of alpha."""
    count, rans, changes = int.from_bytes(chunk[:5], "little"), Rans(chunk[5:]), []
    lengths = rans.run(_map_table_set(), count) if count else []
    short = sum(length < 255 for length in lengths)
    errors = iter(rans.run(_map_table_set(), short) if short else [])
    for length in lengths:
        changes += [0] * length
        if length < 255:
            error = next(errors)
            changes.append((error + 1) // 2 if error % 2 else -error // 2 - 1)
    changes, cells = iter(changes), np.zeros(shape, int)
    for y, x in np.ndindex(shape):
        left, up, corner = cells[y, x - 1], cells[y - 1, x], cells[y - 1, x - 1]
        guess = sorted([left, up, left + up - corner])[1] if x and y else left if x else up if y else 255
        cells[y, x] = (guess + next(changes, 0)) % 256
    return cells


@dataclass
class Header:
    channels: int
    size: tuple
    planes: int
    step: int
    ratios: tuple  # in 1/256
    codes: list
    fast: bool = False
    downscales: tuple = (0, 0)
    weighting_strengths: tuple = (0, 0)
    flips: int = 0
    lanes: int = 1
    aq_map: np.ndarray = None
    colours: np.ndarray = None
    cells: np.ndarray = None

    def grid(self, side):
        return -(-self.size[0] // side), -(-self.size[1] // side)

    def plane_step(self, plane):
        return int(np.clip(self.step * self.ratios[plane - 1] >> 8, 32, 16383)) if plane else self.step

    def block_step(self, plane, downscale, i, j):
        number = 12 if self.aq_map is None else int(self.aq_map[(i << downscale) // 4, (j << downscale) // 4])
        return int(
            np.clip(self.plane_step(plane) * (256, 323, 406)[number % 3] << number // 3 >> 12 + downscale, 32, 16383)
        )

    def flat_sample(self, plane, i, j):
        if self.cells is None:
            return None
        side = 8 << self.downscales[plane > 0]
        y, x = (slice(side * k // 16, -(-side * (k + 1) // 16)) for k in (i, j))
        numbers = set(self.cells[y, x].ravel())
        if len(numbers) > 1 or 0 in numbers:
            return None
        return rounded(COLOUR[plane] @ (np.resize(self.colours[numbers.pop() - 1], 3).astype(int) - 128), 12)

    def flipped(self, pixels):
        return pixels[:, :: -1 if self.flips & 2 else 1, :: -1 if self.flips & 1 else 1]


def read_header(stream, tensors):
    fields = parse(stream)
    first, *rest = (data for tag, data in fields["chunks"] if tag == 1)
    channels, size = fields["channels"], (fields["height"], fields["width"])
    if fields["version"] == 1:
        ratios = (int(tensors["chroma_step"][0]),) * 2
        return Header(channels, size, channels, int.from_bytes(first[:2], "little"), ratios, [first[2:]])
    switches, weighting_strengths, lanes, step, blue, red = struct.unpack("<BBBHBB", first)
    header = Header(
        channels, size, 1 if switches & 1 else 3, step, (4 * blue, 4 * red), rest, len(fields["options"]) > 3
    )
    header.downscales, header.weighting_strengths = (
        (switches >> 5 & 1, switches >> 6),
        (weighting_strengths % 8, weighting_strengths // 8),
    )
    header.flips, header.lanes = switches >> 3 & 3, lanes
    if switches & 2:
        header.aq_map = read_map(rest.pop(0), header.grid(32))
    if switches & 4:
        header.colours = np.frombuffer(rest.pop(0), np.uint8).reshape(-1, header.planes)
        chunk = rest.pop(0)
        header.cells = read_map(chunk, header.grid(16)) if chunk else np.ones(header.grid(16), int)
    return header
