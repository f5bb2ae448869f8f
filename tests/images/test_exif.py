"""A stream may hold EXIF, so its bytes are pinned, and a damaged entry must not hide the others."""

import struct

import pytest
from PIL import ExifTags, Image

from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.images import exif

ORIENTATION_ENTRY = struct.Struct(">HHIH")


@pytest.fixture
def damaged():
    """A camera's EXIF, whose first entry points past the end."""
    tags = Image.Exif()
    tags[ExifTags.Base.Make] = "A maker"
    tags[ExifTags.Base.Orientation] = 6
    tags[ExifTags.IFD.Exif] = {ExifTags.IFD.Interop: {ExifTags.Base.InteropIndex: "R03"}}
    data = bytearray(tags.tobytes().removeprefix(exif.JPEG_PREFIX))
    struct.pack_into(">I", data, 18, 60_000)
    return bytes(data)


def test_the_bytes_that_state_only_an_orientation():
    assert exif.only_orientation(6) == bytes.fromhex("49492a00 08000000 0100 1201 0300 01000000 06000000 00000000")


def test_damaged_exif_is_worth_keeping(damaged):
    assert exif.says_more_than_orientation(damaged)


def test_entries_after_a_damaged_one_are_read(damaged):
    assert exif.orientation_of(damaged) == 6
    assert exif.states_adobe_rgb(damaged)


def test_turning_changes_no_byte_but_the_orientations(damaged):
    turned = ORIENTATION_ENTRY.pack(exif.ORIENTATION, 3, 1, 6)
    upright = ORIENTATION_ENTRY.pack(exif.ORIENTATION, 3, 1, 1)
    assert damaged.count(turned) == 1
    assert exif.upright(Metadata(exif=damaged), 6).exif == damaged.replace(turned, upright)
