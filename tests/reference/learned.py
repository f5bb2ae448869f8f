"""`learned`, a block at a time: the decoder of docs/format.md, and the encoder of docs/learned.md."""

import functools
import itertools
import math

import numpy as np

from reference.learned_planes import COLOUR, clip, doubled, halved, read_header, rounded
from reference.stream import Rans, log2, starts_of

NEXT = [(0, 2), (7, 5), (1, 3), (6, 4), (2, 0), (5, 7), (3, 1), (4, 6)]
AROUND = [(-1, 0), (0, -1), (-1, 1), (-1, -1)]
TOKENS = [(t, 0) if t < 16 else ((4 + t % 4) << (t // 4 - 2), t // 4 - 2) for t in range(44)]  # first level, raw bits


def weights_of(logits):
    return [math.floor(2 ** (15 - min(max(logits) - logit, 512) / 32)) for logit in logits]


class Picture:
    """Planes as dictionaries of blocks. A subclass says where each block's symbols come from."""

    def __init__(self, tensors, stream):
        self.header = read_header(stream, tensors)
        self.t = {name: array.astype(np.int64) for name, array in tensors.items()}
        if self.header.fast:
            self.t |= {name.removeprefix("fast."): array for name, array in self.t.items() if name.startswith("fast.")}
            self.t = {name: array for name, array in self.t.items() if "." not in name or f"fast.{name}" in tensors}
        self.refined, self.residuals = self.t["format"][0] > 1, {}
        self.blocks, self.entries = [{} for _ in range(3)], [{} for _ in range(3)]

    def layer(self, name, x):
        return (x @ self.t[f"{name}.weight"].T + self.t[f"{name}.bias"]) >> self.t[f"{name}.shift"]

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
        x[183:185] = 128 * self.header.downscales[plane > 0], 128 * self.weighting
        for reference in range(plane):
            other, reference_mean = self.context(reference, i, j)
            a, b, damping = own[:48], other[:48], 48 * ((step // 8) ** 2 + 1)
            alpha, detail = (
                clip(256 * (a @ b) // (b @ b + damping), 512),
                self.blocks[reference][i, j].ravel() - reference_mean,
            )
            x[192 + 64 * reference : 256 + 64 * reference] = (alpha * detail >> 8) * (2**22 // scale) >> 13
            x[179 + 2 * reference] = 2 * alpha * (a @ b) // (a @ a + damping)
            x[180 + 2 * reference] = log2(abs(detail).sum() // 64 + step // 16 + 1) - log2(step)
        x = clip(x, 8191)
        told = [self.entries[plane].get((i + a, j + b), (16, 0)) for a, b in AROUND]
        told += [
            self.entries[reference][i, j] if reference < plane else (16, 0) for reference in range(2 if plane else 0)
        ]
        hidden = self.layer(f"{self.name}.hidden.0", x)
        for rows, (gain, basis) in zip(self.t[f"{self.name}.embedding"], told, strict=True):
            hidden = hidden + rows[gain] + rows[18 + basis if 0 < gain < 16 else 17]
        for k in range(1, self.depth(self.name)):
            hidden = self.layer(f"{self.name}.hidden.{k}", np.clip(hidden, 0, 8191))
        y = self.layer(f"{self.name}.output", np.concatenate([x, np.clip(hidden, 0, 8191)]))
        end = 64 + 16 + len(self.table("bases"))
        prediction, logits = clip(mean + rounded(y[:64] * scale, 9), 4095), clip(y[64:end] >> 4, 2047)
        if (sample := self.header.flat_sample(plane, i, j)) is not None:
            prediction[:], logits[:16] = sample, [2047] + [-2047] * 15
        if self.refined:
            self.take_hints(plane, i, j, prediction, clip(y[end:], 8191), scale)
        return prediction, logits

    def in_coefficient_units(self, samples):
        return rounded(samples * (2**22 // self.step), 16)

    def take_hints(self, plane, i, j, prediction, features, scale):
        up, left, right = (self.blocks[plane].get((i + a, j + b), np.zeros(64, int)) for a, b in AROUND[:3])
        likely = [block.ravel() for block in (up, left, self.blocks[plane - 1][i, j] if plane else right, prediction)]
        self.likely = clip(np.array([self.in_coefficient_units(b - rounded(b.sum(), 6)) for b in likely]), 8191)
        self.spread_features, rest = np.split(features, [self.table("spreads").shape[2]])
        self.mean_features = clip(self.in_coefficient_units(rounded(rest * scale, 9)), 8191)

    def buckets(self, basis, gain):
        if not self.refined:
            return self.table("buckets")[basis, gain]
        magnitudes = self.table("likeness") @ abs(rounded(self.likely @ self.table("bases")[basis].T, 13))
        doublings = np.array([log2(min(16 + (m >> 6), 65535)) - log2(16) for m in magnitudes])
        place = self.table("table")[basis, gain] + self.weighting * self.table("tilt")[basis]
        place += rounded(self.table("spreads")[basis] @ self.spread_features, 6)
        return np.clip(rounded(place + (self.table("slope")[gain] * doublings >> 8), 8), 0, 47)

    def residual(self, gain, basis, values):
        vectors = self.table("bases")[basis]
        if self.refined and gain:
            values = values + rounded(self.table("means")[basis] @ self.mean_features, 7)
            vectors = clip(rounded(vectors @ self.t["unweightings"][self.weighting], 14), 16383)
        return rounded(values @ vectors * self.step, 19)

    def table(self, name):
        return self.t[f"{self.name}.{name}"]

    def point(self, table, level):
        return 64 * level - 32 * (table % 2) + int(self.table("centroids")[table, min(level, 3) - 1]) if level else 0

    def reference(self, i, j, side):
        """Luma at chroma's size, and its entry."""
        last = max(self.luma_entries)
        places = [(min(side * i + a, last[0]), min(side * j + b, last[1])) for a, b in np.ndindex(side, side)]
        square = np.block([[self.luma[places[side * a + b]] for b in range(side)] for a in range(side)])
        totals = square.reshape(8, side, 8, side).sum((1, 3))
        return (totals + side**2 // 2) // side**2, max((self.luma_entries[at] for at in places), key=lambda e: e[0])

    def run(self):
        header = self.header
        self.luma, self.luma_entries = self.blocks[0], self.entries[0]
        for plane in range(header.planes):
            self.name, self.weighting = "chroma" if plane else "luma", header.weighting_strengths[plane > 0]
            downscale = header.downscales[plane > 0]
            order = sorted(np.ndindex(header.grid(8 << downscale)), key=lambda at: (2 * at[0] + at[1], at))
            if plane == 1:
                references = {at: self.reference(*at, 1 << downscale - header.downscales[0]) for at in order}
                self.blocks[0], self.entries[0] = ({at: references[at][k] for at in order} for k in (0, 1))
            for i, j in order:
                self.step = header.block_step(plane, downscale, i, j)
                prediction, logits = self.predict(plane, i, j)
                gain, basis, values = self.symbols(plane, i, j, prediction, logits)
                block = clip(prediction + self.residual(gain, basis, np.array(values)), 4095)
                self.blocks[plane][i, j], self.entries[plane][i, j] = block.reshape(8, 8), (gain, basis)
                if plane == 0:
                    self.residuals[i, j] = (block - prediction).reshape(8, 8)
        self.blocks[0], self.entries[0] = self.luma, self.luma_entries
        return self.finish()

    def whole(self, blocks, downscale):
        (rows, columns), full = self.header.grid(8 << downscale), self.header.grid(8)
        plane = np.block([[blocks[i, j] for j in range(columns)] for i in range(rows)])
        for _ in range(downscale):
            plane = doubled(plane)
        return plane[: 8 * full[0], : 8 * full[1]]

    def convolve(self, name, x):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, ((1, 1), (1, 1), (0, 0))), (3, 3), (0, 1))
        return self.layer(name, windows.transpose(0, 1, 3, 4, 2).reshape(*x.shape[:2], -1))

    def filter_inputs(self, planes, steps):
        header, (rows, columns) = self.header, steps.shape
        residual = self.whole(self.residuals, header.downscales[0]).reshape(4 * rows, 2, 4 * columns, 2)
        cells = planes.reshape(len(planes), 4 * rows, 2, 4 * columns, 2)
        sums, x = (
            np.pad(cells.sum((2, 4)), ((0, 0), (1, 1), (1, 1)), "edge"),
            np.zeros((4 * rows, 4 * columns, 32), int),
        )
        for v, u in np.ndindex(x.shape[:2]):
            step = steps[v // 4, u // 4]
            for p in range(len(planes)):
                detail = 36 * cells[p, v, :, u].ravel() - sums[p, v : v + 3, u : u + 3].sum()
                gain = self.entries[p][v // 4 >> header.downscales[p > 0], u // 4 >> header.downscales[p > 0]][0]
                x[v, u, 4 * p : 4 * p + 4] = clip(rounded(detail * (2**26 // (36 * step)), 16), 8191)
                x[v, u, 12 + p], x[v, u, 15 + p] = 64 * gain, 512 * (gain > 0)
            x[v, u, 18] = log2(step) - log2(640)
            x[v, u, 19:24] = [512 * on for on in (u % 4 == 0, u % 4 == 3, v % 4 == 0, v % 4 == 3, 1)]
            x[v, u, 24:28] = clip(rounded(36 * residual[v, :, u].ravel() * (2**26 // (36 * step)), 16), 8191)
        x[..., 28], x[..., 30] = 128 * header.downscales[0], 128 * header.weighting_strengths[0]
        if len(planes) > 1:
            x[..., 29], x[..., 31] = 128 * header.downscales[1], log2(header.plane_step(1)) - log2(header.step)
        return x if self.refined else x[..., :24]

    def filtered(self, planes):
        header, count = self.header, self.header.planes
        steps = np.array([header.block_step(0, 0, *at) for at in np.ndindex(header.grid(8))]).reshape(header.grid(8))
        x, step = self.filter_inputs(planes, steps), steps.repeat(8, 0).repeat(8, 1)
        x = clip(self.convolve("filter.hidden.0", x), 512)
        for k in range(1, self.depth("filter")):
            x = np.minimum(x + np.maximum(self.convolve(f"filter.hidden.{k}", x), 0), 8191)
        change = self.convolve("filter.output", x)[..., : 4 * count].reshape(*x.shape[:2], count, 2, 2)
        return clip(planes + ((change.transpose(2, 0, 3, 1, 4).reshape(planes.shape) * step + 2048) >> 12), 4095)

    def finish(self):
        header, count = self.header, self.header.planes
        planes = self.filtered(np.array([self.whole(self.blocks[p], header.downscales[p > 0]) for p in range(count)]))
        pixels = 128 + ((np.einsum("pc,phw->chw", COLOUR[:count, :count], planes) + 2**19) >> 20)
        pixels = np.clip(pixels, 0, 255).astype(np.uint8)[:, : header.size[0], : header.size[1]]
        for i, j in [] if header.cells is None else np.argwhere(header.cells):
            pixels[:, 16 * i : 16 * i + 16, 16 * j : 16 * j + 16] = header.colours[
                header.cells[i, j] - 1, :, None, None
            ]
        return np.broadcast_to(header.flipped(pixels), (header.channels, *header.size)).copy()


class Decoder(Picture):
    def __init__(self, tensors, stream):
        super().__init__(tensors, stream)
        self.lanes = [Rans(code) for code in self.header.codes]

    def finished(self):
        return all(lane.finished() for lane in self.lanes)

    def symbols(self, plane, i, j, prediction, logits):
        count = self.header.lanes
        rans = self.lanes[plane * count + i % count if count > 1 else 0]
        gain = rans.symbol(starts_of(weights_of(logits[:16])))
        if gain == 0:
            return 0, 0, [0] * 64
        basis = rans.symbol(starts_of(weights_of(logits[16:] + self.table("basis_bias")[gain])))
        state, values = 0, []
        for bucket in self.buckets(basis, gain):
            table = 2 * bucket + state % 2
            level, raw_bits = TOKENS[rans.symbol([0, *self.table("frequencies")[table].cumsum()])]
            raw = rans.raw(raw_bits + 1) if level else 0
            level += raw // 2
            values.append(self.point(table, level) * (-1) ** raw)
            state = NEXT[state][level % 2]
        return gain, basis, values


class Encoder(Picture):
    """Makes the encoder's choices for each block, and so its picture. It reads only the header of `stream`."""

    def __init__(self, tensors, pixels, stream, effort):
        super().__init__(tensors, stream)
        self.source = []
        for plane in range(self.header.planes):
            downscale = self.header.downscales[plane > 0]
            padding = [(0, 0), *((0, -side % (8 << downscale)) for side in pixels.shape[1:])]
            padded = np.pad(self.header.flipped(pixels), padding, "edge").astype(np.int64) - 128
            samples = rounded(
                np.einsum("c,chw->hw", COLOUR[plane], np.broadcast_to(padded, (3, *padded.shape[1:]))), 12
            )
            for _ in range(downscale):
                samples = halved(samples)
            self.source.append(samples)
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
        block = self.source[plane][8 * i : 8 * i + 8, 8 * j : 8 * j + 8].ravel()
        residual = self.in_coefficient_units(block - prediction)
        if self.weighting:
            residual = clip(rounded(self.t["weightings"][self.weighting] @ residual, 12), 16383)
        energy, gain_rates, buckets = residual @ residual, self.rates(logits[:16]), self.table("buckets")
        best = energy + gain_rates[0], (0, 0, [0] * 64)
        if best[0] <= min(gain_rates[1:]) + 3 * self.table("rate_weight")[0]:
            return best[1]
        centre = min(max(1 + sum(energy > 1280 << k for k in range(1, 15)), 2), 14)
        rate = {
            g: gain_rates[g] + self.rates(logits[16:] + self.table("basis_bias")[g])
            for g in range(centre - 1, centre + 2)
        }
        means = self.table("means") @ self.mean_features if self.refined else 0
        coefficients = rounded(self.table("bases") @ residual - 64 * means, 13)[: self.effort[0]]

        def guess(entry):
            return self.estimate(coefficients[entry[1]], buckets[entry[1], entry[0]]) + rate[entry[0]][entry[1]]

        kept = sorted(((centre, basis) for basis in range(len(coefficients))), key=guess)[: self.effort[1]]
        for gain, basis in sorted(((g, basis) for _, basis in kept for g in rate), key=guess)[: self.effort[2]]:
            cost, values = self.trellis(coefficients[basis], self.buckets(basis, gain))
            if cost + rate[gain][basis] < best[0]:
                best = cost + rate[gain][basis], (gain, basis, values)
        return best[1]
