"""No stream can do harm. fuzz/ goes further, with coverage and numba's bounds checks."""

import contextlib
import tracemalloc

import numpy as np
import pytest

import smvq_torch
from smvq_torch import LimitError, SmvqError, StreamError
from smvq_torch._runtime.limits import check_size
from smvq_torch.bitstream import container

from helpers import ALL, BACKENDS, altered, noise, photo, same, small, with_checksum


def stream_of(method, **options):
    return smvq_torch.encode(photo("astronaut", 18, 21), method, **small(method), **options)[0]


@pytest.mark.parametrize("method", ALL)
def test_every_truncation_extension_and_bit_flip_is_refused(method):
    stream = stream_of(method)
    flips = [(int.from_bytes(stream) ^ 1 << bit).to_bytes(len(stream)) for bit in range(8 * len(stream))]
    for damaged in [*(stream[:length] for length in range(len(stream))), stream + b"\0", stream * 2, *flips]:
        with pytest.raises(StreamError):
            smvq_torch.decode(damaged)


@pytest.mark.parametrize("method", ALL)
def test_nonsense_under_a_valid_checksum(method):
    random = np.random.default_rng(0)
    for entropy in [None] if method in ("learned", "prior-vq") else ["rans", "fixed"]:
        stream = stream_of(method, **({"entropy": entropy} if entropy else {}))
        for _ in range(20):
            body = bytearray(stream[:-4])
            body[random.integers(14, len(body))] = random.integers(256)
            outcomes = []
            for backend in BACKENDS:
                with contextlib.suppress(SmvqError):
                    outcomes += smvq_torch.decode(with_checksum(body), backend=backend, max_pixels=10_000)
            assert same(outcomes[:1], outcomes[1:])  # both refuse it, or both give one picture


@pytest.mark.parametrize("method", ALL)
def test_a_payload_that_is_too_short_or_too_long(method):
    stream = stream_of(method)
    codes = container.unpack(stream).codes
    for fields in (
        {"codes": ()},
        {"codes": (codes[0] + b"\0\0", *codes[1:])},
        {"codes": (b"", *codes[1:])},
        {"codes": (*codes[:-1], codes[-1] + b"\0\0")},
        {"codes": (*codes[:-1], codes[-1][:-2])},
        {"height": 900},
    ):
        with pytest.raises(StreamError, match="stream 1: damaged"):
            smvq_torch.decode([stream, altered(stream, **fields)])


def test_a_stream_that_names_another_methods_model():
    learned, smvq = stream_of("learned"), stream_of("smvq")
    for stream, other in ((learned, smvq), (smvq, learned)):
        with pytest.raises(smvq_torch.ModelError, match=r"another method.*--method"):
            smvq_torch.decode(altered(stream, model=container.unpack(other).model))


def test_the_pixel_limit_is_checked_before_allocating():
    stream = stream_of("learned")
    tracemalloc.start()
    try:
        for width, height in ((30_000, 30_000), (1 << 40, 1), (1 << 20, 1 << 20)):
            with pytest.raises(LimitError):
                smvq_torch.decode(altered(stream, width=width, height=height))
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", ["learned", "smvq", "ie-smvq"])
def test_a_payload_far_too_short_for_its_size_is_refused_before_allocating(method):
    stream = altered(stream_of(method), width=20_000, height=20_000)
    tracemalloc.start()
    try:
        with pytest.raises(StreamError):
            smvq_torch.decode(stream)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


def test_the_user_sets_the_limit():
    stream = stream_of("vq")
    for call in (
        lambda: smvq_torch.decode(stream, max_pixels=377),
        lambda: smvq_torch.encode(noise(1, 18, 21), max_pixels=377),
    ):
        with pytest.raises(LimitError, match=r"21×18 is over the limit of 377 pixels.*--max-pixels"):
            call()
    assert smvq_torch.decode(stream, max_pixels=378)[0].shape == (3, 18, 21)
    check_size(30_000, 30_000, 10**9)
