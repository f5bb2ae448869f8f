import pytest

from smvq_torch.bitstream import container
from smvq_torch.errors import StreamError

from helpers import with_checksum

STREAM = container.Stream(
    method=2, options=(257, 0), width=300, height=2, channels=1, model=b"hash", codes=(b"code",), profile=b"icc"
)
BODY = b"SMVQ\x01\x02\x02\x81\x02\x00\xac\x02\x02\x01hash\x02\x80\x03icc\x01\x04code"


def with_version(version):
    return with_checksum(BODY.replace(b"Q\x01", b"Q" + bytes([version])))


def with_profile_tag(tag):
    return with_checksum(BODY.replace(b"\x80\x03", bytes([tag, 3])))


def test_the_container_to_the_byte():
    assert container.pack(STREAM) == with_checksum(BODY)


def test_an_unknown_optional_chunk_is_skipped():
    assert container.unpack(with_profile_tag(0x90)) == STREAM._replace(profile=None)


def test_an_unknown_needed_chunk_is_refused():
    with pytest.raises(StreamError, match="upgrade smvq-torch"):
        container.unpack(with_profile_tag(0x10))


@pytest.mark.parametrize("version", [2, 3])
def test_a_known_version_is_read(version):
    assert container.unpack(with_version(version)) == STREAM._replace(version=version)


def test_a_later_version_is_refused():
    with pytest.raises(StreamError, match="upgrade smvq-torch"):
        container.unpack(with_version(5))
