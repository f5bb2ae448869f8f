"""`learned`, a block at a time: the decoder of docs/format.md, and the encoder of docs/learned.md."""

import functools
import itertools
import math

import numpy as np

from reference.stream import Rans, log2, parse, starts_of

COLOUR = np.array([[37837, 37837, 37837], [46341, 0, -46341], [26755, -53510, 26755]])
NEXT = [(0, 2), (7, 5), (1, 3), (6, 4), (2, 0), (5, 7), (3, 1), (4, 6)]
AROUND = [(-1, 0), (0, -1), (-1, 1), (-1, -1)]
TOKENS = [(t, 0) if t < 16 else ((4 + t % 4) << (t // 4 - 2), t // 4 - 2) for t in range(44)]  # first level, raw bits


def clip(x, limit):
    return np.clip(x, -limit, limit)


def weights_of(logits):
    return [math.floor(2 ** (15 - min(max(logits) - logit, 512) / 32)) for logit in logits]


class Picture:
    """Planes as dictionaries of blocks. A subclass says where each block's symbols come from."""

    def __init__(self, tensors, shape, step):
        self.t = {name: array.astype(np.int64) for name, array in tensors.items()}
        self.shape, self.luma_step = shape, step
        self.grid = -(-shape[1] // 8), -(-shape[2] // 8)
        self.blocks, self.entries = [{} for _ in range(3)], [{} for _ in range(3)]

    def layer(self, name, x):
        return (x @ self.t[f"{name}.weight"].T + self.t[f"{name}.bias"]) >> self.t[f"{name}.shift"][0]

    def depth(self, name):
        return next(k for k in itertools.count() if f"{name}.hidden.{k}.weight" not in self.t)

    def context(self, plane, i, j):
        up, left, right, corner = (self.blocks[plane].get((i + a, j + b)) for a, b in AROUND)
        border = [*([] if up is None else up[7]), *([] if left is None else left[:, 7])]
        mean = (2 * sum(border) + len(border)) // (2 * len(border)) if border else 0
        up, left, right, corner = (np.zeros((8, 8), int) if b is None else b - mean for b in (up, left, right, corner))
        lines = [line for d in range(7, -1, -1) for line in (up[d], left[:, d])]
        return np.concatenate([*lines, right[4:].ravel(), corner[4:, 4:].ravel()]), mean

    def predict(self, plane, i, j):
        step, (own, mean) = self.step, self.context(plane, i, j)
        scale = abs(own).sum() // 176 + step // 16 + 1
        x = np.zeros(320 if plane else 192, int)
        x[:176] = own * (2**22 // scale) >> 13
        x[176:179] = log2(scale) - log2(step), log2(step) - log2(640), mean >> 3
        for guide in range(plane):
            other, guide_mean = self.context(guide, i, j)
            a, b, damping = own[:48], other[:48], 48 * ((step // 8) ** 2 + 1)
            slope, detail = clip(256 * (a @ b) // (b @ b + damping), 512), self.blocks[guide][i, j].ravel() - guide_mean
            x[192 + 64 * guide : 256 + 64 * guide] = (slope * detail >> 8) * (2**22 // scale) >> 13
            x[179 + 2 * guide] = 2 * slope * (a @ b) // (a @ a + damping)
            x[180 + 2 * guide] = log2(abs(detail).sum() // 64 + step // 16 + 1) - log2(step)
        x = clip(x, 8191)
        told = [self.entries[plane].get((i + a, j + b), (16, 0)) for a, b in AROUND]
        told += [self.entries[guide][i, j] if guide < plane else (16, 0) for guide in range(2 if plane else 0)]
        hidden = self.layer(f"{self.name}.hidden.0", x)
        for rows, (gain, basis) in zip(self.t[f"{self.name}.embedding"], told, strict=True):
            hidden = hidden + rows[gain] + rows[18 + basis if 0 < gain < 16 else 17]
        for k in range(1, self.depth(self.name)):
            hidden = self.layer(f"{self.name}.hidden.{k}", np.clip(hidden, 0, 8191))
        y = self.layer(f"{self.name}.output", np.concatenate([x, np.clip(hidden, 0, 8191)]))
        return clip(mean + ((y[:64] * scale + 256) >> 9), 4095), clip(y[64:] >> 4, 2047)

    def table(self, name):
        return self.t[f"{self.name}.{name}"]

    def point(self, table, level):
        return 64 * level - 32 * (table % 2) + int(self.table("centroids")[table, min(level, 3) - 1]) if level else 0

    def run(self):
        order = sorted(np.ndindex(self.grid), key=lambda at: (2 * at[0] + at[1], at))
        for plane in range(self.shape[0]):
            self.name = "chroma" if plane else "luma"
            self.step = (
                int(np.clip(self.luma_step * self.t["chroma_step"][0] >> 8, 32, 16383)) if plane else self.luma_step
            )
            for i, j in order:
                prediction, logits = self.predict(plane, i, j)
                gain, basis, values = self.symbols(plane, i, j, prediction, logits)
                residual = (np.array(values) @ self.table("bases")[basis] * self.step + 2**18) >> 19
                self.blocks[plane][i, j] = clip(prediction + residual, 4095).reshape(8, 8)
                self.entries[plane][i, j] = gain, basis
        return self.finish()

    def convolve(self, name, x):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, ((1, 1), (1, 1), (0, 0))), (3, 3), (0, 1))
        return self.layer(name, windows.transpose(0, 1, 3, 4, 2).reshape(*x.shape[:2], -1))

    def finish(self):
        (rows, columns), step, count = self.grid, self.luma_step, self.shape[0]
        planes = np.array(
            [np.block([[own[i, j] for j in range(columns)] for i in range(rows)]) for own in self.blocks[:count]]
        )
        cells = planes.reshape(count, 4 * rows, 2, 4 * columns, 2)
        sums, x = (
            np.pad(cells.sum((2, 4)), ((0, 0), (1, 1), (1, 1)), "edge"),
            np.zeros((4 * rows, 4 * columns, 24), int),
        )
        for v, u in np.ndindex(x.shape[:2]):
            for p in range(count):
                detail, gain = (
                    36 * cells[p, v, :, u].ravel() - sums[p, v : v + 3, u : u + 3].sum(),
                    self.entries[p][v // 4, u // 4][0],
                )
                x[v, u, 4 * p : 4 * p + 4] = clip((detail * (2**26 // (36 * step)) + 2**15) >> 16, 8191)
                x[v, u, 12 + p], x[v, u, 15 + p] = 64 * gain, 512 * (gain > 0)
            x[v, u, 18:] = (
                log2(step) - log2(640),
                *(512 * on for on in (u % 4 == 0, u % 4 == 3, v % 4 == 0, v % 4 == 3, 1)),
            )
        x = clip(self.convolve("filter.hidden.0", x), 512)
        for k in range(1, self.depth("filter")):
            x = np.minimum(x + np.maximum(self.convolve(f"filter.hidden.{k}", x), 0), 8191)
        change = self.convolve("filter.output", x)[..., : 4 * count].reshape(*x.shape[:2], count, 2, 2)
        planes = clip(planes + ((change.transpose(2, 0, 3, 1, 4).reshape(planes.shape) * step + 2048) >> 12), 4095)
        pixels = 128 + ((np.einsum("pc,phw->chw", COLOUR[:count, :count], planes) + 2**19) >> 20)
        return np.clip(pixels, 0, 255).astype(np.uint8)[:, : self.shape[1], : self.shape[2]]


class Decoder(Picture):
    def __init__(self, tensors, stream):
        header = parse(stream)
        [(_, code)] = header["chunks"]
        super().__init__(
            tensors, [header[key] for key in ("channels", "height", "width")], int.from_bytes(code[:2], "little")
        )
        self.rans = Rans(code[2:])

    def symbols(self, plane, i, j, prediction, logits):
        gain = self.rans.symbol(starts_of(weights_of(logits[:16])))
        if gain == 0:
            return 0, 0, [0] * 64
        basis = self.rans.symbol(starts_of(weights_of(logits[16:] + self.table("basis_bias")[gain])))
        state, values = 0, []
        for bucket in self.table("buckets")[basis, gain]:
            table = 2 * bucket + state % 2
            level, raw_bits = TOKENS[self.rans.symbol([0, *self.table("frequencies")[table].cumsum()])]
            raw = self.rans.raw(raw_bits + 1) if level else 0
            level += raw // 2
            values.append(self.point(table, level) * (-1) ** raw)
            state = NEXT[state][level % 2]
        return gain, basis, values


class Encoder(Picture):
    """Makes the encoder's choices, and so its picture."""

    def __init__(self, tensors, pixels, step, effort):
        super().__init__(tensors, pixels.shape, step)
        padded = np.pad(pixels, [(0, 0), *((0, -side % 8) for side in pixels.shape[1:])], "edge").astype(np.int64) - 128
        self.source = (np.einsum("pc,chw->phw", COLOUR, np.broadcast_to(padded, (3, *padded.shape[1:]))) + 2048) >> 12
        self.effort = {1: (16, 1, 1), 2: (48, 3, 2), 3: (128, 6, 4), 4: (128, 12, 10), 5: (128, 32, 32)}[effort]
        self.options = functools.cache(self.options)

    def rates(self, logits):
        norm = log2(sum(weights_of(logits)) >> 6) - 9 * 256
        return (8 * (max(logits) - logits) + norm) * self.table("rate_weight")[0] >> 8

    def options(self, name, table, magnitude):
        """(cost, level) for the two levels around a magnitude."""
        found, lower = [], (magnitude + 32 * (table % 2)) // 64
        for level in (lower, lower + 1):
            token = max(t for t, (first, _) in enumerate(TOKENS) if first <= level)
            length = 256 * (15 + TOKENS[token][1] + (level > 0)) - log2(self.table("frequencies")[table, token])
            found.append(
                ((magnitude - self.point(table, level)) ** 2 + (length * int(self.table("rate_weight")[0]) >> 8), level)
            )
        return found

    def estimate(self, coefficients, buckets):
        total = 0
        for a, bucket in zip(abs(coefficients).tolist(), buckets.tolist(), strict=True):
            middle = a // 4 * 4 + 2 if a < 512 else min(a // 32, 399) * 32 + 16
            even, odd = (min(self.options(self.name, 2 * bucket + q, middle))[0] for q in (0, 1))
            share = self.table("odd_share")[bucket]
            total += min((even * (256 - share) + odd * share) >> 8, 32767)
        return total

    def trellis(self, coefficients, buckets):
        paths = {0: (0, [])}
        for c, bucket in zip(coefficients.tolist(), buckets.tolist(), strict=True):
            reached = {}
            for state, (so_far, values) in sorted(paths.items()):
                table = 2 * bucket + state % 2
                for cost, level in self.options(self.name, table, min(abs(c), 64 * 2040)):
                    after = NEXT[state][level % 2]
                    if after not in reached or so_far + cost < reached[after][0]:
                        reached[after] = so_far + cost, [*values, self.point(table, level) * (-1 if c < 0 else 1)]
            paths = reached
        return min((paths[state] for state in sorted(paths)), key=lambda path: path[0])

    def symbols(self, plane, i, j, prediction, logits):
        block = self.source[plane, 8 * i : 8 * i + 8, 8 * j : 8 * j + 8].ravel()
        residual = ((block - prediction) * (2**22 // self.step) + 2**15) >> 16
        energy, gain_rates, buckets = residual @ residual, self.rates(logits[:16]), self.table("buckets")
        best = energy + gain_rates[0], (0, 0, [0] * 64)
        if best[0] <= min(gain_rates[1:]) + 3 * self.table("rate_weight")[0]:
            return best[1]
        centre = min(max(1 + sum(energy > 1280 << k for k in range(1, 15)), 2), 14)
        rate = {
            g: gain_rates[g] + self.rates(logits[16:] + self.table("basis_bias")[g])
            for g in range(centre - 1, centre + 2)
        }
        coefficients = (self.table("bases")[: self.effort[0]] @ residual + 4096) >> 13

        def guess(entry):
            return self.estimate(coefficients[entry[1]], buckets[entry[1], entry[0]]) + rate[entry[0]][entry[1]]

        kept = sorted(((centre, basis) for basis in range(len(coefficients))), key=guess)[: self.effort[1]]
        for gain, basis in sorted(((g, basis) for _, basis in kept for g in rate), key=guess)[: self.effort[2]]:
            cost, values = self.trellis(coefficients[basis], buckets[basis, gain])
            if cost + rate[gain][basis] < best[0]:
                best = cost + rate[gain][basis], (gain, basis, values)
        return best[1]
