"""TIFF through tifffile. Pillow misreads or cuts short much that has planes, further bands or over 8 bits."""

import contextlib
import io
import logging
import struct
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from smvq_torch._runtime.limits import check_size
from smvq_torch.bitstream.metadata import GEOREFERENCE_TAGS, Metadata
from smvq_torch.bitstream.sampling import SPACES, Sampling
from smvq_torch.errors import DAMAGE, ImageError
from smvq_torch.images.exif import ORIENTATION, UPRIGHT, upright
from smvq_torch.images.inventory import tiff as inventories
from smvq_torch.images.inventory import whole
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.inventory.tiff import NO_DATA_TAG, XMP_TAG, is_full, pages_of
from smvq_torch.images.notices import Loss
from smvq_torch.images.pillow import raster_of, reduced
from smvq_torch.images.raster import Raster
from smvq_torch.images.recognised import unreadable, unsupported

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO = 0
_SPACES = {_WHITE_IS_ZERO: "grey", 1: "grey", 2: "rgb", 5: "cmyk"}  # by photometric interpretation
_PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
# Kinds of extra sample.
_UNSPECIFIED = 0
_PREMULTIPLIED = 1
_STRAIGHT = 2
_JPEG = (6, 7)  # compressions
_USUAL_TILE = 1 << 20  # pixels: a larger one counts as a picture
_INVERTED = Loss("white was zero, so its values were inverted")
_SILENT = logging.NullHandler()


class Tiff(NamedTuple):
    """An opened TIFF file."""

    file: IO[bytes]
    page: Any  # the one that is read
    pages: list[Any]
    format: str = "TIFF"

    @property
    def size(self) -> tuple[int, int]:
        return self.page.imagewidth, self.page.imagelength

    @property
    def orientation(self) -> int:
        return int(self.page.tags.valueof(ORIENTATION, default=UPRIGHT))

    def _variant(self) -> str:
        page = self.page
        # tifffile gives a plain number for a value that it does not know.
        photometric = getattr(page.photometric, "name", page.photometric)
        compression = getattr(page.compression, "name", page.compression)
        return f"TIFF with {page.samplesperpixel} × {page.bitspersample} bits, {photometric}, compression {compression}"

    def _is_for_pillow(self) -> bool:
        """Return whether Pillow reads this page. It takes palettes, 1 to 4 bits of grey, JPEG and Lab."""
        page = self.page
        shallow = page.samplesperpixel == 1 and page.bitspersample < 8
        is_jpeg = page.compression in _JPEG and page.bitspersample == 8
        return page.photometric not in _SPACES or shallow or (is_jpeg and page.samplesperpixel in (1, 3, 4))

    def _through_pillow(self, inventory: Inventory, exact: bool) -> Raster:
        """Read the page with Pillow. That reads the page to which the header points, so a copy's points to ours."""
        file = self.file
        tiff = self.page.parent
        if self.page.offset != tiff.pages.first.offset:
            file = io.BytesIO(whole(file))
            file.seek(tiff.tiff.offsetsize)
            file.write(struct.pack(tiff.tiff.offsetformat, self.page.offset))
        try:
            image = Image.open(file, formats=("TIFF",))
        except UnidentifiedImageError:
            raise unsupported(self._variant()) from None
        if exact and self.page.photometric == _WHITE_IS_ZERO:
            inventory.notices.append(_INVERTED)
        raster = raster_of(image, inventory, exact)
        metadata = upright(raster.metadata, self.orientation)  # Pillow has turned the samples
        return raster._replace(metadata=metadata, orientation=UPRIGHT)

    def _samples(self) -> np.ndarray:
        """Decode the page as (C, H, W). Of a volume, that is its first slice."""
        import tifffile

        page = self.page
        if page.dtype is None or page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise unsupported(self._variant())
        planes, depth, height, width, _ = page.shaped
        samples = page.asarray(squeeze=False, maxworkers=1).reshape(planes, depth, height, width, -1)
        first_slice = samples[:, 0]
        if planes > 1:
            return first_slice[..., 0]
        return first_slice[0].transpose(2, 0, 1)

    def _maximum(self, dtype: np.dtype) -> int | None:
        """Return the value of white, if the samples are packed in fewer bits than their type has."""
        bits = self.page.bitspersample  # a tuple if the bands differ
        if dtype.kind == "u" and isinstance(bits, int) and bits < 8 * dtype.itemsize:
            return (1 << bits) - 1
        return None

    def _raster(self) -> Raster:
        bands = self._samples()
        if bands.dtype == bool:
            bands = bands.view(np.uint8)
        space = _SPACES[self.page.photometric]
        count = SPACES[space]
        if len(bands) < count:
            raise ImageError(f"a damaged image (it has {len(bands)} bands, and {space} takes {count})")
        extras = list(self.page.extrasamples)
        if len(bands) == 4 and space == "rgb" and not extras:  # older writers leave the tag out
            extras = [_STRAIGHT]
        alpha = None
        if len(bands) > count and extras and extras[0] in (_PREMULTIPLIED, _STRAIGHT):
            alpha = bands[count : count + 1]
            bands = np.delete(bands, count, axis=0) if len(bands) > count + 1 else bands[:count]
        premultiplied = alpha is not None and extras[0] == _PREMULTIPLIED
        sampling = Sampling(space, bands.dtype.name, maximum=self._maximum(bands.dtype), premultiplied=premultiplied)
        return Raster(bands, alpha, sampling, orientation=self.orientation)

    def read(self, exact: bool) -> Raster:
        inventory = inventories.take(self.file, self.page, self.pages)
        if self._is_for_pillow():
            return self._through_pillow(inventory, exact)
        raster = self._raster()
        if self.page.photometric == _WHITE_IS_ZERO:
            _invert(raster, inventory, exact)
        planes = self.page.shaped[0]
        metadata = inventory.metadata._replace(planar=exact and planes > 1)
        raster = raster._replace(profile=inventory.profile, metadata=metadata, notices=tuple(inventory.notices))
        return raster if exact else reduced(raster)


def _invert(raster: Raster, inventory: Inventory, exact: bool) -> None:
    """Make white high. Floats cannot be inverted exactly, so `lossless` keeps their values."""
    band = raster.bands[0]
    maximum = raster.sampling.maximum
    if exact and (band.dtype.kind == "f" or inventory.metadata.no_data is not None):
        inventory.notices.append(Loss("it says that white is zero, which is left out, so it looks inverted"))
        return
    known = band != inventory.metadata.no_data
    if band.dtype.kind == "f":
        band[known] = band.max(initial=1, where=np.isfinite(band)) - band[known]
    elif maximum is None:
        band[known] = ~band[known]
    else:
        band[known] = maximum - band[known]
    if exact:
        inventory.notices.append(_INVERTED)


def _main_page(pages: list[Any]) -> Any:
    """Return the first page that is a picture of its own, or else the largest."""
    for page in pages:
        if is_full(page):
            return page
    return max(pages, key=lambda page: page.imagewidth * page.imagelength)


def open_tiff(file: IO[bytes], max_pixels: int | None) -> Tiff | None:
    """Open a TIFF file and check its size, or return None if tifffile refuses it."""
    import tifffile

    logging.getLogger("tifffile").addHandler(_SILENT)
    file.seek(0)
    pages = []
    with contextlib.suppress(*DAMAGE):
        pages = list(pages_of(tifffile.TiffFile(file, _multifile=False)))  # which opens no file that this one names
    if not pages:
        return None
    if ExifTags.Base.DNGVersion in pages[0].tags:
        raise unreadable("camera raw")
    page = _main_page(pages)
    if not page.imagewidth * page.imagelength:
        raise ImageError("a damaged image (it has no pixels)")
    sample_bytes = 1 if page.dtype is None else page.dtype.itemsize
    pixel_bytes = page.imagedepth * page.samplesperpixel * sample_bytes
    check_size(page.imagewidth, page.imagelength, max_pixels, pixel_bytes)
    if page.tilewidth * page.tilelength * page.tiledepth > _USUAL_TILE:
        check_size(page.tilewidth, page.tilelength, max_pixels, pixel_bytes * page.tiledepth)
    return Tiff(file, page, pages)


def own_tags(metadata: Metadata) -> dict[int, Any]:
    """Return the values of the tags for which neither Pillow's writer nor tifffile's has an argument."""
    tags: dict[int, Any] = {}
    if metadata.xmp:
        tags[XMP_TAG] = metadata.xmp
    for code, data in metadata.georeference:
        kind = GEOREFERENCE_TAGS[code]
        if kind == "s":
            tags[code] = data.decode(errors="replace")
        else:
            tags[code] = tuple(np.frombuffer(data, f"<{kind}").tolist())
    if metadata.no_data is not None:
        tags[NO_DATA_TAG] = repr(metadata.no_data).removesuffix(".0")
    return tags


def unit_description(unit: str) -> str:
    """Return a description that names a unit of length in ImageJ's way. TIFF has no tag for most units."""
    escaped = unit.encode("ascii", "backslashreplace").decode()
    one_line = " ".join(escaped.split())
    return f"ImageJ=1.11a\nunit={one_line}\n"


def _extra_samples(raster: Raster) -> list[int]:
    """Return the kind of each band after those of the space."""
    extras = []
    if raster.alpha is not None:
        extras.append(_PREMULTIPLIED if raster.sampling.premultiplied else _STRAIGHT)
    further_bands = len(raster.bands) - SPACES[raster.sampling.space]
    return extras + [_UNSPECIFIED] * further_bands


def _extra_tags(metadata: Metadata) -> list[tuple[int, str, int, Any, bool]]:
    """Return `own_tags` as tifffile takes them: the code, type, count and value, and whether to write it only once."""
    kinds = GEOREFERENCE_TAGS | {XMP_TAG: "B", NO_DATA_TAG: "s"}
    tags = []
    for code, value in own_tags(metadata).items():
        if isinstance(value, str):
            value = value.encode()
        tags.append((code, kinds[code], len(value), value, True))
    return tags


def tiff_bytes(raster: Raster) -> bytes:
    """Encode grey, RGB or CMYK, with any further bands. The file holds no EXIF."""
    import tifffile

    samples = raster.all_bands()
    metadata = raster.metadata
    settings: dict[str, Any] = {"photometric": _PHOTOMETRICS[raster.sampling.space], "iccprofile": raster.profile}
    if samples.shape[2] == 1:
        samples = samples[..., 0]
    elif metadata.planar:
        samples = samples.transpose(2, 0, 1)
        settings |= {"planarconfig": "separate", "extrasamples": _extra_samples(raster)}
    else:
        settings |= {"planarconfig": "contig", "extrasamples": _extra_samples(raster)}
    bits = stated_bits(raster)
    if bits:
        settings["bitspersample"] = bits
    else:
        settings["compression"] = "zlib"
    size = metadata.pixel_size
    if size:
        settings |= {"resolution": size.density, "resolutionunit": "none", "description": unit_description(size.unit)}
    elif metadata.dpi:
        settings |= {"resolution": metadata.dpi, "resolutionunit": "inch"}
    data = io.BytesIO()
    tifffile.imwrite(data, samples, metadata=None, extratags=_extra_tags(metadata), **settings)
    return data.getvalue()


def stated_bits(raster: Raster) -> int | None:
    """Return the bits a sample by which a TIFF can state the raster's maximum, or None if no number of bits does."""
    maximum = raster.sampling.maximum
    if maximum is None or raster.bands.dtype.kind != "u":
        return None
    bits = maximum.bit_length()
    if maximum != (1 << bits) - 1:
        return None
    fits = raster.all_bands().max() <= maximum and np.min_scalar_type(maximum) == raster.bands.dtype
    return bits if fits else None
