"""The published methods, a block at a time. Each returns the decoded plane and its bits under fixed-length codes."""

import math
from fractions import Fraction

import numpy as np

STEPS = {"up": (-1, 0), "left": (0, -1), "down": (1, 0), "right": (0, 1)}


def bits(size):
    return math.ceil(math.log2(size))


def cut(plane):
    padded = np.pad(plane, [(0, -side % 4) for side in plane.shape], "edge").astype(np.int64)
    rows, columns = padded.shape[0] // 4, padded.shape[1] // 4
    return {(i, j): padded[4 * i : 4 * i + 4, 4 * j : 4 * j + 4] for i in range(rows) for j in range(columns)}


def paste(blocks, shape):
    plane = np.zeros((shape[0] + 3, shape[1] + 3), np.uint8)
    for (i, j), block in blocks.items():
        plane[4 * i : 4 * i + len(block), 4 * j : 4 * j + len(block)] = block
    return plane[: shape[0], : shape[1]]


def as_upper(side, blocks):
    """Turn blocks so that the neighbour on `side` lies above."""
    turned = np.swapaxes(blocks, -1, -2) if side in ("left", "right") else blocks
    return turned[..., ::-1, :] if side in ("down", "right") else turned


# Each takes the upper neighbour u and all candidates y.
def side_match(u, y):
    return ((y[:, 0] - u[3]) ** 2).sum(1)


def gradient_match(u, y):
    return ((u[2] - 2 * u[3] + y[:, 0]) ** 2 + (u[3] - 2 * y[:, 0] + y[:, 1]) ** 2).sum(1)


def smooth_match(u, y):
    return abs(((u[2] - u[3]) + (y[:, 0] - y[:, 1])) / 2 - (u[3] - y[:, 0])).sum(1)


def weighted_match(u, y):
    smoothness = abs(((u[0] - u[1]) + (u[2] - u[3])) / 2 - (u[1] - u[2])).sum()
    return np.floor(4096 * smooth_match(u, y) / max(smoothness, 16))


def distances(block, words):
    return ((words - block) ** 2).reshape(len(words), -1).sum(1)


def nearest(block, words):
    return int(distances(block, words).argmin())


def least(costs, size):
    return sorted(range(len(costs)), key=lambda k: (costs[k], k))[:size]


def pick(block, words, state, escape=None, penalties=0):
    """The codeword, and its bits."""
    word = state[int((distances(block, words[state]) + penalties).argmin())]
    if escape is None:
        return word, bits(len(state))
    if math.sqrt(((words[word] - block) ** 2).sum()) > escape:
        return nearest(block, words), 1 + bits(len(words))
    return word, 1 + bits(len(state))


def is_basic(i, j, layout):
    return i == j if layout == "diagonal" else i == 0 or j == 0


def first_stage(blocks, words, match, size, layout, escape=None, penalties=0, window=None):
    index, total = {}, 0
    for i, j in sorted(blocks, key=lambda at: abs(at[0] - at[1]) if layout == "diagonal" else at):
        if is_basic(i, j, layout):
            index[i, j], cost = nearest(blocks[i, j], words), bits(len(words))
        else:
            sides = ("up", "left") if layout == "raster" else ("up", "right") if i > j else ("left", "down")
            places = {side: (i + STEPS[side][0], j + STEPS[side][1]) for side in sides}
            seen = {side: words[index[at]] for side, at in places.items() if at in blocks}
            costs = sum(match(as_upper(side, word), as_upper(side, words)) for side, word in seen.items())
            allowed = window(seen["up"], seen["left"]) if window else range(len(words))
            state = [allowed[k] for k in least(costs[allowed], size)]
            index[i, j], cost = pick(blocks[i, j], words, state, escape, penalties)
        total += cost
    return index, total


def costs_around(i, j, count, first, words, candidates, match):
    """For a square of count × count blocks: a term for each first-stage neighbour along its sides."""
    costs = np.zeros(len(candidates))
    for k in range(count):
        ring = {"up": (i - 1, j + k), "left": (i + k, j - 1), "down": (i + count, j + k), "right": (i + k, j + count)}
        for side, at in ring.items():
            if at in first:
                costs += match(as_upper(side, words[first[at]]), as_upper(side, candidates)[:, :, 4 * k : 4 * k + 4])
    return costs


def vq(plane, words):
    blocks = cut(plane)
    return paste({at: words[nearest(b, words)] for at, b in blocks.items()}, plane.shape), len(blocks) * bits(
        len(words)
    )


def one_stage(plane, words, *arguments, **options):
    index, total = first_stage(cut(plane), words, *arguments, **options)
    return paste({at: words[word] for at, word in index.items()}, plane.shape), total


def two_stages(plane, words, match, first_size, size, layout, escape=None, detailed=0, low_share=0, large=()):
    """large: (codebook, state size) for 16×16, then for 8×8."""
    blocks = cut(plane)
    first, total = first_stage(blocks, words, match, first_size, layout)
    done = {at: words[first[at]] for at in blocks if is_basic(*at, layout)}
    free = [at for at in blocks if at not in done]
    by_variance = least(-words.reshape(len(words), -1).var(1), len(words))
    for at in sorted(free, key=lambda at: by_variance.index(first[at]))[:detailed]:
        done[at], total = words[nearest(blocks[at], words)], total + bits(len(words))
        free.remove(at)
    low = by_variance[len(words) - int(len(words) * low_share) :]
    for codebook, large_size in large:
        count = codebook.shape[1] // 4
        for i, j in blocks:
            square = [[(i + a, j + b) for b in range(count)] for a in range(count)]
            members = [at for row in square for at in row]
            if all(at in free and first[at] in low for at in members):
                state = least(costs_around(i, j, count, first, words, codebook, match), large_size)
                word, cost = pick(np.block([[blocks[at] for at in row] for row in square]), codebook, state)
                done[i, j], total, free = codebook[word], total + cost, [at for at in free if at not in members]
    for at in free:
        others = [k for k in least(costs_around(*at, 1, first, words, words, match), size + 1) if k != first[at]]
        word, cost = pick(blocks[at], words, [first[at], *others[: size - 1]], escape)
        done[at], total = words[word], total + cost
    return paste(done, plane.shape), total


def sigmoid(x):
    decay = math.floor(2 ** (15 - min(abs(x), 400) / 32))
    return int(math.copysign(math.floor(1024 * Fraction(32768 - decay, 32768 + decay) + Fraction(1, 2)), x))


def nn_smvq(plane, words, hidden, output, size, window, before, escape):
    words = words[least(words.reshape(len(words), -1).var(1), len(words))]
    variances = words.reshape(len(words), -1).var(1)

    def allowed(upper, left):
        pixels = np.concatenate([upper[2:].ravel(), left[:, 2:].ravel()])
        inputs = (16 * np.array([pixels.mean() - 128, *(pixels - pixels.mean()), 1 / 16])).astype(np.int64)
        units = [sigmoid(int(row @ inputs) >> 15) for row in hidden.astype(np.int64)]
        deviation = max(sigmoid(int(output.astype(np.int64) @ [*units, 1]) >> 16) + 768, 0) / 16
        start = min(max(int(abs(variances - deviation**2).argmin()) - before, 0), len(words) - window)
        return range(start, start + window)

    return one_stage(plane, words, side_match, size, "raster", escape, window=allowed)


def chang_smd(upper, left, words):
    """Equation 3."""
    corner = ((upper[3, 0] + left[0, 3]) / 2 - words[:, 0, 0]) ** 2
    return corner + ((upper[3, 1:] - words[:, 0, 1:]) ** 2).sum(1) + ((left[1:, 3] - words[:, 1:, 0]) ** 2).sum(1)


def chang_case(place, smd, next_indicator):
    """The places that are sent, given the SMD of each place of the codebook in use; and the case's last two digits."""
    size = len(smd)
    pairs = dict(zip(range(1, size // 2), range(size // 2, size - 1), strict=True))
    partner = (pairs | {b: a for a, b in pairs.items()})[place]
    if smd[place] >= smd[partner]:
        return [size - 1 if next_indicator else 0, place], f"{next_indicator}0"
    return [partner if next_indicator else place], f"{next_indicator}1"


def ie_smvq(plane, words, size, escape):
    """Returns the plane, its code as a string of bits, and the cases that came up."""
    words = words[least(words.mean((1, 2)), len(words))]
    blocks, index, found, full = cut(plane), {}, {}, bits(len(words))
    for (i, j), block in blocks.items():
        if i == 0 or j == 0:
            index[i, j] = nearest(block, words)
            continue
        smd = chang_smd(words[index[i - 1, j]], words[index[i, j - 1]], words)
        state = least(smd, size)
        rank = 1 + nearest(block, words[state[1:-1]])
        if math.sqrt(distances(block, words)[state[rank]]) <= escape:
            index[i, j], found[i, j] = state[rank], (1, rank, smd[state])
        else:
            index[i, j] = 1 + nearest(block, words[1:-1])
            found[i, j] = 0, index[i, j], smd
    code = "".join(f"{index[at]:0{full}b}" for at in blocks if at not in found)
    code += "".join(str(found[i, j][0]) for i, j in found if j == 1)
    cases = set()
    for i, j in sorted(found, key=lambda at: (sum(at), at)):
        indicator, place, smd = found[i, j]
        sent, case = chang_case(place, smd, found[i, j + 1][0]) if (i, j + 1) in found else ([place], "")
        code += "".join(f"{one:0{bits(len(smd))}b}" for one in sent)
        cases.add(f"{indicator}{case}")
    return paste({at: words[word] for at, word in index.items()}, plane.shape), code, cases


DCT = np.array(
    [
        [round(4096 * math.sqrt((2 - (k == 0)) / 4) * math.cos((2 * n + 1) * k * math.pi / 8)) for n in range(4)]
        for k in range(4)
    ]
)
_LOW = [(0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2)]
STATE = {
    "shade": [(0, 1), (1, 0), (1, 1)],
    "vertical": [(0, 1), (0, 2), (0, 3)],
    "horizontal": [(1, 0), (2, 0), (3, 0)],
    "diagonal": _LOW,
    "complex": _LOW,
}


def edge_class(c, th0, th1, th2):
    ac, v, h = int((c**2).sum()), int((c[0, 1:] ** 2).sum()), int((c[1:, 0] ** 2).sum())
    if math.sqrt(v + h) < th0:
        return "shade"
    if v / ac > th1 or h / ac > th1:
        return "vertical" if v / ac > th1 else "horizontal"
    return "diagonal" if abs((h - v) / ac) < th2 else "complex"


def dct_fsvq(plane, words, size, th0, th1, th2, thd, ths):
    """The bits leave out the DC's Huffman code."""
    blocks, index, dc, done, total = cut(plane), {}, {}, {}, 0
    classes = [edge_class(word, th0, th1, th2) for word in words]

    def ordered(state):
        differences = np.stack([words[state][at] - words[:, at[0], at[1]] for at in STATE[classes[state]]], 1)
        if classes[state] == "shade":
            return least((differences**2).sum(1), size)
        return least(abs(differences).sum(1) / (words[state] ** 2).sum(), size)

    for (i, j), block in blocks.items():
        ac = (DCT @ block @ DCT.T + 2**23) >> 24
        ac[0, 0] = 0
        if i == 0 or j == 0:
            index[i, j], cost, predicted = (
                nearest(ac, words),
                bits(len(words)),
                dc.get((max(i - 1, 0), max(j - 1, 0)), 0),
            )
        else:
            north, wanted = (i - 1, j), ("vertical", "horizontal", "diagonal", "diagonal")
            around = dict(zip([north, (i, j - 1), (i - 1, j + 1), (i - 1, j - 1)], wanted, strict=True))
            present = [at for at in around if at in blocks]
            chosen = [at for at in present if classes[index[at]] == around[at]][:2]
            if all(classes[index[at]] == "shade" for at in present):
                chosen = [north]
            elif not chosen:
                chosen = [north, max(present[1:], key=lambda at: ((words[index[at]] - words[index[north]]) ** 2).sum())]
            in_turn = [word for turn in zip(*(ordered(index[at]) for at in chosen), strict=True) for word in turn]
            index[i, j], cost = pick(ac, words, list(dict.fromkeys(in_turn))[:size], math.sqrt(16 * ths))
            predicted = dc[chosen[0]]
        dc[i, j], total = predicted + thd * math.floor((block.sum() / 4 - predicted) / thd + 0.5), total + cost
        detail = (DCT.T @ words[index[i, j]] @ DCT + 2**19) >> 20
        done[i, j] = np.clip((detail + 4 * dc[i, j] + 8) >> 4, 0, 255)
    return paste(done, plane.shape), total
