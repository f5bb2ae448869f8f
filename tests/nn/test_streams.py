"""The streams of `SideMatchVQ`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch import ImageError, LimitError, ModelError, SmvqError, StreamError, nn
from smvq_torch.bitstream.container import varint
from smvq_torch.nn import functional as F

from helpers import photo, with_checksum


def quantiser(*settings):
    vq = nn.SideMatchVQ(1, 1, 5, *settings)
    vq.codebook.data.copy_(torch.tensor([0.0, 60, 120, 180, 240]).view(5, 1, 1, 1))
    return vq


X = photo("camera", 12, 16)[None].float()


@given(st.integers(1, 70), st.integers(0, 70), st.integers(1, 6), st.integers(1, 6))
def test_round_trip(size, state, rows, columns):
    torch.manual_seed(size)
    vq, x = nn.SideMatchVQ(3, 2, size, min(state, size) or None), torch.randn(2, 3, 2 * rows, 2 * columns)
    streams = vq.compress(x)
    assert torch.equal(vq.decompress(streams), vq(x)[0])
    assert streams[1:] == vq.compress(x[1:])


def test_a_recorded_stream():
    x = (torch.arange(48.0).view(1, 1, 6, 8) * 37) % 256
    assert quantiser(3).compress(x)[0].hex() == "534d5654010608754ca1232eb8eaa55fdebe5180797f9b3d80db55a97734d47098"


def test_side_match_makes_a_photograph_smaller():
    x = photo("camera", 256, 256)[None].float()
    side, plain = nn.SideMatchVQ(1, 4, 64, 64).fit(x), nn.SideMatchVQ(1, 4, 64, None)
    plain.load_state_dict(side.state_dict())
    assert len(side.compress(x)[0]) < 0.7 * len(plain.compress(x)[0])


def test_damage_is_refused():
    vq = quantiser(3)
    [stream] = vq.compress(X)
    for place in range(len(stream)):
        for damaged in (stream[:place], stream[:place] + bytes([stream[place] ^ 4]) + stream[place + 1 :]):
            with pytest.raises(StreamError, match="stream 1"):
                vq.decompress([stream, damaged])


def test_damage_under_a_repaired_checksum_is_refused():
    vq = quantiser(3)
    body = vq.compress(X)[0][:-4]
    for place in range(len(body) - 4):  # the code's last bytes have bits to spare
        with pytest.raises(SmvqError):
            vq.decompress([with_checksum(body[:place] + bytes([body[place] ^ 4]) + body[place + 1 :])])


def test_a_claim_of_a_huge_picture_is_refused():
    vq = quantiser(3)
    body = vq.compress(X)[0][:-4]
    for side, error in ((1 << 20, LimitError), (20_000, StreamError)):
        with pytest.raises(error):
            vq.decompress([with_checksum(body[:5] + 2 * varint(side) + body[7:])])


def test_another_codebook_or_setting_is_refused():
    moved = quantiser(3)
    moved.codebook.data[0] += 1e-3
    for other in (moved, quantiser(4), quantiser(None)):
        with pytest.raises(ModelError, match="another codebook"):
            other.decompress(quantiser(3).compress(X))


def test_a_function_that_ranks_otherwise_is_refused():
    first, second = quantiser(3, lambda a, b: F.side_match(a, b)), quantiser(3, lambda a, b: -F.side_match(a, b))
    with pytest.raises(ModelError, match="ranks the codewords otherwise"):
        second.decompress(first.compress(X))


def test_nan_is_refused():
    vq = quantiser(3)
    with pytest.raises(ImageError, match="NaN"):
        vq.compress(X * torch.nan)


def test_streams_of_two_sizes_are_refused():
    vq = quantiser(3)
    with pytest.raises(StreamError, match="size differs"):
        vq.decompress(vq.compress(X) + vq.compress(X.mT))
