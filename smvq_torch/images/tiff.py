"""TIFF through tifffile. Pillow misreads or cuts short much that has planes, further bands or over 8 bits."""

import contextlib
import io
import logging
import struct
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image, UnidentifiedImageError

from smvq_torch._runtime.limits import check_size
from smvq_torch.bitstream.metadata import GEOREFERENCE_TAGS, Metadata
from smvq_torch.bitstream.sampling import SPACES, Sampling
from smvq_torch.errors import DAMAGE, ImageError
from smvq_torch.images.exif import ORIENTATION, upright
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
_PREMULTIPLIED, _STRAIGHT = 1, 2  # kinds of extra sample
_JPEG = (6, 7)  # compressions
_DNG = 50706  # a tag
_USUAL_TILE = 1 << 20  # pixels: a larger one counts as a picture
_INVERTED = Loss("white was zero, so its values were inverted")
_SILENT = logging.NullHandler()


class Tiff(NamedTuple):
    file: IO[bytes]
    page: Any  # the one that is read
    pages: list[Any]
    format: str = "TIFF"

    @property
    def size(self) -> tuple[int, int]:
        return self.page.imagewidth, self.page.imagelength

    @property
    def orientation(self) -> int:
        return int(self.page.tags.valueof(ORIENTATION, 1))

    def _variant(self) -> str:
        page = self.page
        photometric, compression = (getattr(value, "name", value) for value in (page.photometric, page.compression))
        return f"TIFF with {page.samplesperpixel} × {page.bitspersample} bits, {photometric}, compression {compression}"

    def _is_for_pillow(self) -> bool:
        """Palettes, 1 to 4 bits of grey, JPEG and Lab."""
        page = self.page
        shallow = page.samplesperpixel == 1 and page.bitspersample < 8
        is_jpeg = page.compression in _JPEG and page.bitspersample == 8
        return page.photometric not in _SPACES or shallow or (is_jpeg and page.samplesperpixel in (1, 3, 4))

    def _through_pillow(self, inventory: Inventory, exact: bool) -> Raster:
        """Pillow reads the page to which the header points, so a copy's header points to ours."""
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
        inventory.notices += [_INVERTED] * (exact and self.page.photometric == _WHITE_IS_ZERO)
        raster = raster_of(image, inventory, exact)
        return raster._replace(metadata=upright(raster.metadata, self.orientation), orientation=1)  # Pillow turns it

    def _samples(self) -> np.ndarray:
        import tifffile

        page = self.page
        if page.dtype is None or page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise unsupported(self._variant())
        planes, depth, height, width, _ = page.shaped
        samples = page.asarray(squeeze=False, maxworkers=1).reshape(planes, depth, height, width, -1)[:, 0]
        return samples[..., 0] if planes > 1 else samples[0].transpose(2, 0, 1)

    def _raster(self) -> Raster:
        page = self.page
        bands = self._samples()
        alpha = None
        space = _SPACES[page.photometric]
        extras = [*page.extrasamples]
        bits = np.max(page.bitspersample)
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
        sampling = Sampling(space, bands.dtype.name, maximum, alpha is not None and extras[0] == _PREMULTIPLIED)
        return Raster(bands, alpha, sampling, orientation=self.orientation)

    def read(self, exact: bool) -> Raster:
        inventory = inventories.take(self.file, self.page, self.pages)
        if self._is_for_pillow():
            return self._through_pillow(inventory, exact)
        raster = self._raster()
        if self.page.photometric == _WHITE_IS_ZERO:
            _invert(raster, inventory, exact)
        metadata = inventory.metadata._replace(planar=exact and self.page.shaped[0] > 1)
        raster = raster._replace(profile=inventory.profile, metadata=metadata)
        raster = raster._replace(notices=tuple(inventory.notices))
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
    else:
        band[known] = ~band[known] if maximum is None else maximum - band[known]
    inventory.notices += [_INVERTED] * exact


def open_tiff(file: IO[bytes], max_pixels: int | None) -> Tiff | None:
    """None if tifffile refuses the file."""
    import tifffile

    logging.getLogger("tifffile").addHandler(_SILENT)
    file.seek(0)
    pages = []
    with contextlib.suppress(*DAMAGE):
        pages = list(pages_of(tifffile.TiffFile(file, _multifile=False)))  # which opens no file that this one names
    if not pages:
        return None
    if _DNG in pages[0].tags:
        raise unreadable("camera raw")
    page = next(filter(is_full, pages), None) or max(
        pages, key=lambda candidate: candidate.imagewidth * candidate.imagelength
    )
    if not page.imagewidth * page.imagelength:
        raise ImageError("a damaged image (it has no pixels)")
    pixel_bytes = page.imagedepth * page.samplesperpixel * (1 if page.dtype is None else page.dtype.itemsize)
    check_size(page.imagewidth, page.imagelength, max_pixels, pixel_bytes)
    if page.tilewidth * page.tilelength * page.tiledepth > _USUAL_TILE:
        check_size(page.tilewidth, page.tilelength, max_pixels, pixel_bytes * page.tiledepth)
    return Tiff(file, page, pages)


def own_tags(metadata: Metadata) -> dict[int, Any]:
    """The values of the tags for which neither writer has an argument."""
    tags: dict[int, Any] = {XMP_TAG: metadata.xmp} if metadata.xmp else {}
    for code, data in metadata.georeference:
        kind = GEOREFERENCE_TAGS[code]
        tags[code] = data.decode(errors="replace") if kind == "s" else tuple(np.frombuffer(data, f"<{kind}").tolist())
    return tags | ({} if metadata.no_data is None else {NO_DATA_TAG: repr(metadata.no_data).removesuffix(".0")})


def unit_description(unit: str) -> str:
    """TIFF has no tag for most units of length, and ImageJ's way to name one is the best known."""
    return f"ImageJ=1.11a\nunit={' '.join(unit.encode('ascii', 'backslashreplace').decode().split())}\n"


def tiff_bytes(raster: Raster) -> bytes:
    """Grey, RGB or CMYK, with any further bands. It holds no EXIF."""
    import tifffile

    samples = raster.all_bands()
    sampling = raster.sampling
    metadata = raster.metadata
    data = io.BytesIO()
    extras = [_PREMULTIPLIED if sampling.premultiplied else _STRAIGHT] * (raster.alpha is not None)
    extras += [0] * (len(raster.bands) - SPACES[sampling.space])
    settings: dict[str, Any] = {"photometric": _PHOTOMETRICS[sampling.space], "iccprofile": raster.profile}
    if samples.shape[2] == 1:
        samples = samples[..., 0]
    elif metadata.planar:
        samples = samples.transpose(2, 0, 1)
        settings = settings | {"planarconfig": "separate", "extrasamples": extras}
    else:
        settings |= {"planarconfig": "contig", "extrasamples": extras}
    settings |= {"bitspersample": bits} if (bits := stated_bits(raster)) else {"compression": "zlib"}
    if size := metadata.pixel_size:
        settings |= {"resolution": size.density, "resolutionunit": "none", "description": unit_description(size.unit)}
    elif metadata.dpi:
        settings |= {"resolution": metadata.dpi, "resolutionunit": "inch"}
    kinds = GEOREFERENCE_TAGS | {XMP_TAG: "B", NO_DATA_TAG: "s"}
    tags = {code: value.encode() if isinstance(value, str) else value for code, value in own_tags(metadata).items()}
    settings["extratags"] = [(code, kinds[code], len(value), value, True) for code, value in tags.items()]
    tifffile.imwrite(data, samples, metadata=None, **settings)
    return data.getvalue()


def stated_bits(raster: Raster) -> int | None:
    """The bits a sample that say its maximum, if any do."""
    maximum = raster.sampling.maximum
    if maximum is None or maximum & (maximum + 1) or raster.bands.dtype.kind != "u":
        return None
    fits = raster.all_bands().max() <= maximum and np.min_scalar_type(maximum) == raster.bands.dtype
    return maximum.bit_length() if fits else None
