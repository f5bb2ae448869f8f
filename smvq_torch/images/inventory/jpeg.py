"""The inventory of a JPEG file, from its segments."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from smvq_torch.images.exif import JPEG_PREFIX, Directories, states_adobe_rgb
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
_XMP, _PICTURES, _GAIN_MAP = b"http://ns.adobe.com/xap/1.0/\0", b"MPF\0", b"urn:iso:std:iso:ts:21496"
_UNDERSTOOD = (b"JFIF\0", b"JFXX\0", JPEG_PREFIX, _XMP, b"ICC_PROFILE\0", b"Adobe\0", _PICTURES, _GAIN_MAP)
_NAMES = {b"Photoshop": "IPTC", b"http://ns.adobe.com/xmp/extension": "extended XMP", b"JP": "JUMBF"}
_ENTRIES_TAG, _ENTRY_BYTES, _THUMBNAIL_CLASS = 0xB002, 16, 1  # in the list of pictures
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
    """Up to the end of the first picture, which is the last of them."""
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
    """The segment that states the process, and starts with the depth."""
    return next((segment for segment in segments(data) if segment.marker in _FRAMES and segment.body), None)


def _listed_pictures(segment: Segment) -> tuple[int, int]:
    """How many are no thumbnails, and where the last of all ends in the file."""
    listing = Directories(segment.body[len(_PICTURES) :])
    count = 0
    end = 0
    if place := listing.entries().get(_ENTRIES_TAG):
        first = listing.number(place + 8, 4)
        for entry in range(first, min(first + listing.number(place + 4, 4), len(listing.data)), _ENTRY_BYTES):
            count += listing.number(entry, 4) >> 16 & 255 != _THUMBNAIL_CLASS
            if offset := listing.number(entry + 8, 4):
                end = max(end, segment.start + len(_PICTURES) + offset + listing.number(entry + 4, 4))
    return count, end


def _name(segment: Segment) -> str:
    known = next((name for start, name in _NAMES.items() if segment.body.startswith(start)), None)
    stated = known or as_name(segment.body[:16].partition(b"\0")[0])
    return f"APP{segment.marker - _APPLICATIONS.start}" + f" ({stated})" * bool(stated)


def take(data: bytes) -> Inventory:
    inventory = Inventory()
    found = list(segments(data))
    extras = [segment for segment in found if segment.marker in _APPLICATIONS]

    def starting(start: bytes) -> list[Segment]:
        return [extra for extra in extras if extra.body.startswith(start)]

    pictures, end = _listed_pictures(starting(_PICTURES)[0]) if starting(_PICTURES) else (1, 0)
    attached = {name for segment in starting(_XMP) for name in announced(segment.body)}
    attached |= {"gain map"} if starting(_GAIN_MAP) else set()
    inventory.notices += map(lost, sorted(attached))
    inventory.frames = pictures - len(attached)
    rest = data[max(end, found[-1].start) :].strip(_PADDING) if found and found[-1].marker == _END else b""
    if rest and not attached:
        is_media = rest.startswith(b"\xd8\xff") or b"ftyp" in rest  # the padding took a picture's first byte
        inventory.notices.append(lost("appended picture or video") if is_media else left_out("data after the picture"))
    inventory.notices += unknown_parts(
        "segment", (_name(extra) for extra in extras if not extra.body.startswith(_UNDERSTOOD))
    )
    if len(comments := [segment.body.decode(errors="replace") for segment in found if segment.marker == _COMMENT]) > 1:
        inventory.keep(text=(("Comment", "\n".join(comments)),))
    exif = [segment.body[len(JPEG_PREFIX) :] for segment in starting(JPEG_PREFIX)]
    if exif and states_adobe_rgb(exif[0]) and not starting(b"ICC_PROFILE\0"):
        inventory.keep(colour=tuple(_ADOBE_RGB.items()))
    return inventory
