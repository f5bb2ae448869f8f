"""A small stream, model or tar file that claims much is refused, within a cap on memory."""

import gzip
import json
import tarfile

import pytest
import torch

import smvq_torch
from smvq_torch import FileError, LimitError, ModelError, StreamError
from smvq_torch.bitstream import container
from smvq_torch.bitstream.metadata import EXIF, MAX_METADATA_BYTES
from smvq_torch.nn import prior_streams
from smvq_torch.nn.prior import _keyed
from smvq_torch.nn.streams import alphabets_of

from helpers import altered, capped, noise, photo, with_checksum

SIDE, PARTS = 22_000, 231  # just within the pixel limit


def refusal(stream):
    with capped(), pytest.raises((StreamError, LimitError)) as caught:
        smvq_torch.decode(stream)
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


@pytest.mark.parametrize("way", [0, 3, 4])
def test_a_huge_picture_of_wide_samples(way):
    stream = coded(photo()[:1].int() * 70_001, method="lossless")
    words = parts(1, 2)
    values = container.varint(1 + len(words)) + bytes(1) + words
    table = container.varint(500_000) + values + bytes(1) if way == 4 else b""
    part = bytes([way]) + table + words
    code = (container.varint(len(part)) + part) * PARTS
    assert "samples" in refusal(altered(stream, width=SIDE, height=SIDE, codes=(code,)))


def test_many_bands_over_the_limit():
    stream = coded(photo()[:1], method="lossless")
    assert "limit" in refusal(altered(stream, channels=65535, width=1000, height=1000))


def test_many_bands_with_every_part_there():
    stream = coded(photo()[:1], method="lossless")
    assert "samples" in refusal(altered(stream, channels=65535, width=170, height=170, codes=(parts(1, 8192),)))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tune": "psnr"}, {"fast_decode": True}])
def test_a_huge_learned_picture(options):
    stream = coded(torch.cat([photo(height=8, width=8), photo("camera", 8, 8)]), quality=1, **options)
    assert "damaged" in refusal(altered(stream, width=SIDE, height=SIDE))


@pytest.mark.parametrize("lanes", [0, 16, 17, 255])
def test_many_lanes(lanes):
    stream = coded(photo(), tune="psnr")
    header, *rest = container.unpack(stream).codes
    assert "damaged" in refusal(altered(stream, codes=(header[:2] + bytes([lanes]) + header[3:], *rest)))


@pytest.fixture(scope="module")
def up_to_exif():
    """A stream's bytes up to the length of its only chunk, which is EXIF."""
    whole = container.unpack(coded(photo(), method="lossless"))
    return container.pack(whole._replace(codes=(), sampling=None))[:-5] + bytes([1, EXIF])


def test_huge_metadata_that_are_not_there(up_to_exif):
    assert "past its end" in refusal(with_checksum(up_to_exif + container.varint(1 << 39)))


def test_metadata_over_the_limit(up_to_exif):
    size = MAX_METADATA_BYTES + 1
    assert "metadata" in refusal(with_checksum(up_to_exif + container.varint(size) + bytes(size)))


@pytest.mark.slow
@pytest.mark.parametrize("state_size", [None, 1, 4])
def test_a_huge_tensor(state_size):
    vq = smvq_torch.nn.SideMatchVQ(channels=2, block=1, codebook_size=16, state_size=state_size)
    [stream] = vq.compress(torch.rand(1, 2, 3, 3))
    with pytest.raises(StreamError, match="damaged"), capped():
        vq.decompress([with_checksum(stream[:5] + container.varint(SIDE) * 2 + stream[7:-4])])


@pytest.mark.parametrize("claims_header", [False, True])
def test_a_huge_model(tmp_path, claims_header):
    header = json.dumps({"format": {"dtype": "I32", "shape": [1 << 36], "data_offsets": [0, 1 << 38]}}).encode()
    length = 1 << 38 if claims_header else len(header)
    (tmp_path / "a.safetensors").write_bytes(length.to_bytes(8, "little") + header + bytes(64))
    with capped(), pytest.raises(ModelError, match=r"a\.safetensors: not a model file"):
        smvq_torch.create_codec(model=tmp_path / "a.safetensors")


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME])
def test_a_huge_member_of_a_tar_file(tmp_path, kind, wrap):
    pack = smvq_torch.pack  # so that importing it is not counted
    member = tarfile.TarInfo("a.png")
    member.size, member.type = 1 << 32, kind
    (tmp_path / "a.tar").write_bytes(wrap(member.tobuf() + bytes(4096)))
    with capped(), pytest.raises(FileError, match=r"a\.tar: is neither a folder nor a sound tar file"):
        pack(tmp_path / "a.tar", tmp_path / "b.tar")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["prior-vq", "smvq"])
def test_a_huge_picture_of_format_4(method):
    model = None if method == "prior-vq" else smvq_torch.make_model(noise(9, 2, 2))
    [stream] = smvq_torch.encode(photo("camera", 8, 8), method, model=model)
    codec = smvq_torch.create_codec(method, model=model)
    codec.read(stream)
    for opening in (codec.decode, codec.read):
        with capped(), pytest.raises(LimitError, match="over the limit"):
            opening(altered(stream, width=3 * SIDE, height=SIDE))
        with capped(), pytest.raises(StreamError, match="too short"):
            opening(altered(stream, width=SIDE, height=SIDE, codes=(b"",)))


@pytest.mark.parametrize("shape", [(1, 2**15, 2**15), (2**30, 8, 16), (2**28, 1, 1), (1, 1, 2**28), (1, 2**27, 2)])
def test_a_huge_grid_or_video(shape):
    prior = smvq_torch.nn.SideMatchPrior(4, frames=True)
    stream = prior_streams.pack(shape, bytes(99), prior.exact()[1])
    with capped(), pytest.raises(LimitError, match="over the limit"):
        prior.decompress(stream)


@pytest.fixture(scope="module")
def layer():
    return smvq_torch.nn.SideMatchVQ(256, 1, 4, None, prior=True)


def test_the_user_lowers_the_limit_on_a_grid(layer):
    with pytest.raises(LimitError, match="limit of 11 indices"):
        layer.prior.decompress(layer.prior.compress(torch.zeros(1, 3, 4).long()), max_indices=11)


def test_a_layer_with_large_codewords_has_a_lower_limit(layer):
    key = _keyed(layer.prior.exact()[1], alphabets_of(layer).fingerprint)
    with capped(), pytest.raises(LimitError, match="over the limit"):
        layer.decompress([prior_streams.pack((4000, 4000), bytes(99), key)])


def test_a_huge_codebook_in_a_stream():
    stream = coded(photo("camera", 8, 8), method="prior-vq")
    assert "codebook_size must be" in refusal(altered(stream, options=(1 << 36, 1)))


def test_a_huge_codebook_for_a_prior():
    with capped(), pytest.raises(smvq_torch.OptionError, match="codebook_size"):
        smvq_torch.nn.SideMatchPrior(2**18 + 1)
