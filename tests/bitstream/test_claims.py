"""A small stream that claims much is refused, within a cap on memory."""

import tracemalloc

import pytest
import torch

import smvq_torch
from smvq_torch import LimitError, StreamError
from smvq_torch.bitstream import container
from smvq_torch.bitstream.metadata import EXIF, MAX_METADATA_BYTES

from helpers import altered, photo, threads, with_checksum

SIDE, PARTS = 22_000, 231  # just within the pixel limit
CAP = 64 << 20


def refusal(stream):
    tracemalloc.start()
    try:
        with threads(1), pytest.raises((StreamError, LimitError)) as caught:
            smvq_torch.decode(stream)
        assert tracemalloc.get_traced_memory()[1] < CAP
    finally:
        tracemalloc.stop()
    return str(caught.value)


def coded(image, **options):
    [stream] = smvq_torch.encode(image, **options)
    smvq_torch.decode(stream)  # so that compiling is not counted
    return stream


def parts(way, count):
    return (container.varint(12) + bytes([way, 0, *range(100, 110)])) * count


@pytest.mark.parametrize("way", [0, 1, 2, 5, 6])
def test_a_huge_picture_with_every_part_there(way):
    stream = coded(photo(), method="lossless")
    assert "samples" in refusal(altered(stream, width=SIDE, height=SIDE, codes=(parts(way, PARTS),)))


def test_many_bands():
    stream = coded(photo()[:1], method="lossless")
    assert "limit" in refusal(altered(stream, channels=65535, width=1000, height=1000))
    assert "samples" in refusal(altered(stream, channels=65535, width=170, height=170, codes=(parts(1, 8192),)))


@pytest.mark.parametrize("options", [{}, {"tune": "psnr"}, {"fast_decode": True}])
def test_a_huge_learned_picture(options):
    stream = coded(torch.cat([photo(height=8, width=8), photo("camera", 8, 8)]), quality=1, **options)
    assert "damaged" in refusal(altered(stream, width=SIDE, height=SIDE))


@pytest.mark.parametrize("lanes", [0, 16, 17, 255])
def test_many_lanes(lanes):
    stream = coded(photo(), tune="psnr")
    header, *rest = container.unpack(stream).codes
    assert "damaged" in refusal(altered(stream, codes=(header[:2] + bytes([lanes]) + header[3:], *rest)))


def test_huge_metadata():
    whole = container.unpack(coded(photo(), method="lossless"))
    start = container.pack(whole._replace(codes=(), sampling=None))[:-5] + bytes([1, EXIF])
    assert "past its end" in refusal(with_checksum(start + container.varint(1 << 39)))
    size = MAX_METADATA_BYTES + 1
    assert "metadata" in refusal(with_checksum(start + container.varint(size) + bytes(size)))
