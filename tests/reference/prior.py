"""A decoder of the prior's range code, an index at a time, written from docs/format.md."""

import itertools

import numpy as np

PICTURE = [(0, -1, 0), (0, 0, -1), (0, -1, -1), (0, -1, 1), (0, -2, 0), (0, 0, -2)]
VIDEO = PICTURE[:4] + [(-1, i, j) for i in (0, -1, 1) for j in (0, -1, 1)] + [(-t, 0, 0) for t in range(2, 9)]


class RangeDecoder:
    def __init__(self, code):
        self.bytes = iter(code + bytes(6))
        self.value, self.range = int.from_bytes(bytes(itertools.islice(self.bytes, 7))), 2**56

    def read(self, logits, alphabet):
        spare, sizes = max((alphabet - 1).bit_length() - 8, 0), []
        for deficit in (logits.max() - logits).tolist():
            fraction = deficit % 256
            sizes.append(1 + (2**22 - fraction * (11008 - 11 * fraction) >> deficit // 256 + spare))
        unit, starts = self.range // sum(sizes), [0, *itertools.accumulate(sizes)]
        symbol = max(k for k in range(len(sizes)) if starts[k] <= self.value // unit)
        self.value, self.range = self.value - unit * starts[symbol], unit * sizes[symbol]
        while self.range < 2**48:
            self.value, self.range = 256 * self.value + next(self.bytes), 256 * self.range
        return symbol

    def finished(self):
        return self.value < 2**48 and not list(self.bytes)


def decode(code, tensors, shape, count, offsets, members, position_of):
    """The symbols of a grid (frames, rows, columns)."""
    t, decoder, grid = {key: array.astype(np.int64) for key, array in tensors.items()}, RangeDecoder(code), {}
    groups, around = -(-count // members), len(offsets)

    def layer(name, x, rows=slice(None)):
        return t[f"{name}.weight"][rows] @ x + t[f"{name}.bias"][rows] >> t[f"{name}.shift"][rows]

    def wave_of(at):
        return at[0], 2 * at[1] + at[2]

    for _, wave in itertools.groupby(sorted(np.ndindex(shape), key=wave_of), wave_of):
        pending = []
        for at in wave:
            seen = [grid.get(tuple(np.add(at, offset)), count) for offset in offsets]
            flags = [256 * (a == b) for a, b in itertools.combinations(seen, 2)]
            x = np.concatenate([*t["embedding"][[*seen, count + 1 + position_of(*at[1:])]], flags])
            heads = layer("heads", layer("second", layer("first", x).clip(0, 4095)).clip(0, 4095))
            logits = heads[:groups]
            for k, symbol in enumerate(seen):
                if symbol < count:
                    logits[symbol // members] += heads[groups + k]
            pending.append((at, seen, heads[groups + around :], decoder.read(logits, groups) * members))
        for at, seen, heads, first in pending:
            grid[at] = first
            if members > 1:
                logits = layer("members", heads[around:].clip(-4095, 4095), slice(first, first + members))
                for k, symbol in enumerate(seen):
                    if first <= symbol < first + len(logits):
                        logits[symbol - first] += heads[k]
                grid[at] += decoder.read(logits, members)
    assert decoder.finished()
    return np.array([grid[at] for at in np.ndindex(shape)]).reshape(shape)
