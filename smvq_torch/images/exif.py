"""Small readings of EXIF and changes to it, and the same changes to XMP.

Pillow's `Image.Exif` cannot do these. It writes EXIF anew, which drops the thumbnail and moves makers' notes, whose
offsets must not move. And it stops reading at the first damaged entry, while the entries after that one still decide
what a stream holds and how it is turned. So `_Directories` finds entries where they lie, and changes them in place.
"""

import re
from typing import Literal, NamedTuple

from PIL import ExifTags, Image

from smvq_torch.bitstream.metadata import Metadata

ORIENTATION = ExifTags.Base.Orientation.value
EXIF_DIRECTORY = ExifTags.IFD.Exif.value
GPS_DIRECTORY = ExifTags.IFD.GPSInfo.value
JPEG_PREFIX = b"Exif\0\0"
UPRIGHT = 1  # the orientation of pixels that need no turning
TRANSPOSING = (5, 6, 7, 8)  # the orientations that swap width and height
_TURNING = range(2, 9)
_ADOBE_RGB_INDEX = b"R03"
_COUNT_BYTES = 2  # a directory starts with the count of its entries
_ENTRY_BYTES = 12
_FIELD_BYTES = 4  # an entry's last field holds its values if they fit, and otherwise their offset
_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}  # by TIFF's type. The others take one.
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>\s*))[2-8]""")
_XMP_POSITION = re.compile(
    rb"""\s[\w-]+:(?:GPS\w*|Gps\w*)\s*=\s*("[^"]*"|'[^']*')|<([\w-]+:(?:GPS|Gps)\w*)\b[^<>]*>[^<]*</\2>"""
)


class _Entry(NamedTuple):
    value_bytes: int  # of each value
    values: int  # how many it has
    field: int  # where its last field lies

    @property
    def number_bytes(self) -> int:
        """The length of its first value, as far as that lies in the field."""
        return min(self.value_bytes, _FIELD_BYTES)


class _Directories:
    """The entries of EXIF's directories. Whatever lies outside the data counts as absent."""

    def __init__(self, exif: bytes) -> None:
        self.data = bytearray(exif)
        self.order: Literal["little", "big"] = "little" if exif[:2] == b"II" else "big"
        self.first = self.number(4, length=4)  # where the first directory lies

    def number(self, place: int, length: int) -> int:
        return int.from_bytes(self.data[place : place + length], self.order)

    def offset_in(self, entry: _Entry) -> int:
        return self.number(entry.field, _FIELD_BYTES)

    def length_of(self, directory: int) -> int:
        return _COUNT_BYTES + _ENTRY_BYTES * self.number(directory, _COUNT_BYTES)

    def places(self, directory: int) -> dict[int, int]:
        """Return where each of a directory's entries lies, by its tag."""
        stop = min(directory + self.length_of(directory), len(self.data) - _ENTRY_BYTES + 1)
        return {self.number(place, length=2): place for place in range(directory + _COUNT_BYTES, stop, _ENTRY_BYTES)}

    def entry_at(self, place: int) -> _Entry:
        kind = self.number(place + 2, length=2)
        values = self.number(place + 4, length=4)
        return _Entry(_TYPE_BYTES.get(kind, 1), values, field=place + 8)

    def find(self, directory: int, tag: int) -> _Entry | None:
        place = self.places(directory).get(tag)
        return None if place is None else self.entry_at(place)

    def clear(self, place: int, length: int) -> None:
        span = slice(place, place + length)
        self.data[span] = bytes(len(self.data[span]))


def says_more_than_orientation(exif: bytes) -> bool:
    tiff = _Directories(exif)
    return any(tag != ORIENTATION for tag in tiff.places(tiff.first))


def states_adobe_rgb(exif: bytes) -> bool:
    """Return whether the interoperability index names Adobe RGB. Cameras say it so, and then store no profile."""
    tiff = _Directories(exif)
    directory = tiff.first
    for tag in (EXIF_DIRECTORY, ExifTags.IFD.Interop):
        pointer = tiff.find(directory, tag)
        if pointer is None:
            return False
        directory = tiff.offset_in(pointer)
    index = tiff.find(directory, ExifTags.Base.InteropIndex)
    return index is not None and tiff.data.startswith(_ADOBE_RGB_INDEX, index.field)


def orientation_of(exif: bytes | None) -> int:
    tiff = _Directories(exif or b"")
    entry = tiff.find(tiff.first, ORIENTATION)
    if entry is None:
        return UPRIGHT
    return tiff.number(entry.field, entry.number_bytes)


def only_orientation(orientation: int) -> bytes | None:
    """Return the shortest EXIF that states an orientation, or None if that turns nothing."""
    if orientation not in _TURNING:
        return None
    exif = Image.Exif()
    exif.endian = "<"
    exif[ORIENTATION] = orientation
    return exif.tobytes().removeprefix(JPEG_PREFIX)


def _with_upright_orientation(exif: bytes) -> bytes:
    tiff = _Directories(exif)
    entry = tiff.find(tiff.first, ORIENTATION)
    if entry is None:
        return exif
    tiff.data[entry.field : entry.field + entry.number_bytes] = UPRIGHT.to_bytes(entry.number_bytes, tiff.order)
    return bytes(tiff.data)


def upright(metadata: Metadata, orientation: int) -> Metadata:
    """Return the metadata that fit the pixels once they have been turned as `orientation` says."""
    if orientation not in _TURNING:
        return metadata
    if metadata.exif:
        metadata = metadata._replace(exif=_with_upright_orientation(metadata.exif))
    if metadata.xmp:
        metadata = metadata._replace(xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp))
    if orientation in TRANSPOSING and metadata.dpi:
        across, down = metadata.dpi
        metadata = metadata._replace(dpi=(down, across))
    if orientation in TRANSPOSING and metadata.pixel_size:
        size = metadata.pixel_size
        metadata = metadata._replace(pixel_size=size._replace(across=size.down, down=size.across))
    return metadata


def _with_gps_cleared(exif: bytes) -> bytes:
    """Overwrite the GPS directory with zeros, and the values that it keeps elsewhere."""
    tiff = _Directories(exif)
    pointer = tiff.find(tiff.first, GPS_DIRECTORY)
    if pointer is None:
        return exif
    directory = tiff.offset_in(pointer)
    for place in tiff.places(directory).values():
        entry = tiff.entry_at(place)
        length = entry.value_bytes * entry.values
        if length > _FIELD_BYTES:
            tiff.clear(tiff.offset_in(entry), length)
    tiff.clear(directory, tiff.length_of(directory))
    return bytes(tiff.data)


def without_position(metadata: Metadata) -> Metadata:
    """Take the GPS position out of the EXIF and the XMP."""
    if metadata.exif:
        metadata = metadata._replace(exif=_with_gps_cleared(metadata.exif))
    if metadata.xmp:
        metadata = metadata._replace(xmp=_XMP_POSITION.sub(b"", metadata.xmp))
    return metadata
