"""Image files."""

import contextlib
import io
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from smvq_torch.bitstream.container import check_size
from smvq_torch.errors import FileError, ImageError, NotAnImageError, SmvqError, named
from smvq_torch.files import PathLike, explained, write_file
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import from_pillow, raw_mode, to_pillow

# What Pillow's readers raise on damaged data.
DAMAGE = (OSError, SyntaxError, ValueError, EOFError, IndexError, KeyError, TypeError, RuntimeError, struct.error)
_NOT_PICTURES = {"EPS", "PDF", "MPEG", "WMF", "BUFR", "GRIB", "HDF5", "SMVQ"}  # EPS would start Ghostscript
_WITH_PROFILE = {"PNG", "TIFF", "JPEG", "WEBP", "AVIF"}
_SETTINGS: dict[str, dict[str, Any]] = {"PNG": {"compress_level": 1}, "WEBP": {"lossless": True, "exact": True}}
_WITH_ALPHA = {"PNG", "TIFF", "WEBP", "AVIF", "JPEG2000", "TGA", "QOI"}


class _OwnLimit:
    """While we read, our pixel limit stands in for Pillow's lower one, which is global."""

    def __init__(self) -> None:
        self.lock, self.readers, self.saved = threading.Lock(), 0, Image.MAX_IMAGE_PIXELS

    def __enter__(self) -> None:
        with self.lock:
            if not self.readers:
                self.saved, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
            self.readers += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.readers -= 1
            if not self.readers:
                Image.MAX_IMAGE_PIXELS = self.saved


_own_limit = _OwnLimit()


def is_image_name(path: PathLike) -> bool:
    kind = Image.registered_extensions().get(Path(path).suffix.lower())
    return kind is not None and kind not in _NOT_PICTURES


def _unusual_tiff(file: IO[bytes], max_pixels: int | None) -> Image.Image:
    """A TIFF that Pillow has no mode for: one with extra samples of no stated meaning, or 64-bit ones."""
    import logging

    import tifffile

    logging.getLogger("tifffile").addHandler(logging.NullHandler())
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        page: Any = tiff.pages[0]
        check_size(page.imagewidth, page.imagelength * page.samplesperpixel // 4 or 1, max_pixels)
        check_size(page.imagewidth, page.imagelength, max_pixels)
        if page.photometric not in (1, 2) or page.imagedepth != 1:
            raise ImageError("a kind of TIFF that is not supported")
        values = np.moveaxis(page.asarray().reshape(page.shaped)[:, 0], 0, -1).reshape(*page.shaped[2:4], -1)
        count = (1 if page.photometric == 1 else 3) + (tuple(page.extrasamples[:1]) in ((1,), (2,)))
        if count > 1 and values.dtype != np.uint8:
            raise ImageError(f"a TIFF of {count} {values.dtype} channels is not supported")
        chosen = values[..., :count] if count > 1 else values[..., 0]
        image = Image.fromarray(chosen if chosen.dtype in (np.uint8, np.uint16) else chosen.astype(np.float32))
        image.info["icc_profile"] = page.iccprofile
        image.getexif()[274] = int(page.tags.valueof(274, 1))
        return image


def _open(file: IO[bytes], path: PathLike, max_pixels: int | None) -> Image.Image:
    start = file.read(8)
    file.seek(0)
    Image.preinit()
    try:
        with contextlib.suppress(UnidentifiedImageError):  # the usual formats, without loading every plugin
            return Image.open(file, formats=("PNG", "JPEG"))
        Image.init()
        return Image.open(file, formats=[name for name in Image.ID if name not in _NOT_PICTURES])
    except UnidentifiedImageError:
        if start[:4] in (b"II*\0", b"MM\0*"):
            return _unusual_tiff(file, max_pixels)
    if start[:4] == b"SMVQ":
        raise NotAnImageError("an smvq stream, not an image; decode it first")
    if not start and is_image_name(path):
        raise ImageError("the file is empty")
    if start[1:4] == b"PNG" or start[:2] == b"\xff\xd8" or (is_image_name(path) and Path(path).name[:2] != "._"):
        raise ImageError("a damaged image, or not an image at all")
    raise NotAnImageError("not an image in any format that Pillow reads")


@contextlib.contextmanager
def _opened(path: PathLike, max_pixels: int | None) -> Iterator[tuple[IO[bytes], Image.Image]]:
    with explained(path, "read"), open(path, "rb") as source, named(path), _own_limit:
        file = source if source.seekable() else io.BytesIO(source.read())
        try:
            image = _open(file, path, max_pixels)
            check_size(*image.size, max_pixels)
            yield file, image
        except SmvqError:
            raise
        except DAMAGE as error:
            raise ImageError(f"a damaged image ({error})") from None


def stored_size(path: PathLike, max_pixels: int | None = None) -> tuple[int, int]:
    """Width and height from the header alone, before any EXIF orientation."""
    with _opened(path, max_pixels) as (_, image):
        return image.size


def read_picture(path: PathLike, max_pixels: int | None = None) -> Picture:
    with _opened(path, max_pixels) as (file, image):
        if image.format != "PNG":
            return from_pillow(image)
        if not raw_mode(image):
            raise ImageError("a damaged image (it has no pixel data)")
        keyed = raw_mode(image) == "RGB;16B" and "transparency" in image.info
        image.verify()  # loading does not check the pixel data's checksums
        low_bytes = None
        if keyed:
            low_bytes = Image.open(file, formats=("PNG",))
            low_bytes.tile = [tile._replace(args="RGB;16L") for tile in low_bytes.tile]
            low_bytes.load()
        return from_pillow(Image.open(file, formats=("PNG",)), low_bytes)


def output_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    kind = "PNG" if suffix in ("", ".png") else Image.registered_extensions().get(suffix)
    if kind != "PNG" and (kind not in Image.SAVE or kind in _NOT_PICTURES):
        raise FileError(f"{path}: cannot write images of the type {suffix}; try .png")
    return kind


def write_picture(path: PathLike, picture: Picture, *, force: bool = False) -> list[str]:
    """Write in the format that the name's extension gives. Returns notices of what that format leaves out."""
    kind, data = output_format(path), io.BytesIO()
    if picture.alpha is not None and kind not in _WITH_ALPHA:
        raise FileError(f"{path}: {kind} cannot hold this picture's alpha; try .png")
    settings = _SETTINGS.get(kind, {})
    try:
        to_pillow(picture).save(data, kind, icc_profile=picture.profile, **settings)
    except DAMAGE as error:
        raise FileError(f"{path}: cannot write this picture as {kind}: {error}") from None
    write_file(path, data.getvalue(), force=force)
    return [f"{kind} cannot hold the colour profile"] if picture.profile and kind not in _WITH_PROFILE else []
