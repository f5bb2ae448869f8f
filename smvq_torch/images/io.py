"""Reading image files."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple, Protocol

from PIL import Image, UnidentifiedImageError

from smvq_torch.errors import DAMAGE, ImageError, NotAnImageError, SmvqError, named
from smvq_torch.files import PathLike, opened
from smvq_torch.images import tiff
from smvq_torch.images.deep import deep_samples, hidden_bits
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import from_pillow, raw_mode
from smvq_torch.images.raster import depth_notice
from smvq_torch.images.recognised import HEAD_BYTES, Heif, has_heif_name, is_heif, refuse_unreadable
from smvq_torch.limits import check_size

NOT_PICTURES = {"EPS", "PDF", "MPEG", "WMF", "BUFR", "GRIB", "HDF5", "SMVQ"}  # EPS would start Ghostscript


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
    suffix = Path(path).suffix.lower()
    kind = Image.registered_extensions().get(suffix)
    return has_heif_name(suffix) or (kind is not None and kind not in NOT_PICTURES)


class Source(Protocol):
    """A file whose header has been read."""

    @property
    def size(self) -> tuple[int, int]: ...

    def read(self, exact: bool) -> Picture: ...


class _PillowSource(NamedTuple):
    file: IO[bytes]
    image: Image.Image
    max_pixels: int | None

    @property
    def size(self) -> tuple[int, int]:
        return self.image.size

    def _again(self) -> Image.Image:
        return Image.open(self.file, formats=("PNG",))

    def _low_bytes(self, image: Image.Image) -> Image.Image | None:
        if raw_mode(image) != "RGB;16B" or "transparency" not in image.info:
            return None
        low = Image.open(self.file, formats=("PNG",))
        low.tile = [tile._replace(args="RGB;16L") for tile in low.tile]
        low.load()
        return low

    def read(self, exact: bool) -> Picture:
        image, low_bytes = self.image, None
        if image.format == "PNG":
            if not raw_mode(image):
                raise ImageError("a damaged image (it has no pixel data)")
            image.verify()  # loading does not check the pixel data's checksums
            image = self._again()
            low_bytes = None if exact else self._low_bytes(image)
        if exact:
            return from_pillow(image, exact=True, samples=deep_samples(self.file, image, self.max_pixels))
        bits, picture = hidden_bits(self.file, image), from_pillow(image, low_bytes)
        notices = [depth_notice(f"{bits}-bit samples were scaled to 8 bits", None)] if bits else []
        return picture._replace(notices=(*picture.notices, *notices))


def _open(file: IO[bytes], path: PathLike, max_pixels: int | None) -> Source:
    start = file.read(HEAD_BYTES)
    refuse_unreadable(start, Path(path).suffix.lower())
    if start[:4] in tiff.SIGNATURES and (source := tiff.open_tiff(file, max_pixels)):
        return source
    file.seek(0)
    if is_heif(start):
        return Heif(file, max_pixels)
    Image.preinit()
    with contextlib.suppress(UnidentifiedImageError):  # the usual formats, without loading every plugin
        return _PillowSource(file, Image.open(file, formats=("PNG", "JPEG")), max_pixels)
    Image.init()
    with contextlib.suppress(UnidentifiedImageError):
        return _PillowSource(file, Image.open(file, formats=[n for n in Image.ID if n not in NOT_PICTURES]), max_pixels)
    if start[:4] == b"SMVQ":
        raise NotAnImageError("an smvq stream, not an image; decode it first")
    if start[:4] in tiff.SIGNATURES:
        raise ImageError("a damaged image, or a kind of TIFF that cannot be read")
    if not start and is_image_name(path):
        raise ImageError("the file is empty")
    if start[1:4] == b"PNG" or start[:2] == b"\xff\xd8" or (is_image_name(path) and Path(path).name[:2] != "._"):
        raise ImageError("a damaged image, or not an image at all")
    raise NotAnImageError("not an image in any format that Pillow reads")


@contextlib.contextmanager
def _opened(file: IO[bytes], name: PathLike, max_pixels: int | None) -> Iterator[Source]:
    with named(name), _own_limit:
        try:
            source = _open(file, name, max_pixels)
            check_size(*source.size, max_pixels)
            yield source
        except SmvqError:
            raise
        except (*DAMAGE, ArithmeticError) as error:
            raise ImageError(f"a damaged image ({error})") from None


def stored_size(path: PathLike, max_pixels: int | None = None) -> tuple[int, int]:
    """Width and height from the header alone, before any EXIF orientation."""
    with opened(path) as file, _opened(file, path, max_pixels) as source:
        return source.size


def read_open_file(file: IO[bytes], name: PathLike, max_pixels: int | None, exact: bool) -> Picture:
    file.seek(0)
    with _opened(file, name, max_pixels) as source:
        return source.read(exact)


def read_picture(path: PathLike, max_pixels: int | None = None, exact: bool = False) -> Picture:
    """As 8-bit grey or RGB, or with `exact` as its samples are stored."""
    with opened(path) as file:
        return read_open_file(file, path, max_pixels, exact)
