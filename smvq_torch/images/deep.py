"""Reads PNG, PNM, JPEG and AVIF files with more than 8 bits a sample, which Pillow would cut to 8."""

import logging
import math
import re
from typing import IO, Any

import numpy as np
from PIL import Image

from smvq_torch._runtime.limits import check_size
from smvq_torch.images.inventory import whole
from smvq_torch.images.pillow import is_deep, raw_mode, with_key
from smvq_torch.images.raster import Raster
from smvq_torch.images.recognised import unsupported

_SILENT = logging.NullHandler()
_PNM_COMMENT = re.compile(rb"#[^\r\n]*")


def _pnm(file: IO[bytes], image: Image.Image) -> Raster | None:
    decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
    if decoder == "raw" or image.mode not in ("L", "I", "RGB"):
        return None
    maximum = arguments[-1]
    shape = (image.height, image.width, len(image.getbands()))
    dtype = np.dtype(">u2" if maximum > 255 else "u1")
    count = math.prod(shape)
    file.seek(offset)
    if decoder == "ppm_plain":
        words = _PNM_COMMENT.sub(b"", file.read()).split()
        samples = np.array(words[:count], np.int64).clip(0, maximum).astype(dtype)
    else:
        samples = np.frombuffer(file.read(count * dtype.itemsize), dtype)
    return Raster.interleaved(samples.reshape(shape), maximum)


def jpeg_samples(data: bytes, bits: int) -> Raster:
    """Decode a JPEG of 12 bits, or one of the lossless process."""
    import imagecodecs

    samples = imagecodecs.jpeg8_decode(data)
    if np.atleast_3d(samples).shape[2] not in (1, 3):
        raise unsupported(f"{bits}-bit JPEG with {samples.shape[2]} components")
    return Raster.interleaved(samples, (1 << bits) - 1)


def _imagecodecs() -> Any:
    import imagecodecs

    logging.getLogger("imagecodecs").addHandler(_SILENT)  # libpng warns of interlaced files, and reads them well
    return imagecodecs


def _avif(file: IO[bytes], image: Image.Image, bits: int, max_pixels: int | None) -> Raster:
    # Asked for one frame of several, imagecodecs writes past the end of its array. So all are decoded.
    frames = getattr(image, "n_frames", 1)
    check_size(*image.size, max_pixels, pixel_bytes=2 * len(image.getbands()) * frames)
    samples = _imagecodecs().avif_decode(whole(file))
    if frames > 1:
        samples = samples[0]
    return Raster.interleaved(samples, maximum=(1 << bits) - 1)


def _png(file: IO[bytes], image: Image.Image) -> Raster:
    band_names, _, _ = raw_mode(image).partition(";")
    channels = len(band_names)
    samples = _imagecodecs().png_decode(whole(file))
    raster = Raster.interleaved(samples[..., :channels])
    if channels == 3 and "transparency" in image.info:
        return with_key(raster, np.array(image.info["transparency"]))
    return raster


def deep_samples(file: IO[bytes], image: Image.Image, bits: int, max_pixels: int | None) -> Raster | None:
    """Read a file's samples with all their bits, or return None if Pillow's own are exact.

    The image must not be loaded yet, and `bits` is from its inventory.
    """
    if bits > 8 or is_deep(image):
        check_size(*image.size, max_pixels, pixel_bytes=2 * len(image.getbands()))
    if image.format == "PPM":
        return _pnm(file, image)
    if image.format == "AVIF" and bits > 8:
        return _avif(file, image, bits, max_pixels)
    if image.format == "PNG" and is_deep(image):
        return _png(file, image)
    return None
