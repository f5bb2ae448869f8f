"""Small changes to EXIF and XMP. EXIF is changed in place, since makers' notes hold offsets that must not move."""

import re
import struct
from typing import Literal

from smvq_torch.bitstream.metadata import Metadata

ORIENTATION, EXIF_DIRECTORY, GPS_DIRECTORY = 0x0112, 0x8769, 0x8825  # tags
_INTEROPERABILITY_DIRECTORY, _RULES = 0xA005, 1
_SHORT = 3  # a type
JPEG_PREFIX = b"Exif\0\0"
_ENTRY_BYTES, _INLINE_BYTES = 12, 4
_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}  # the others take one
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>\s*))[2-8]""")
_XMP_POSITION = re.compile(
    rb"""\s[\w-]+:(?:GPS\w*|Gps\w*)\s*=\s*("[^"]*"|'[^']*')|<([\w-]+:(?:GPS|Gps)\w*)\b[^<>]*>[^<]*</\2>"""
)


class Directories:
    """EXIF's tags. Whatever lies outside the data counts as absent."""

    def __init__(self, exif: bytes) -> None:
        self.data = bytearray(exif)
        self.order: Literal["little", "big"] = "little" if exif[:2] == b"II" else "big"

    def number(self, place: int, length: int) -> int:
        return int.from_bytes(self.data[place : place + length], self.order)

    def entries(self, directory: int | None = None) -> dict[int, int]:
        """Each tag's place. By default, of the first directory."""
        start = (self.number(4, 4) if directory is None else directory) + 2
        stop = min(start + _ENTRY_BYTES * self.number(start - 2, 2), len(self.data) - _ENTRY_BYTES + 1)
        return {self.number(place, 2): place for place in range(start, stop, _ENTRY_BYTES)}

    def clear(self, place: int, length: int) -> None:
        self.data[place : place + length] = bytes(len(self.data[place : place + length]))


def says_more_than_orientation(exif: bytes) -> bool:
    return bool(set(Directories(exif).entries()) - {ORIENTATION})


def states_adobe_rgb(exif: bytes) -> bool:
    """As cameras do, which then store no profile."""
    tiff = Directories(exif)
    directory = None
    for tag in (EXIF_DIRECTORY, _INTEROPERABILITY_DIRECTORY):
        if not (place := tiff.entries(directory).get(tag)):
            return False
        directory = tiff.number(place + 8, 4)
    place = tiff.entries(directory).get(_RULES)
    return place is not None and tiff.data[place + 8 : place + 11] == b"R03"


def orientation_of(exif: bytes | None) -> int:
    place = (tiff := Directories(exif or b"")).entries().get(ORIENTATION)
    return tiff.number(place + 8, min(_TYPE_BYTES.get(tiff.number(place + 2, 2), 1), _INLINE_BYTES)) if place else 1


def only_orientation(orientation: int) -> bytes | None:
    """The shortest EXIF that states it."""
    if orientation not in range(2, 9):
        return None
    return b"II*\0" + struct.pack("<IHHHIII", 8, 1, ORIENTATION, _SHORT, 1, orientation, 0)


def upright(metadata: Metadata, orientation: int) -> Metadata:
    """For pixels that have been turned as `orientation` said."""
    if orientation not in range(2, 9):
        return metadata
    exif, xmp, dpi = metadata.exif, metadata.xmp, metadata.dpi
    if exif and (place := (tiff := Directories(exif)).entries().get(ORIENTATION)):
        length = min(_TYPE_BYTES.get(tiff.number(place + 2, 2), 1), _INLINE_BYTES)
        tiff.data[place + 8 : place + 8 + length] = (1).to_bytes(length, tiff.order)
        exif = bytes(tiff.data)
    dpi = (dpi[1], dpi[0]) if dpi and orientation > 4 else dpi
    if (size := metadata.pixel_size) and orientation > 4:
        metadata = metadata._replace(pixel_size=size._replace(across=size.down, down=size.across))
    return metadata._replace(exif=exif, xmp=xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", xmp), dpi=dpi)


def without_position(metadata: Metadata) -> Metadata:
    exif = metadata.exif
    if exif and (place := (tiff := Directories(exif)).entries().get(GPS_DIRECTORY)):
        directory = tiff.number(place + 8, 4)
        for entry in tiff.entries(directory).values():
            length = _TYPE_BYTES.get(tiff.number(entry + 2, 2), 1) * tiff.number(entry + 4, 4)
            if length > _INLINE_BYTES:
                tiff.clear(tiff.number(entry + 8, 4), length)
        tiff.clear(directory, 2 + _ENTRY_BYTES * tiff.number(directory, 2))
        exif = bytes(tiff.data)
    return metadata._replace(exif=exif, xmp=metadata.xmp and _XMP_POSITION.sub(b"", metadata.xmp))
