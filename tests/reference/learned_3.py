"""`learned` in version 3, a block at a time: the decoder of docs/format.md."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from reference import learned, stream
from reference.learned_planes import clip, doubled, read_header, rounded

RAW_BITS = [0] * 6 + [1, 1, 2, 3, 4, 5, 6, 7, 8, 11]
CHANGES = [None, 0, *(sign * size for size in (8, 18, 32, 52, 82, 128, 200) for sign in (1, -1))]
NEAREST = [(0, -1), (0, 1), (-1, 0), (1, 0)]
NEIGHBOURS = [*NEAREST, *((2 * a, 2 * b) for a, b in NEAREST), (-1, -1), (1, 1), (-1, 1), (1, -1)]


class Unit(NamedTuple):
    tags: tuple = (0, 0)
    gain: int = 0
    size: int = 0
    slopes: tuple = (0, 0)


def log2(x):
    dropped = max(int(x).bit_length() - 9, 0)
    return stream.log2(x >> dropped) + 256 * dropped


def starts_of(logits):
    d = np.minimum(logits.max() - logits, 511)
    sums = np.cumsum(65536 - d % 32 * (1375 - 11 * (d % 32)) >> d // 32 + 2)
    return [0, *(np.arange(1, 16) + (sums[:-1] * ((32752 << 16) // sums[-1]) >> 16)), 32768]


def idct(spectrum, side):
    u, x = np.ogrid[: len(spectrum), :side]
    d = np.rint(2048 * np.where(u, 2**0.5, 1) * np.cos((2 * x + 1) * u * np.pi / (2 * side))).astype(np.int64)
    return clip(rounded(d.T @ clip(rounded(spectrum @ d, 12), 32000), 12), 32000)


def extended(array, shape):
    return np.pad(array, [(0, max(want - have, 0)) for want, have in zip(shape, array.shape, strict=True)], "edge")[
        : shape[0], : shape[1]
    ]


class Decoder(learned.Picture):
    """It takes the convolutional filter and the last steps from version 2."""

    def __init__(self, tensors, data):
        self.header, self.t = read_header(data, tensors), {k: array.astype(np.int64) for k, array in tensors.items()}
        self.lanes, self.refined = [stream.Rans(code) for code in self.header.codes], True
        self.samples, self.units, self.blocks, self.entries = [], [], [], []
        self.sizes_used = collections.Counter()

    def finished(self):
        return all(lane.finished() for lane in self.lanes)

    def unit(self, plane, i, j):
        return self.units[plane].get((i, j), Unit())

    def context(self, plane, top, left, size, sees):
        samples, side, (height, width) = self.samples[plane], 8 << size, self.extent
        filler = samples[top - 1, left] if top else samples[top, left - 1] if left else 0
        across = np.clip(left - 2 + np.arange(2 * side), 0, min(left + side * (1 + sees), width) - 1)
        down = np.minimum(top + np.arange(side), height - 1)
        rows = [samples[top - k, across] if top else np.full(2 * side, filler) for k in (1, 2)]
        columns = [samples[down, left - k] if left else np.full(side, filler) for k in (1, 2)]
        line, mean = np.concatenate(rows + columns), rounded(rows[0][2 : 2 + side].sum() + columns[0].sum(), size + 4)
        return clip((rounded(line[::2] + line[1::2], 1) if size == 2 else line) - mean, 8000), mean

    def activity(self, magnitude):
        return log2(magnitude + self.step // 16 + 1) - log2(self.step)

    def embedded(self, i, j, size):
        m, p = 2**size - 1, self.plane
        sources = [(p, -1, 0), (p, 0, -1), *([(p, -1, m), (p, m, -1)] if m else [(p, -1, -1), (p, 0, -2)])]
        sources += [(0, 0, 0), (0, m, m), (1, 0, 0)] if p else []
        pairs = zip(self.table("embedding"), sources, strict=True)
        return sum(rows[tag] for rows, (plane, a, b) in pairs for tag in self.unit(plane, i + a, j + b).tags)

    def values(self, mode, gain, features):
        buckets = (self.table("places")[mode, gain] + 64 << 11) + self.table("spreads")[mode] @ features >> 13
        values, state = np.zeros(len(buckets), np.int64), 0
        for k in range(max(np.flatnonzero(buckets >= 0), default=-1) + 1 if gain else 0):
            t = 2 * np.clip(buckets[k], 0, 47) + state % 2
            symbol = self.rans.symbol([0, *self.t["tokens.frequencies"][t].repeat(2)[1:].cumsum()])
            token = (symbol + 1) // 2
            level = sum(2**bits for bits in RAW_BITS[:token]) + self.rans.raw(RAW_BITS[token])
            magnitude = 64 * level - 32 * (state % 2) + self.t["tokens.centroids"][t, min(level, 3) - 1]
            values[k], state = (level > 0) * (1 if symbol % 2 else -1) * magnitude, learned.NEXT[state][level % 2]
        return values

    def unsent(self, units):
        """Whether the block has no symbols. If so, this fills it."""
        inside = [(i, j) for i, j in units if 8 * i < self.extent[0] and 8 * j < self.extent[1]]
        flat = {at: self.header.flat_sample(self.plane, *at) for at in inside}
        if None in flat.values():
            return False
        for (i, j), sample in flat.items():
            self.samples[self.plane][8 * i : 8 * i + 8, 8 * j : 8 * j + 8] = sample
            self.units[self.plane][i, j] = Unit((1, 1))
        return True

    def block(self, i, j, size, sees):
        p, side, step, count = self.plane, 8 << size, self.step, 2**size
        units, where = list(itertools.product(range(i, i + count), range(j, j + count))), np.s_[8 * i :, 8 * j :]
        if self.unsent(units):
            return
        self.name = f"{'chroma' if p else 'luma'}.{side}"
        *guides, (own, mean) = (self.context(plane, 8 * i, 8 * j, size, sees) for plane in range(p + 1))
        details = [self.samples[k][where][:side, :side] - guides[k][1] for k in range(p)]
        coupling, fits, facts, n = self.unit(1, i, j).slopes[0] if p == 2 else 0, [0, 0], np.zeros(16, int), len(own)

        def explained(slopes, parts):
            weights = slopes[0] - (slopes[1] * coupling >> 8), slopes[1]
            return rounded(sum(weight * part for weight, part in zip(weights, parts, strict=False)), 8)

        def under(slopes):
            return clip(own - explained(slopes, [context for context, _ in guides]), 8000)

        for k in range(p):
            g = clip(guides[k][0] - rounded(k * coupling * guides[0][0], 8), 8000)
            usual = self.unit(p, i - 1, j).slopes[k] + self.unit(p, i, j - 1).slopes[k] >> 1
            damping = n * ((step // 4) ** 2 + 1)
            fits[k] = clip((256 * (under(fits) @ g) + damping * usual) // (g @ g + damping), 512)
            activities = self.activity(abs(details[k][::2]).sum() >> 5 + 2 * size), self.activity(abs(g).sum() // n)
            facts[8 + 4 * k : 12 + 4 * k] = 2 * abs(fits[k]), *activities, 4 * (usual - fits[k])
        scale = abs(under(fits)).sum() // n + step // 16 + 1
        facts[:4] = log2(scale) - log2(step), log2(step) - log2(640), mean >> 3, 64 * self.emphasis
        facts[4:8] = [256 * value for value in (self.shrink, sees, i == 0, j == 0)]
        features = np.minimum(abs(self.table("edges") @ clip(under(fits) * (2**22 // scale) >> 14, 4095)) >> 5, 4095)
        hidden = self.table("hidden.weight") @ [*features, *facts] + self.table("hidden.bias")
        hidden = np.clip(hidden + 256 * self.embedded(i, j, size) >> 5, 0, 4095)
        heads = (self.table("heads.weight") @ hidden + self.table("heads.bias")).reshape(-1, 16)

        group = self.rans.symbol(starts_of(heads[0] >> 8))
        if size and group == 15:
            for (a, b), own_sees in zip(np.ndindex(2, 2), (1, sees, 1, 0), strict=True):
                self.block(i + a * count // 2, j + b * count // 2, size - 1, own_sees)
            return
        group = min(group, len(self.table("bases")) // 16 - 1)
        mode = 16 * group + self.rans.symbol(starts_of(heads[4 + 2 * group] >> 8))
        gain = self.rans.symbol(starts_of((heads[5 + 2 * group] >> 8) + self.table("gain_biases")[mode]))
        changes = [CHANGES[self.rans.symbol(starts_of(heads[2 + k] >> 8))] if k < p else None for k in range(2)]
        slopes = [0 if change is None else clip(fit + change, 512) for fit, change in zip(fits, changes, strict=True)]
        values = self.values(mode, gain, clip(heads[1] >> 5, 4095))

        band = round(self.table("bases").shape[2] ** 0.5)
        scaled = clip(rounded(values * step * self.table("row_scales")[mode], 22 + size), 32000)
        w = self.t[f"emphasis.{side}"][self.emphasis, :band, :band].ravel()
        rest = rounded(clip(rounded(scaled @ self.table("bases")[mode], 7), 32000) * ((w[0] << 12) // w), 12)
        spectrum = clip(
            rounded(self.table("predictors")[mode] @ under(slopes), self.table("prediction_shifts")) + rest, 32000
        )
        block = idct(spectrum.reshape(band, band), side) + mean + explained(slopes, details)
        self.samples[p][where][:side, :side] = clip(block, 4095)
        if p == 0:
            self.residuals[where][:side, :side] = clip(idct(clip(rest, 32000).reshape(band, band), side), 4095)
        before = sum(len(self.t[f"{self.name.split('.')[0]}.{8 << z}.bases"]) for z in range(size))
        self.units[p] |= dict.fromkeys(units, Unit((16 * (size + 1) + gain, 64 + before + mode), gain, size, slopes))
        self.sizes_used[p > 0, size] += 1

    def area_step(self, row, column):
        header, side, n = self.header, 2**self.shrink, 12
        if header.step_map is not None:
            under = extended(header.step_map, (side * (row + 1), side * (column + 1)))[-side:, -side:]
            n = (under.sum() + side**2 // 2) // side**2
        step = header.plane_step(self.plane) * (256, 323, 406)[n % 3] << n // 3 >> 12 + self.shrink
        return np.clip((step << 12) // self.t["emphasis.8"][self.emphasis, 0, 0], 32, 16383)

    def shrink_luma(self, rows, columns):
        side, (height, width) = 2 ** (self.shrink - self.header.shrinks[0]), self.samples[0].shape
        squares = extended(self.samples[0], (32 * rows * side, 32 * columns * side)).reshape(32 * rows, side, -1, side)
        self.samples[0] = (squares.sum((1, 3)) + side**2 // 2) // side**2
        self.units[0] = {
            (i, j): self.unit(0, min(side * i, height // 8 - 1), min(side * j, width // 8 - 1))
            for i, j in np.ndindex(4 * rows, 4 * columns)
        }

    def lightened(self, i, j):
        self.name, unit = f"light.{'chroma' if self.plane else 'luma'}", self.unit(self.plane, i, j)
        near = np.pad(self.samples[self.plane][: self.extent[0], : self.extent[1]], 2, "edge")[8 * i :, 8 * j :]
        step, own, p = self.header.block_step(self.plane, self.shrink, i, j), near[2:10, 2:10], (0, 1, 1, 2)
        position = (0, 1 + 2 * (i % 2) + j % 2, 5 + 3 * p[i % 4] + p[j % 4])[unit.size]
        weights = self.table("by_place")[3 * position + (unit.gain > 0) + (unit.gain > 4)]
        weights = (
            weights + (self.table("by_mode")[unit.tags[1]] + self.table("by_emphasis")[self.emphasis])[:, None, None]
        )
        differences = [near[2 + a : 10 + a, 2 + b : 10 + b] - own for a, b in NEIGHBOURS[: len(weights) // 2]]
        taps = [clip(difference, min(step >> shift, 1024)) for difference in differences for shift in (3, 1)]
        return clip(own + rounded(weights * taps, 15).sum(0), 4095)

    def run(self):
        header = self.header
        for plane in range(header.planes):
            self.plane, self.shrink, self.emphasis = plane, header.shrinks[plane > 0], header.emphases[plane > 0]
            (rows, columns), grid = header.grid(32 << self.shrink), header.grid(8 << self.shrink)
            self.extent = 8 * grid[0], 8 * grid[1]
            self.samples.append(np.zeros((32 * rows, 32 * columns), np.int64))
            self.units.append({})
            if plane == 0:
                self.residuals, self.luma_units = self.samples[0].copy(), self.units[0]
            if plane == 1:
                self.shrink_luma(rows, columns)
            for row, column in np.ndindex(rows, columns):
                self.rans, self.step = self.lanes[row % header.lanes], self.area_step(row, column)
                self.block(4 * row, 4 * column, 2, 1)
            decoded = self.samples[plane]
            self.samples[plane] = extended(decoded[: self.extent[0], : self.extent[1]], decoded.shape)
            self.blocks.append({at: self.lightened(*at) for at in np.ndindex(grid)})
            self.entries.append({at: (self.unit(plane, *at).gain,) for at in np.ndindex(grid)})
        return self.finish()

    def whole(self, blocks, shrink):
        if blocks is not self.residuals:
            return super().whole(blocks, shrink)
        return extended(doubled(blocks) if shrink else blocks, [8 * count for count in self.header.grid(8)])

    def filter_inputs(self, planes, steps):
        x, shrink = super().filter_inputs(planes, steps), self.header.shrinks[0]
        for v, u in np.ndindex(x.shape[:2]):
            quads = 4 << self.luma_units[v // 4 >> shrink, u // 4 >> shrink].size + shrink
            x[v, u, 19:23] = [512 * (k % quads == end) for k in (u, v) for end in (0, quads - 1)]
        return x

    def filtered(self, planes):
        return planes if self.header.fast else super().filtered(planes)
