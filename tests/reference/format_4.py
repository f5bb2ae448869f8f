"""A decoder of format 4's grey streams, written from docs/format.md: `smvq` under rANS, `prior-vq`, and a mosaic."""

import zlib

import numpy as np

from reference import prior
from reference.learned_3 import Decoder
from reference.stream import Rans, parse


def _smvq(code, grid, tensors, state_size):
    words, reader, places = tensors["luma.codebook"].astype(np.int64), Rans(code), list(np.ndindex(grid))

    def run(name, alphabet, length):
        """A set without rows has one table, and sends no number."""
        if name not in tensors:
            return [
                reader.symbol([k + k * (32768 - alphabet) // alphabet for k in range(alphabet + 1)])
                for _ in range(length)
            ]
        return reader.run(tensors[name][:, :alphabet], length)

    basic, others = [at for at in places if 0 in at], sorted((at for at in places if 0 not in at), key=sum)
    index = dict(zip(basic, run("luma.indices", len(words), len(basic)), strict=True))
    for (i, j), rank in zip(others, run(f"luma.ranks.{state_size}", state_size, len(others)), strict=True):
        upper, left = words[index[i - 1, j]], words[index[i, j - 1]]
        costs = ((words[:, 0] - upper[-1]) ** 2).sum(1) + ((words[:, :, 0] - left[:, -1]) ** 2).sum(1)
        index[i, j] = np.argsort(costs, kind="stable")[rank]
    assert reader.finished()
    return np.array([index[at] for at in places]).reshape(grid)


def _prior_vq(code, grid, tensors, rate_weight):
    nearest = int(np.abs(tensors["prior.rate_weights"] - rate_weight).argmin())
    network = {key.removeprefix("luma.prior."): array for key, array in tensors.items()}
    return prior.decode(
        code, network, (1, *grid), len(tensors["luma.codebook"]), prior.PICTURE, 1, lambda i, j: nearest
    )[0]


def _varint(value):
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _varint(value // 128)


def _mosaic(header, tensors):
    (_, [parity]), *chunks = header["chunks"]
    numbers = [3, 12, len(header["options"]), *header["options"], header["width"], header["height"], 3]
    body = b"SMVQ" + b"".join(map(_varint, numbers)) + header["model"] + _varint(len(chunks))
    body += b"".join(bytes([tag]) + _varint(len(data)) + data for tag, data in chunks)
    red, green, blue = Decoder(tensors, body + zlib.crc32(body).to_bytes(4, "little")).run()
    i, j = np.indices(green.shape)
    return np.where((i + j) % 2 == parity, green, np.where(i % 2 == 0, red, blue))


def decode_grey(data, tensors):
    header = parse(data)
    assert (header["version"], header["channels"]) == (4, 1)
    if header["method"] == 12:
        return _mosaic(header, tensors)
    [(_, code)], words, (height, width) = (
        header["chunks"],
        tensors["luma.codebook"],
        (header["height"], header["width"]),
    )
    grid, second = (-(-height // words.shape[1]), -(-width // words.shape[1])), header["options"][1] - 1
    indices = (
        _smvq(code, grid, tensors, second) if header["method"] == 2 else _prior_vq(code, grid, tensors, second / 1000)
    )
    return np.hstack(np.hstack(words[indices]))[:height, :width]
