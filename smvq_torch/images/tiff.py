"""TIFF through tifffile. Pillow misreads or cuts short much that has planes, further bands or over 8 bits."""

import contextlib
import io
import logging
import warnings
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image

from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import SPACES, Sampling
from smvq_torch.errors import DAMAGE, ImageError
from smvq_torch.images.exif import ORIENTATION
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import frames_notices, reduced
from smvq_torch.images.raster import Raster
from smvq_torch.images.recognised import unreadable
from smvq_torch.images.tags import as_xmp, checked_dpi, exif_of_tiff
from smvq_torch.limits import check_size

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO = 0
_SPACES = {_WHITE_IS_ZERO: "grey", 1: "grey", 2: "rgb", 5: "cmyk"}  # by photometric interpretation
_PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_PREMULTIPLIED, _STRAIGHT = 1, 2  # kinds of extra sample
_JPEG = (6, 7)  # compressions
_XMP, _DNG, _RESOLUTIONS, _GEOREFERENCE = 700, 50706, (282, 283), (33550, 33922, 34264, 34735)  # tags
_PER_INCH = {2: 1.0, 3: 2.54}  # by unit of resolution
_USUAL_TILE = 1 << 20  # pixels: a larger one counts as a picture
_SILENT = logging.NullHandler()


class Tiff(NamedTuple):
    file: IO[bytes]
    page: Any

    @property
    def size(self) -> tuple[int, int]:
        return self.page.imagewidth, self.page.imagelength

    def _samples(self) -> np.ndarray:
        page = self.page
        planes, _, height, width, _ = page.shaped
        samples = page.asarray(squeeze=False, maxworkers=1).reshape(planes, height, width, -1)
        return samples[..., 0] if planes > 1 else samples[0].transpose(2, 0, 1)

    def _metadata(self) -> Metadata:
        tags, exif = self.page.tags, Image.Exif()
        with contextlib.suppress(*DAMAGE), warnings.catch_warnings(action="ignore"):
            self.file.seek(0)
            exif.load_from_fp(self.file)
        fractions = [tags.valueof(tag, (0, 1)) for tag in _RESOLUTIONS]
        dpi = checked_dpi(_PER_INCH.get(self.page.resolutionunit, 0) * own[0] / own[1] for own in fractions)
        return Metadata((), dpi, exif_of_tiff(exif), as_xmp(tags.valueof(_XMP)))

    def read(self, exact: bool) -> Picture:
        page, bands, alpha = self.page, self._samples(), None
        space, extras, bits = _SPACES[page.photometric], [*page.extrasamples], np.max(page.bitspersample)
        bands = bands.view(np.uint8) if bands.dtype == bool else bands
        packed = bands.dtype.kind == "u" and bits < 8 * bands.itemsize and isinstance(page.bitspersample, int)
        count = SPACES[space]
        if len(bands) < count:
            raise ImageError(f"a damaged image (it has {len(bands)} bands, and {space} takes {count})")
        if len(bands) == 4 and space == "rgb" and not extras:  # older writers leave the tag out
            extras = [_STRAIGHT]
        if len(bands) > count and extras[:1] in ([_PREMULTIPLIED], [_STRAIGHT]):
            alpha = bands[count : count + 1]
            bands = np.delete(bands, count, 0) if len(bands) > count + 1 else bands[:count]
        maximum = (1 << int(bits)) - 1 if packed else None
        if page.photometric == _WHITE_IS_ZERO:
            bands[0] = _inverted(bands[0], maximum)
        sampling = Sampling(space, bands.dtype.name, maximum, alpha is not None and extras[0] == _PREMULTIPLIED)
        notices = frames_notices(sum(not own.aspage().is_reduced for own in page.parent.pages))
        notices += ["its georeference is left out; keep the original for that"] * any(
            tag in page.tags for tag in _GEOREFERENCE
        )
        raster = Raster(bands, alpha, sampling, page.iccprofile or None, self._metadata(), tuple(notices))
        raster = raster.upright(int(page.tags.valueof(ORIENTATION, 1)))
        return raster.exact() if exact else reduced(raster)


def _inverted(samples: np.ndarray, maximum: int | None) -> np.ndarray:
    if samples.dtype.kind == "f":
        return max(samples.max(), 1) - samples
    return ~samples if maximum is None else maximum - samples


def open_tiff(file: IO[bytes], max_pixels: int | None) -> Tiff | None:
    """None for what is left to Pillow: palettes, 1 to 4 bits of grey, JPEG, Lab, and what tifffile refuses."""
    import tifffile

    logging.getLogger("tifffile").addHandler(_SILENT)
    file.seek(0)
    try:
        page: Any = tifffile.TiffFile(file).pages.first
    except DAMAGE:
        return None
    if _DNG in page.tags:
        raise unreadable("camera raw")
    shallow = page.samplesperpixel == 1 and page.bitspersample < 8
    if page.photometric not in _SPACES or shallow or (page.compression in _JPEG and page.bitspersample == 8):
        return None
    if page.imagedepth != 1 or page.dtype is None or not page.size:
        raise ImageError("a kind of TIFF that cannot be read: a volume, an empty one, or one of mixed samples")
    pixel_bytes = page.samplesperpixel * page.dtype.itemsize
    check_size(page.imagewidth, page.imagelength, max_pixels, pixel_bytes)
    if page.tilewidth * page.tilelength > _USUAL_TILE:
        check_size(page.tilewidth, page.tilelength, max_pixels, pixel_bytes)
    return Tiff(file, page)


def tiff_bytes(raster: Raster) -> bytes:
    """Grey, RGB or CMYK, with any further bands. It holds no EXIF."""
    import tifffile

    samples, sampling, data = raster.all_bands(), raster.sampling, io.BytesIO()
    extras = [_PREMULTIPLIED if sampling.premultiplied else _STRAIGHT] * (raster.alpha is not None)
    extras += [0] * (len(raster.bands) - SPACES[sampling.space])
    settings: dict[str, Any] = {"photometric": _PHOTOMETRICS[sampling.space], "iccprofile": raster.profile}
    settings |= {"planarconfig": "contig", "extrasamples": extras} if samples.shape[2] > 1 else {}
    settings |= {"bitspersample": bits} if (bits := stated_bits(raster)) else {"compression": "zlib"}
    if raster.metadata.dpi:
        settings |= {"resolution": raster.metadata.dpi, "resolutionunit": "inch"}
    if xmp := raster.metadata.xmp:
        settings["extratags"] = [(_XMP, "B", len(xmp), xmp, True)]
    tifffile.imwrite(data, samples if samples.shape[2] > 1 else samples[..., 0], metadata=None, **settings)
    return data.getvalue()


def stated_bits(raster: Raster) -> int | None:
    """The bits a sample that say its maximum, if any do."""
    maximum = raster.sampling.maximum
    if maximum is None or maximum & (maximum + 1) or raster.all_bands().max() > maximum:
        return None
    return maximum.bit_length() if (maximum > 255) == (raster.bands.itemsize > 1) else None
