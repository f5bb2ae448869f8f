"""The inventory of a JPEG file, from its segments."""

import contextlib
import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from PIL import Image

from smvq_torch.errors import DAMAGE
from smvq_torch.images.exif import JPEG_PREFIX, states_adobe_rgb
from smvq_torch.images.inventory.boxes import number
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.notices import as_name, left_out, lost, unknown_parts
from smvq_torch.images.xmp import announced

_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # those that have a length, and the end
_END = 0xD9
_COMMENT = 0xFE
_APPLICATIONS = range(0xE0, 0xF0)
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
LOSSLESS_FRAME = 0xC3
HIERARCHICAL_FRAMES = {0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF}
# How the bodies of application segments start.
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_PROFILE = b"ICC_PROFILE\0"
_PICTURES = b"MPF\0"  # the list of the file's pictures, which is laid out as EXIF is
_GAIN_MAP = b"urn:iso:std:iso:ts:21496"
_UNDERSTOOD = (b"JFIF\0", b"JFXX\0", JPEG_PREFIX, _XMP, _PROFILE, b"Adobe\0", _PICTURES, _GAIN_MAP)
_NAMES = {b"Photoshop": "IPTC", b"http://ns.adobe.com/xmp/extension": "extended XMP", b"JP": "JUMBF"}
# In the list of pictures.
_ENTRIES_TAG = 0xB002
_ENTRY = "3I4x"  # a picture's attributes, length and offset
_THUMBNAIL_CLASS = 1
_ADOBE_RGB = {
    b"gAMA": struct.pack(">I", 45471),
    b"cHRM": struct.pack(">8I", 31270, 32900, 64000, 33000, 21000, 71000, 15000, 6000),
}
_PADDING = b"\0\xff\r\n "


class Segment(NamedTuple):
    marker: int
    start: int  # of its body
    body: bytes


def segments(data: bytes) -> Iterator[Segment]:
    """Yield the first picture's segments. The last is the marker of its end, if it has one."""
    start = 0
    while found := _MARKER.search(data, start):
        marker = found[0][1]
        start = found.end()
        if marker == _END:
            yield Segment(marker, start, b"")
            return
        length = number(data, start, 2)
        yield Segment(marker, start + 2, data[start + 2 : start + length])
        start += length


def frame_of(data: bytes) -> Segment | None:
    """Return the frame header. Its marker states the process, and its body starts with the depth."""
    return next((segment for segment in segments(data) if segment.marker in _FRAMES and segment.body), None)


def _list_entries(segment: Segment) -> list[tuple[int, int, int]]:
    """Return the entries of a list of pictures. A damaged list has none, so its pictures count as appended data."""
    with contextlib.suppress(*DAMAGE):
        listing = Image.Exif()
        listing.load(segment.body[len(_PICTURES) :])
        return list(struct.iter_unpack(f"{listing.endian}{_ENTRY}", listing[_ENTRIES_TAG]))
    return []


def _listed_pictures(segment: Segment) -> tuple[int, int]:
    """Return how many listed pictures are no thumbnails, and where the last of all ends in the file."""
    origin = segment.start + len(_PICTURES)
    count = 0
    end = 0
    for attributes, length, offset in _list_entries(segment):
        picture_class = (attributes >> 16) & 0xFF
        if picture_class != _THUMBNAIL_CLASS:
            count += 1
        if offset:  # the first picture has none
            end = max(end, origin + offset + length)
    return count, end


def _name(segment: Segment) -> str:
    """Name an application segment for a notice, as in "APP13 (IPTC)"."""
    application = f"APP{segment.marker - _APPLICATIONS.start}"
    for start, name in _NAMES.items():
        if segment.body.startswith(start):
            return f"{application} ({name})"
    identifier, _, _ = segment.body[:16].partition(b"\0")
    stated = as_name(identifier)
    return f"{application} ({stated})" if stated else application


def _trailer_notices(trailer: bytes) -> list[str]:
    """Return the notice of what follows the last picture, unless that is only padding."""
    rest = trailer.strip(_PADDING)
    if not rest:
        return []
    if rest.startswith(b"\xd8\xff") or b"ftyp" in rest:  # the padding took a picture's first byte
        return [lost("appended picture or video")]
    return [left_out("data after the picture")]


def take(data: bytes) -> Inventory:
    inventory = Inventory()
    found = list(segments(data))
    applications = [segment for segment in found if segment.marker in _APPLICATIONS]

    def starting(start: bytes) -> list[Segment]:
        return [segment for segment in applications if segment.body.startswith(start)]

    attached = {name for segment in starting(_XMP) for name in announced(segment.body)}
    if starting(_GAIN_MAP):
        attached.add("gain map")
    inventory.notices += map(lost, sorted(attached))

    listings = starting(_PICTURES)
    pictures, listed_end = _listed_pictures(listings[0]) if listings else (1, 0)
    inventory.frames = pictures - len(attached)
    if found and found[-1].marker == _END and not attached:
        end = max(listed_end, found[-1].start)
        inventory.notices += _trailer_notices(data[end:])

    unknown = [_name(segment) for segment in applications if not segment.body.startswith(_UNDERSTOOD)]
    inventory.notices += unknown_parts("segment", unknown)

    comments = [segment.body.decode(errors="replace") for segment in found if segment.marker == _COMMENT]
    if len(comments) > 1:  # Pillow keeps only one
        inventory.keep(text=(("Comment", "\n".join(comments)),))

    exif = [segment.body.removeprefix(JPEG_PREFIX) for segment in starting(JPEG_PREFIX)]
    if exif and states_adobe_rgb(exif[0]) and not starting(_PROFILE):
        inventory.keep(colour=tuple(_ADOBE_RGB.items()))
    return inventory
