"""Fuzz `entropy.Decoder` and `entropy.Encoder`, under arbitrary parameters. Any error but SmvqError is a finding.

    python fuzz/coder.py WORK/decoder -max_total_time=1200
    FUZZ=encoder python fuzz/coder.py WORK/encoder -max_total_time=1200

An input holds a few distributions, whose parameters are any bits, and then a stream or the symbols. It is a finding too
if symbols that were written read back as others, or if a stream that reads is not what its symbols are written as.
"""

import harness  # isort: skip

import contextlib
import math
import os
import random
import zlib

import atheris
import torch
from torch import Tensor

from smvq_torch import SmvqError, entropy
from smvq_torch.entropy.models.distribution import Distribution
from smvq_torch.entropy.streams import CHECKSUM_BYTES

MOST_DISTRIBUTIONS, MOST_SIDE, MOST_ALPHABET = 3, 4, 9
REPEATS = (1, 1, 1, 1, 1, 0, 3, 40)
FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
TYPES = (*FLOATS, torch.int8, torch.uint8, torch.int32, torch.int64, torch.bool)
EDGES = (0, 0.5, 1, 2**-20, 2**24 / 12, 2**24 / 5, 2**31 - 1, 2**31, 2**32, 3e38, 1e308, 5e-324, math.inf)
SEEDS, SEED_BYTES = 200, 400
Source = atheris.FuzzedDataProvider


def numbers(source: Source, shape: list[int], signed: bool) -> Tensor:
    """A tensor of any type. Its values are small, or at the edges of the coder's ranges, or any bits at all."""
    dtype = source.PickValueInList(list(TYPES))
    count = math.prod(shape)
    way = source.ConsumeIntInRange(0, 2)
    if way == 0 and count and dtype != torch.bool:
        raw = source.ConsumeBytes(count * dtype.itemsize).ljust(count * dtype.itemsize, b"\0")
        return torch.frombuffer(bytearray(raw), dtype=dtype).view(shape)
    choices = list(EDGES) if way == 1 else list(range(MOST_ALPHABET))
    signs = [1, -1] if signed else [1]
    values = [source.PickValueInList(choices) * source.PickValueInList(signs) for _ in range(count)]
    return torch.tensor(values, dtype=torch.float64).to(dtype).view(shape)


def distribution(source: Source) -> Distribution:
    shape = source.ConsumeIntListInRange(source.ConsumeIntInRange(0, 2), 1, MOST_SIDE)
    repeats = source.PickValueInList(list(REPEATS))
    kind = source.PickValueInList([entropy.Categorical, entropy.Gaussian, entropy.Laplace])
    if kind is entropy.Categorical:
        shape.append(source.ConsumeIntInRange(1, MOST_ALPHABET))
        return kind(numbers(source, shape, signed=True).expand(repeats, *shape))
    scales = numbers(source, shape, signed=False).expand(repeats, *shape)
    means = numbers(source, shape[source.ConsumeIntInRange(0, 2) :], signed=True) if source.ConsumeBool() else None
    return kind(scales, means)


def distributions(source: Source) -> list[Distribution]:
    return [distribution(source) for _ in range(source.ConsumeIntInRange(1, MOST_DISTRIBUTIONS))]


def written(symbols: list[Tensor], models: list[Distribution], checksum: bool) -> bytes:
    encoder = entropy.Encoder(checksum)
    for own, model in zip(symbols, models, strict=True):
        encoder.write(own, model)
    return encoder.finish()


def read(stream: bytes, models: list[Distribution], checksum: bool) -> list[Tensor]:
    decoder = entropy.Decoder(stream, checksum)
    symbols = [decoder.read(model) for model in models]
    decoder.finish()
    return symbols


def decode(data: bytes) -> None:
    source = Source(data)
    try:
        models = distributions(source)
        code = source.ConsumeBytes(source.remaining_bytes())
        decoder = entropy.Decoder(code, checksum=False)
        symbols = [decoder.read(model) for model in models]
    except SmvqError:
        return
    again = written(symbols, models, checksum=False)
    assert all(map(torch.equal, read(again, models, checksum=False), symbols))
    checksum = zlib.crc32(b"".join(own.numpy().astype("<i4").tobytes() for own in symbols))
    with contextlib.suppress(SmvqError):
        read(code + checksum.to_bytes(CHECKSUM_BYTES, "little"), models, checksum=True)
        assert again == code


def encode(data: bytes) -> None:
    source = Source(data)
    checksum = source.ConsumeBool()
    try:
        models = distributions(source)
        symbols = [numbers(source, list(model.shape), signed=source.ConsumeBool()) for model in models]
        stream = written(symbols, models, checksum)
    except SmvqError:
        return
    assert all(map(torch.equal, read(stream, models, checksum), (own.long() for own in symbols)))
    assert sum(model.least_bits() for model in models if model.shape.numel()) <= 8 * len(stream)


if __name__ == "__main__":
    torch.set_num_threads(1)
    generator = random.Random(0)
    target = encode if os.environ.get("FUZZ") == "encoder" else decode
    harness.fuzz(target, [generator.randbytes(SEED_BYTES) for _ in range(SEEDS)])
