"""Reads PNG, PNM, JPEG and AVIF files with more than 8 bits a sample, which Pillow would cut to 8."""

import logging
import math
import re
from typing import IO

import numpy as np
from PIL import Image

from smvq_torch._runtime.limits import check_size
from smvq_torch.images.inventory import whole
from smvq_torch.images.pillow import is_deep, raw_mode, with_key
from smvq_torch.images.raster import Raster
from smvq_torch.images.recognised import unsupported

_SILENT = logging.NullHandler()


def _pnm(file: IO[bytes], image: Image.Image) -> Raster | None:
    decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
    if decoder == "raw" or image.mode not in ("L", "I", "RGB"):
        return None
    maximum = arguments[-1]
    shape = (image.height, image.width, len(image.getbands()))
    dtype = np.dtype(">u2" if maximum > 255 else "u1")
    file.seek(offset)
    if decoder == "ppm_plain":
        numbers = np.array(re.sub(rb"#[^\r\n]*", b"", file.read()).split()[: math.prod(shape)], np.int64)
        return Raster.interleaved(numbers.clip(0, maximum).astype(dtype).reshape(shape), maximum)
    return Raster.interleaved(
        np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape), maximum
    )


def jpeg_samples(data: bytes, bits: int) -> Raster:
    """Of 12 bits, or of the lossless process."""
    import imagecodecs

    samples = imagecodecs.jpeg8_decode(data)
    if np.atleast_3d(samples).shape[2] not in (1, 3):
        raise unsupported(f"{bits}-bit JPEG with {samples.shape[2]} components")
    return Raster.interleaved(samples, (1 << bits) - 1)


def deep_samples(file: IO[bytes], image: Image.Image, bits: int, max_pixels: int | None) -> Raster | None:
    """None if Pillow's own are exact. The image is not loaded yet, and `bits` is from its inventory."""
    if bits > 8 or is_deep(image):
        check_size(*image.size, max_pixels, 2 * len(image.getbands()))
    if image.format == "PPM":
        return _pnm(file, image)
    if bits <= 8 and not (image.format == "PNG" and is_deep(image)):
        return None
    import imagecodecs

    logging.getLogger("imagecodecs").addHandler(_SILENT)  # libpng warns of interlaced files, and reads them well
    if image.format == "AVIF":
        # Asked for one frame of several, imagecodecs writes past the end of its array. So all are decoded.
        frames = getattr(image, "n_frames", 1)
        check_size(*image.size, max_pixels, 2 * len(image.getbands()) * frames)
        samples = imagecodecs.avif_decode(whole(file))
        return Raster.interleaved(samples[0] if frames > 1 else samples, (1 << bits) - 1)
    channels = len(raw_mode(image).partition(";")[0])
    raster = Raster.interleaved(imagecodecs.png_decode(whole(file))[..., :channels])
    keyed = channels == 3 and "transparency" in image.info
    return with_key(raster, np.array(image.info["transparency"])) if keyed else raster
