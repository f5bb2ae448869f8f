"""Fuzz the streams of `SideMatchPrior`, with their checksums repaired. Any error but SmvqError is a finding.

    python fuzz/priors.py WORK/priors -max_total_time=1200

So is a stream that decodes, and is not what its indices are written as. An input's first byte picks the prior.
"""

import harness  # isort: skip

import contextlib

import torch

import smvq_torch
from smvq_torch._selftest.answers import fixed_prior
from smvq_torch.images.pattern import pattern
from smvq_torch.nn import prior_streams

PRIORS = [fixed_prior(size, frames) for size in (1, 2, 300, 1100, 70_000) for frames in (False, True)]
MOST_INDICES, MOST_ON_TORCH = 5000, 12
_HEAD, _CHECK = 3, 3  # bytes before the shape, and after the code


def decompress(data: bytes) -> None:
    prior = PRIORS[data[0] % len(PRIORS)] if data else PRIORS[0]
    stream = prior_streams.pack((), data[1:], prior.exact()[1])
    with contextlib.suppress(smvq_torch.SmvqError):
        indices = prior.decompress(stream, max_indices=MOST_INDICES)
        [again] = prior.compress(indices)
        assert stream.endswith(again[_HEAD + indices.ndim + 3 : -_CHECK] + stream[-_CHECK:])  # a shape may be padded
        if indices.numel() <= MOST_ON_TORCH:
            assert torch.equal(prior.decompress(stream, backend="torch"), indices)


def seed(number: int, rows: int, columns: int) -> bytes:
    indices = pattern(rows, columns).long() * PRIORS[number].codebook_size // 256
    [stream] = PRIORS[number].compress(indices[None] if PRIORS[number].frames else indices[:1])
    return bytes([number]) + stream[_HEAD:-_CHECK]


if __name__ == "__main__":
    torch.set_num_threads(1)
    harness.fuzz(
        decompress, [seed(number, *size) for number in range(len(PRIORS)) for size in ((1, 1), (2, 2), (9, 14))]
    )
