"""Reads JPEG 2000. Pillow shifts and cuts samples that are not of 8 bits, so imagecodecs reads those."""

import re
import struct
from typing import IO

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
_SIGNED, _COMMENT, _FIRST_TILE = 0x80, 0xFF64, 0xFF90
_ENUMERATED, _PROFILES, _CODE_POINTS = 1, (2, 3), 4  # ways to state colour
_CMYK = 12
_USUAL_SPACES = (12, 16, 17, 18)
_OPACITY, _PREMULTIPLIED = 1, 2  # kinds of channel
_LAYOUT = {b"jP  ", b"ftyp", b"jp2h", b"jp2c", b"rreq", b"free", b"ihdr", b"bpcc", b"colr", b"pclr", b"cmap", b"cdef"}
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_EXIF = b"JpgTiffExif->JP2"
_GEOREFERENCES = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), bytes.fromhex("96a9f1f1dc98402da7aed68e34451809"))
_WRITERS_NOTE = re.compile(rb"Created by|Kakadu|Kdu-|Creator: JasPer")
_INCH = 0.0254  # metres


class Jpeg2000:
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
        self.depths = bytes(self.codes[0][_SIZES.size : _SIZES.size + 3 * count : 3])  # less one, below the sign
        if min(self.size) < 1 or not 0 < count == len(self.depths):
            raise ImageError("a damaged image (its size cannot be read)")
        self.bits = max(depth % _SIGNED for depth in self.depths) + 1
        check_size(*self.size, max_pixels, count * -(-self.bits // 8))

    def _space(self) -> int | None:
        stated = (number(body, 3, 4) for kind, body in self.header if kind == b"colr" and body[:1] == b"\1")
        return next(stated, None)

    def _comments(self) -> list[bytes]:
        code = self.codes[0]
        start = 2
        found = []
        while start < len(code) and (marker := number(code, start, 2)) != _FIRST_TILE:
            end = start + 2 + number(code, start + 2, 2)
            found += [bytes(code[start + 6 : end])] * (marker == _COMMENT)
            start = end
        return [comment for comment in found if not _WRITERS_NOTE.match(comment)]

    def inventory(self) -> Inventory:
        inventory = Inventory(frames_notices(len(self.codes)))
        unknown = []
        for kind, body in self.boxes + self.header:
            if kind == b"colr" and number(body, 0, 1) in _PROFILES:
                inventory.profile = bytes(body[3:]) or None
            elif kind == b"colr" and number(body, 0, 1) == _CODE_POINTS:
                inventory.keep_code_points(number(body, 3, 2), number(body, 5, 2))
            elif kind == b"colr" and (number(body, 0, 1) != _ENUMERATED or number(body, 3, 4) not in _USUAL_SPACES):
                inventory.notices.append(left_out(f"colour space, number {number(body, 3, 4)},"))
            elif kind == b"res ":
                inventory.keep(dpi=next(map(_dpi, dict(boxes(body)).values()), None))
            elif kind == b"uuid" and body[:16] == _XMP:
                inventory.keep(xmp=as_xmp(bytes(body[16:])))
            elif kind == b"uuid" and body[:16] == _EXIF:
                inventory.keep(exif=as_exif(bytes(body[16:])))
            elif (kind == b"uuid" and body[:16] in _GEOREFERENCES) or (kind == b"asoc" and b"gml" in bytes(body[:32])):
                inventory.notices.append(lost("georeference"))
            elif kind not in _LAYOUT:
                unknown.append(as_name(kind))
        if comments := self._comments():
            inventory.keep(text=(("Comment", b"\n".join(comments).decode(errors="replace")),))
        inventory.notices += unknown_parts("part", unknown)
        return inventory

    def _channels(self) -> list[tuple[int, int, int]]:
        """For each that the file describes: its component, its kind, and the colour that it belongs to."""
        table = dict(self.header).get(b"cdef", memoryview(b""))[2:]
        return list(struct.iter_unpack(">3H", table[: len(table) // 6 * 6]))

    def _own_samples(self, has_profile: bool) -> Raster:
        import imagecodecs

        if len(set(self.depths)) > 1:
            raise unsupported("JPEG 2000 whose components differ in depth or sign")
        bare = has_profile or len(self.depths) > 4  # given the boxes, the library would convert the colours
        samples = imagecodecs.jpeg2k_decode(bytes(self.codes[0]) if bare else self.data, planar=False, numthreads=1)
        bands = np.atleast_3d(samples).transpose(2, 0, 1)
        channels = self._channels()
        if bare and sorted(channel[0] for channel in channels) == list(range(len(bands))):
            bands = bands[[channel[0] for channel in sorted(channels, key=lambda channel: channel[1:])]]
        kinds = {channel[1] for channel in channels} or ({_OPACITY} if len(bands) in (2, 4) else set())
        is_cmyk = self._space() == _CMYK and len(bands) >= SPACES["cmyk"]
        alpha = None
        if kinds & {_OPACITY, _PREMULTIPLIED} and len(bands) > (SPACES["cmyk"] if is_cmyk else 1):
            bands, alpha = bands[:-1], bands[-1:]
        space = "cmyk" if is_cmyk else "rgb" if len(bands) >= SPACES["rgb"] else "grey"
        full = self.bits == 8 * samples.itemsize or b"pclr" in dict(self.header)
        maximum = None if full else (1 << self.bits - (self.depths[0] >= _SIGNED)) - 1
        premultiplied = alpha is not None and _PREMULTIPLIED in kinds
        return Raster(bands, alpha, Sampling(space, samples.dtype.name, maximum or None, premultiplied))

    def read(self, exact: bool) -> Raster:
        inventory = self.inventory()
        kinds = {channel[1] for channel in self._channels()}
        plain = len(self.depths) in (1, 3) or not kinds or (_OPACITY in kinds and len(self.depths) <= 4)
        if set(self.depths) == {7} and len(self.depths) <= 4 and plain:
            return raster_of(Image.open(self.file, formats=("JPEG2000",)), inventory, exact)
        native = self._own_samples(inventory.profile is not None)
        raster = native._replace(
            profile=inventory.profile, metadata=inventory.metadata, notices=tuple(inventory.notices)
        )
        return raster if exact else reduced(raster)


def _dpi(body: memoryview) -> tuple[float, float] | None:
    """From fractions and powers of ten, in dots a metre."""
    down, down_under, across, across_under, down_power, across_power = struct.unpack_from(">4H2b", body)
    fractions = (across, across_under, across_power), (down, down_under, down_power)
    return checked_dpi(_INCH * over / under * 10.0**power for over, under, power in fractions)
