"""Reads PNG, PNM, JPEG 2000 and AVIF files with more than 8 bits a sample, which Pillow would cut to 8."""

import logging
import math
import re
from typing import IO

import numpy as np
from PIL import Image

from smvq_torch.images.pillow import is_deep, raw_mode, with_key
from smvq_torch.images.raster import Raster
from smvq_torch.limits import check_size

_SILENT = logging.NullHandler()
_HEAD_BYTES = 1 << 16
_JPEG_2000_SIZES = re.compile(rb"\xff\x4f\xff\x51.{38}(.)", re.DOTALL)
_AV1_SETTINGS = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20


def _start_of(file: IO[bytes], count: int = -1) -> bytes:
    file.seek(0)
    return file.read(count)


def hidden_bits(file: IO[bytes], image: Image.Image) -> int | None:
    """The depth of a JPEG 2000 or AVIF file, if it is over 8 bits and Pillow gives 8 without a sign of it."""
    bits = 8
    if image.format == "JPEG2000" and image.mode != "I;16":
        found = _JPEG_2000_SIZES.search(_start_of(file, _HEAD_BYTES))
        bits = (found[1][0] & 127) + 1 if found else 8
    elif image.format == "AVIF":
        found = _AV1_SETTINGS.search(_start_of(file, _HEAD_BYTES))
        bits = (12 if found[1][0] & _TWELVE_BITS else 10) if found and found[1][0] & _HIGH_DEPTH else 8
    return bits if bits > 8 else None


def _pnm(file: IO[bytes], image: Image.Image) -> Raster | None:
    decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
    if decoder == "raw" or image.mode not in ("L", "I", "RGB"):
        return None
    maximum, shape = arguments[-1], (image.height, image.width, len(image.getbands()))
    dtype = np.dtype(">u2" if maximum > 255 else "u1")
    file.seek(offset)
    if decoder == "ppm_plain":
        numbers = np.array(re.sub(rb"#[^\r\n]*", b"", file.read()).split()[: math.prod(shape)], np.int64)
        return Raster.interleaved(numbers.clip(0, maximum).astype(dtype).reshape(shape), maximum)
    return Raster.interleaved(
        np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape), maximum
    )


def deep_samples(file: IO[bytes], image: Image.Image, max_pixels: int | None) -> Raster | None:
    """None if Pillow's own are exact. The image is not loaded yet."""
    bits = hidden_bits(file, image)
    if bits or is_deep(image):
        check_size(*image.size, max_pixels, 2 * len(image.getbands()))
    if image.format == "PPM":
        return _pnm(file, image)
    if not bits and not (image.format == "PNG" and is_deep(image)):
        return None
    import imagecodecs

    logging.getLogger("imagecodecs").addHandler(_SILENT)  # libpng warns of interlaced files, and reads them well
    if image.format == "AVIF":
        return Raster.interleaved(imagecodecs.avif_decode(_start_of(file), index=0), (1 << (bits or 16)) - 1)
    if image.format == "JPEG2000":
        samples = imagecodecs.jpeg2k_decode(_start_of(file))
        return Raster.interleaved(samples, (1 << (bits or 16)) - 1 if samples.dtype == np.uint16 else None)
    channels = len(raw_mode(image).partition(";")[0])
    raster = Raster.interleaved(imagecodecs.png_decode(_start_of(file))[..., :channels])
    keyed = channels == 3 and "transparency" in image.info
    return with_key(raster, np.array(image.info["transparency"])) if keyed else raster
