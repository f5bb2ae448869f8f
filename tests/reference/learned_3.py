"""`learned` in version 3, a block at a time: the decoder of docs/format.md."""

import bisect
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
    alphas: tuple = (0, 0)


class Rans:
    def __init__(self, code):
        self.state, self.bytes = int.from_bytes(code[:5], "big"), list(code[5:])[::-1]

    def pair(self, *tables):
        rest, slots = self.state >> 30, (self.state % 32768, (self.state >> 15) % 32768)
        symbols = [bisect.bisect_right(starts, slot) - 1 for starts, slot in zip(tables, slots, strict=True)]
        for starts, slot, symbol in reversed(list(zip(tables, slots, symbols, strict=True))):
            rest = int(starts[symbol + 1] - starts[symbol]) * rest + slot - int(starts[symbol])
        while rest < 2**32:
            rest = rest << 8 | self.bytes.pop()
        self.state = rest
        return symbols

    def symbol(self, starts):
        return self.pair(starts, [0, 32768])[0]

    def finished(self):
        return self.state == 2**32 and not self.bytes


def word(x):
    return np.clip(x, -32768, 32767)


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
    return rounded(d.T @ word(rounded(spectrum @ d, 12)), 12)


def extended(array, shape):
    return np.pad(array, [(0, max(want - have, 0)) for want, have in zip(shape, array.shape, strict=True)], "edge")[
        : shape[0], : shape[1]
    ]


class Decoder(learned.Picture):
    """It takes the convolutional filter and the last steps from version 2."""

    def __init__(self, tensors, data):
        self.header, self.t = read_header(data, tensors), {k: array.astype(np.int64) for k, array in tensors.items()}
        self.lanes, self.refined = [Rans(code) for code in self.header.codes], True
        self.samples, self.units, self.blocks, self.entries = [], [], [], []
        self.sizes_used, self.rows_before = collections.Counter(), 0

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
        columns = [samples[down, left - k] if left else np.full(side, filler) for k in (2, 1)]
        run = side // self.band
        near, far, *columns = ((part.reshape(-1, run).sum(1) + run // 2) // run for part in rows + columns)
        mean = (near[: self.band].sum() + columns[1].sum() + self.band) // (2 * self.band)
        return np.concatenate([near, far, np.stack(columns, 1).ravel()]) - mean, mean

    def scale(self, context):
        return (43 * abs(context).sum() >> 11 + self.band // 16) + self.step // 16 + 3

    def by_tags(self, name, i, j, size):
        m, p = 2**size - 1, self.plane
        sources = [(p, -1, 0), (p, 0, -1), *([(p, -1, m), (p, m, -1)] if m else [(p, -1, -1), (p, 0, -2)])]
        sources += [(0, 0, 0), (0, m, m), (1, 0, 0)] if p else []
        pairs = zip(self.table(name), sources, strict=True)
        return sum(rows[tag] for rows, (plane, a, b) in pairs for tag in self.unit(plane, i + a, j + b).tags)

    def is_split(self, i, j, size):
        logit = clip(self.by_tags("splits", i, j, size), 255)
        weight = int(2 ** (15 - abs(logit) / 32))
        rarer = weight * 32768 // (weight + 32768)
        return self.rans.symbol([0, rarer if logit < 0 else 32768 - rarer, 32768]) == 0

    def values(self, mode, gain, features):
        buckets = (self.table("places")[mode, gain] + 64 << 11) + self.table("spreads")[mode] @ features >> 13
        values, state = np.zeros(len(buckets), np.int64), 0
        for first in range(0, max(np.flatnonzero(buckets >= 2), default=-1) + 1 if gain else 0, 2):
            tables = 2 * np.clip(buckets[first : first + 2], 0, 47) + [state % 2, learned.NEXT[state][0] % 2]
            symbols = self.rans.pair(*([0, *self.t["tokens.frequencies"][t].repeat(2)[1:].cumsum()] for t in tables))
            tokens = [(symbol + 1) // 2 for symbol in symbols]
            extras = self.rans.pair(*(range(0, 32769, 32768 >> RAW_BITS[token]) for token in tokens))
            for k, t, symbol, token, extra in zip((first, first + 1), tables, symbols, tokens, extras, strict=True):
                level = sum(2**bits for bits in RAW_BITS[:token]) + extra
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
        if size and self.is_split(i, j, size):
            for (a, b), own_sees in zip(np.ndindex(2, 2), (1, sees, 1, 0), strict=True):
                self.block(i + a * count // 2, j + b * count // 2, size - 1, own_sees)
            return
        band = self.band = round(self.table("bases").shape[2] ** 0.5)
        *references, (own, mean) = (self.context(plane, 8 * i, 8 * j, size, sees) for plane in range(p + 1))
        details = [self.samples[k][where][:side, :side] - references[k][1] for k in range(p)]
        coupling, fits, side_features, n = (
            self.unit(1, i, j).alphas[0] if p == 2 else 0,
            [0, 0],
            np.zeros(16, int),
            len(own),
        )

        def explained(alphas, parts):
            weights = clip(alphas[0] - (alphas[1] * coupling >> 8), 512), alphas[1]
            return sum(rounded(weight * part, 8) for weight, part in zip(weights, parts, strict=False))

        def under(alphas):
            return clip(own - explained(alphas, [context for context, _ in references]), 8190)

        for k in range(p):
            g = clip(references[k][0] - rounded(k * coupling * references[0][0], 8), 8190)
            usual = self.unit(p, i - 1, j).alphas[k] + self.unit(p, i, j - 1).alphas[k] >> 1
            damping = n * ((step // 4) ** 2 + 1)
            covariance = 256 * (under(fits) @ g) + damping * usual
            fits[k] = np.sign(covariance) * min(abs(covariance) // (g @ g + damping), 512)
            scales = (abs(details[k][:: side // 4]).sum() >> 5 + size) + step // 16 + 3, self.scale(g)
            activities = [log2(scale) - log2(step) for scale in scales]
            side_features[8 + 4 * k : 12 + 4 * k] = 2 * abs(fits[k]), *activities, 4 * (usual - fits[k])
        scale = self.scale(under(fits))
        side_features[:4] = log2(scale) - log2(step), log2(step) - log2(640), mean >> 3, 64 * self.weighting
        side_features[4:8] = [256 * value for value in (self.downscale, sees, i == 0, j == 0)]
        inputs = clip(rounded(under(fits) * (2**17 // scale), 13), 127)
        features = np.minimum(rounded(abs(self.table("edges") @ inputs), 5), 255)
        hidden = self.table("hidden.weight") @ [*features, *clip(rounded(side_features, 4), 127)] + self.table(
            "hidden.bias"
        )
        hidden = np.clip(rounded(hidden + 16 * self.by_tags("embedding", i, j, size), 5), 0, 255)
        heads = (self.table("heads.weight") @ hidden + self.table("heads.bias")).reshape(-1, 16)

        group = min(self.rans.symbol(starts_of(heads[0] >> 4)), len(self.table("bases")) // 16 - 1)
        mode = 16 * group + self.rans.symbol(starts_of(heads[4 + 2 * group] >> 4))
        gain = self.rans.symbol(starts_of((heads[5 + 2 * group] >> 4) + self.table("gain_biases")[mode]))
        changes = [CHANGES[self.rans.symbol(starts_of(heads[2 + k] >> 4))] if k < p else None for k in range(2)]
        alphas = [0 if change is None else clip(fit + change, 512) for fit, change in zip(fits, changes, strict=True)]
        values = self.values(mode, gain, clip(heads[1] >> 1, 4095))

        stepped = clip(rounded(clip(values, 2**17 - 1) * step, 7 + size), 32767)
        scaled = word(rounded(stepped * self.table("row_scales")[mode], 15))
        w = self.t[f"emphasis.{side}"][self.weighting, :band, :band].ravel()
        rest = word(rounded(clip(rounded(scaled @ self.table("bases")[mode], 7), 32767) * ((w[0] << 12) // w), 12))
        predicted = word(rounded(self.table("predictors")[mode] @ under(alphas), self.table("prediction_shifts")))
        block = word(idct(word(predicted + rest).reshape(band, band), side) + mean) + explained(alphas, details)
        self.samples[p][where][:side, :side] = clip(block, 4095)
        if p == 0:
            self.residuals[where][:side, :side] = clip(idct(rest.reshape(band, band), side), 4095)
        before = sum(len(self.t[f"{self.name.split('.')[0]}.{8 << z}.bases"]) for z in range(size))
        self.units[p] |= dict.fromkeys(units, Unit((16 * (size + 1) + gain, 64 + before + mode), gain, size, alphas))
        self.sizes_used[p > 0, size] += 1

    def superblock_step(self, row, column):
        header, side, n = self.header, 2**self.downscale, 12
        if header.aq_map is not None:
            under = extended(header.aq_map, (side * (row + 1), side * (column + 1)))[-side:, -side:]
            n = (under.sum() + side**2 // 2) // side**2
        step = header.plane_step(self.plane) * (256, 323, 406)[n % 3] << n // 3 >> 12 + self.downscale
        return np.clip((step << 12) // self.t["emphasis.8"][self.weighting, 0, 0], 32, 16383)

    def downscale_luma(self, rows, columns):
        side, (height, width) = 2 ** (self.downscale - self.header.downscales[0]), self.samples[0].shape
        squares = extended(self.samples[0], (32 * rows * side, 32 * columns * side)).reshape(32 * rows, side, -1, side)
        self.samples[0] = (squares.sum((1, 3)) + side**2 // 2) // side**2
        self.units[0] = {
            (i, j): self.unit(0, min(side * i, height // 8 - 1), min(side * j, width // 8 - 1))
            for i, j in np.ndindex(4 * rows, 4 * columns)
        }

    def lightened(self, i, j):
        self.name, unit = f"light.{'chroma' if self.plane else 'luma'}", self.unit(self.plane, i, j)
        near = np.pad(self.samples[self.plane][: self.extent[0], : self.extent[1]], 2, "edge")[8 * i :, 8 * j :]
        step = self.superblock_step(i // 4, j // 4) * (16, 18, 20, 24, 29, 35, 43, 54)[self.weighting]
        own, p = near[2:10, 2:10], (0, 1, 1, 2)
        position = (0, 1 + 2 * (i % 2) + j % 2, 5 + 3 * p[i % 4] + p[j % 4])[unit.size]
        weights = self.table("by_place")[3 * position + (unit.gain > 0) + (unit.gain > 4)]
        weights = (
            weights + (self.table("by_mode")[unit.tags[1]] + self.table("by_emphasis")[self.weighting])[:, None, None]
        )
        differences = [near[2 + a : 10 + a, 2 + b : 10 + b] - own for a, b in NEIGHBOURS[: len(weights) // 2]]
        taps = [clip(difference, min(step >> shift, 1024)) for difference in differences for shift in (7, 5)]
        return clip(own + rounded(weights * taps, 15).sum(0), 4095)

    def run(self):
        header = self.header
        for plane in range(header.planes):
            self.plane, self.downscale, self.weighting = (
                plane,
                header.downscales[plane > 0],
                header.weighting_strengths[plane > 0],
            )
            (rows, columns), grid = header.grid(32 << self.downscale), header.grid(8 << self.downscale)
            self.extent = 8 * grid[0], 8 * grid[1]
            self.samples.append(np.zeros((32 * rows, 32 * columns), np.int64))
            self.units.append({})
            if plane == 0:
                self.residuals, self.luma_units = self.samples[0].copy(), self.units[0]
            if plane == 1:
                self.downscale_luma(rows, columns)
            for row, column in np.ndindex(rows, columns):
                self.rans, self.step = (
                    self.lanes[(self.rows_before + row) % header.lanes],
                    self.superblock_step(row, column),
                )
                self.block(4 * row, 4 * column, 2, 1)
            self.rows_before += rows
            decoded = self.samples[plane]
            self.samples[plane] = extended(decoded[: self.extent[0], : self.extent[1]], decoded.shape)
            self.blocks.append({at: self.lightened(*at) for at in np.ndindex(grid)})
            self.entries.append({at: (self.unit(plane, *at).gain,) for at in np.ndindex(grid)})
        return self.finish()

    def whole(self, blocks, downscale):
        if blocks is not self.residuals:
            return super().whole(blocks, downscale)
        return extended(doubled(blocks) if downscale else blocks, [8 * count for count in self.header.grid(8)])

    def filter_inputs(self, planes, steps):
        x, downscale = super().filter_inputs(planes, steps), self.header.downscales[0]
        for v, u in np.ndindex(x.shape[:2]):
            quads = 4 << self.luma_units[v // 4 >> downscale, u // 4 >> downscale].size + downscale
            x[v, u, 19:23] = [512 * (k % quads == end) for k in (u, v) for end in (0, quads - 1)]
        return x

    def filtered(self, planes):
        return planes if self.header.fast else super().filtered(planes)
