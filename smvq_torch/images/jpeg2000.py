"""Reads JPEG 2000. Pillow shifts and cuts samples that are not of 8 bits, so imagecodecs reads those."""

import math
import re
import struct
from typing import IO, NamedTuple

import numpy as np
from PIL import Image

from smvq_torch._runtime.limits import check_size
from smvq_torch.bitstream.sampling import SPACES, Sampling
from smvq_torch.errors import ImageError
from smvq_torch.images.inventory import whole
from smvq_torch.images.inventory.boxes import boxes, number
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.notices import as_name, frames_notices, left_out, lost, unknown_parts
from smvq_torch.images.pillow import raster_of, reduced
from smvq_torch.images.raster import Raster
from smvq_torch.images.recognised import unsupported
from smvq_torch.images.tags import as_exif, as_xmp, checked_dpi

_CODE_START = b"\xff\x4f\xff\x51"
SIGNATURES = (b"\0\0\0\x0cjP  ", _CODE_START)
_SIZES = struct.Struct(">8x4I16xH")  # the far corner, the near one, and the count of components
_COMPONENT_BYTES = 3  # of each component after the sizes. The first is its depth: its bits less one, and this flag.
_SIGNED = 0x80
_UNSIGNED_BYTE = 7  # a depth
# Markers in the code stream.
_COMMENT = 0xFF64
_FIRST_TILE = 0xFF90
# The methods by which a colr box states colour.
_ENUMERATED = 1
_PROFILES = (2, 3)
_CODE_POINTS = 4
# Enumerated spaces.
_CMYK = 12
_USUAL_SPACES = (_CMYK, 16, 17, 18)  # and sRGB, grey and sYCC
# Kinds of channel.
_OPACITY = 1
_PREMULTIPLIED = 2
_CHANNEL = struct.Struct(">3H")
_LAYOUT = {b"jP  ", b"ftyp", b"jp2h", b"jp2c", b"rreq", b"free", b"ihdr", b"bpcc", b"colr", b"pclr", b"cmap", b"cdef"}
_UUID_BYTES = 16
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_EXIF = b"JpgTiffExif->JP2"
_GEOREFERENCES = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), bytes.fromhex("96a9f1f1dc98402da7aed68e34451809"))
_WRITERS_NOTE = re.compile(rb"Created by|Kakadu|Kdu-|Creator: JasPer")
_INCH = 0.0254  # metres


class _Channel(NamedTuple):
    component: int
    kind: int
    colour: int  # the one that it belongs to


class Jpeg2000:
    """An opened JPEG 2000 file, or a bare code stream."""

    format = "JPEG2000"

    def __init__(self, file: IO[bytes], max_pixels: int | None) -> None:
        self.file = file
        self.data = whole(file)
        bare = self.data.startswith(_CODE_START)
        self.boxes = [(b"jp2c", memoryview(self.data))] if bare else list(boxes(self.data))
        self.header = list(boxes(dict(self.boxes).get(b"jp2h", b"")))
        self.codes = [body for kind, body in self.boxes if kind == b"jp2c"]
        if not self.codes or self.codes[0][:4] != _CODE_START:
            raise ImageError("a damaged image (it has no code stream)")
        right, bottom, left, top, count = _SIZES.unpack_from(self.codes[0])
        self.size = right - left, bottom - top
        components = self.codes[0][_SIZES.size : _SIZES.size + _COMPONENT_BYTES * count]
        self.depths = bytes(components[::_COMPONENT_BYTES])
        if min(self.size) < 1 or count == 0 or count != len(self.depths):
            raise ImageError("a damaged image (its size cannot be read)")
        self.bits = max(depth % _SIGNED for depth in self.depths) + 1
        check_size(*self.size, max_pixels, pixel_bytes=count * math.ceil(self.bits / 8))

    def _space(self) -> int | None:
        """Return the first enumerated colour space that the file states."""
        for kind, body in self.header:
            if kind == b"colr" and number(body, 0, 1) == _ENUMERATED:
                return number(body, 3, 4)
        return None

    def _comments(self) -> list[bytes]:
        """Return the comments in the code stream's main header, but for those that only name its writer."""
        code = self.codes[0]
        start = 2  # after the marker of its start
        found = []
        while start < len(code):
            marker = number(code, start, 2)
            if marker == _FIRST_TILE:
                break
            end = start + 2 + number(code, start + 2, 2)
            if marker == _COMMENT:
                found.append(bytes(code[start + 6 : end]))  # after the marker, the length and the encoding
            start = end
        return [comment for comment in found if not _WRITERS_NOTE.match(comment)]

    def inventory(self) -> Inventory:
        inventory = Inventory(frames_notices(len(self.codes)))
        unknown = []
        for kind, body in self.boxes + self.header:
            uuid = bytes(body[:_UUID_BYTES]) if kind == b"uuid" else None
            if kind == b"colr":
                _note_colour(inventory, body)
            elif kind == b"res ":
                inventory.keep(dpi=_dpi(body))
            elif uuid == _XMP:
                inventory.keep(xmp=as_xmp(bytes(body[_UUID_BYTES:])))
            elif uuid == _EXIF:
                inventory.keep(exif=as_exif(bytes(body[_UUID_BYTES:])))
            elif uuid in _GEOREFERENCES or (kind == b"asoc" and b"gml" in bytes(body[:32])):
                inventory.notices.append(lost("georeference"))
            elif kind not in _LAYOUT:
                unknown.append(as_name(kind))
        comments = self._comments()
        if comments:
            inventory.keep(text=(("Comment", b"\n".join(comments).decode(errors="replace")),))
        inventory.notices += unknown_parts("part", unknown)
        return inventory

    def _channels(self) -> list[_Channel]:
        """Return the channels that the file describes."""
        table = dict(self.header).get(b"cdef", memoryview(b""))[2:]  # after their count
        whole_entries = table[: len(table) - len(table) % _CHANNEL.size]
        return [_Channel(*entry) for entry in _CHANNEL.iter_unpack(whole_entries)]

    def _bands(self, has_profile: bool) -> np.ndarray:
        """Decode all components as (C, H, W), with the colours first."""
        import imagecodecs

        bare = has_profile or len(self.depths) > 4  # given the boxes, the library would convert the colours
        data = bytes(self.codes[0]) if bare else self.data
        samples = imagecodecs.jpeg2k_decode(data, planar=False, numthreads=1)
        bands = np.atleast_3d(samples).transpose(2, 0, 1)
        channels = sorted(self._channels(), key=lambda channel: (channel.kind, channel.colour))
        order = [channel.component for channel in channels]
        if bare and sorted(order) == list(range(len(bands))):
            return bands[order]
        return bands

    def _maximum(self, sample_bytes: int) -> int | None:
        """Return the value of white, if the samples do not fill their type."""
        if self.bits == 8 * sample_bytes or b"pclr" in dict(self.header):
            return None
        value_bits = self.bits - 1 if self.depths[0] & _SIGNED else self.bits
        return ((1 << value_bits) - 1) or None

    def _own_samples(self, has_profile: bool) -> Raster:
        if len(set(self.depths)) > 1:
            raise unsupported("JPEG 2000 whose components differ in depth or sign")
        bands = self._bands(has_profile)
        kinds = {channel.kind for channel in self._channels()}
        if not kinds and len(bands) in (2, 4):
            kinds = {_OPACITY}
        is_cmyk = self._space() == _CMYK and len(bands) >= SPACES["cmyk"]
        least_colours = SPACES["cmyk"] if is_cmyk else 1
        alpha = None
        if kinds & {_OPACITY, _PREMULTIPLIED} and len(bands) > least_colours:
            bands, alpha = bands[:-1], bands[-1:]
        if is_cmyk:
            space = "cmyk"
        elif len(bands) >= SPACES["rgb"]:
            space = "rgb"
        else:
            space = "grey"
        premultiplied = alpha is not None and _PREMULTIPLIED in kinds
        sampling = Sampling(space, bands.dtype.name, maximum=self._maximum(bands.itemsize), premultiplied=premultiplied)
        return Raster(bands, alpha, sampling)

    def _is_for_pillow(self) -> bool:
        """Return whether it has up to four components of 8 bits, in a layout that Pillow reads rightly."""
        if set(self.depths) != {_UNSIGNED_BYTE} or len(self.depths) > 4:
            return False
        kinds = {channel.kind for channel in self._channels()}
        return len(self.depths) in (1, 3) or not kinds or _OPACITY in kinds

    def read(self, exact: bool) -> Raster:
        inventory = self.inventory()
        if self._is_for_pillow():
            return raster_of(Image.open(self.file, formats=("JPEG2000",)), inventory, exact)
        native = self._own_samples(has_profile=inventory.profile is not None)
        raster = native._replace(
            profile=inventory.profile, metadata=inventory.metadata, notices=tuple(inventory.notices)
        )
        return raster if exact else reduced(raster)


def _note_colour(inventory: Inventory, body: memoryview) -> None:
    """Keep what a colr box states, or give a notice. That starts at the box's fourth byte."""
    method = number(body, 0, 1)
    space = number(body, 3, 4)
    if method in _PROFILES:
        inventory.profile = bytes(body[3:]) or None
    elif method == _CODE_POINTS:
        inventory.keep_code_points(primaries=number(body, 3, 2), transfer=number(body, 5, 2))
    elif method != _ENUMERATED or space not in _USUAL_SPACES:
        inventory.notices.append(left_out(f"colour space, number {space},"))


def _dpi(resolution_box: memoryview) -> tuple[float, float] | None:
    """Return the first resolution in the box, which states dots a metre as fractions and powers of ten."""
    resolutions = list(dict(boxes(resolution_box)).values())
    if not resolutions:
        return None
    down, down_under, across, across_under, down_power, across_power = struct.unpack_from(">4H2b", resolutions[0])
    if not across_under or not down_under:
        return None
    dpi_across = _INCH * across / across_under * 10.0**across_power
    dpi_down = _INCH * down / down_under * 10.0**down_power
    return checked_dpi((dpi_across, dpi_down))
