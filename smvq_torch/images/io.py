"""Reading image files."""

import contextlib
import io
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple, Protocol

from PIL import Image, UnidentifiedImageError

from smvq_torch._runtime.files import PathLike, is_special, opened
from smvq_torch._runtime.limits import check_size
from smvq_torch.errors import DAMAGE, ImageError, NotAnImageError, SmvqError, named
from smvq_torch.images import jpeg2000, tiff
from smvq_torch.images.deep import deep_samples, jpeg_samples
from smvq_torch.images.heif import Heif
from smvq_torch.images.inventory import inventory_of, jpeg, whole
from smvq_torch.images.inventory.simple import bmp_variant
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import raster_of, raw_mode
from smvq_torch.images.raster import Raster
from smvq_torch.images.recognised import HEAD_BYTES, has_heif_name, is_heif, refuse_unreadable, unsupported

NOT_PICTURES = {"EPS", "PDF", "MPEG", "WMF", "BUFR", "GRIB", "HDF5", "SMVQ"}  # EPS would start Ghostscript
_JPEG_START = b"\xff\xd8\xff"
_UNSUPPORTED = re.compile("unsupported|not supported|unimplemented", re.IGNORECASE)  # in a library's error


class _OwnLimit:
    """While we read, our pixel limit stands in for Pillow's lower one, which is global."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.readers = 0
        self.saved = Image.MAX_IMAGE_PIXELS

    def __enter__(self) -> None:
        with self.lock:
            if not self.readers:
                self.saved = Image.MAX_IMAGE_PIXELS
                Image.MAX_IMAGE_PIXELS = None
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


class OpenedImage(Protocol):
    """A file whose header has been read."""

    @property
    def size(self) -> tuple[int, int]: ...

    @property
    def format(self) -> str | None:
        """Pillow's name for the file's format."""

    def read(self, exact: bool) -> Raster:
        """Read the samples, without turning them. Unless `exact`, they become 8-bit grey or RGB."""


class _PillowSource(NamedTuple):
    file: IO[bytes]
    image: Image.Image
    max_pixels: int | None

    @property
    def size(self) -> tuple[int, int]:
        return self.image.size

    @property
    def format(self) -> str | None:
        return "JPEG" if self.image.format == "MPO" else self.image.format

    def _low_bytes(self, image: Image.Image) -> Image.Image | None:
        """Read the low bytes of a 16-bit RGB PNG that has a colour key. Pillow keeps only the high ones."""
        if raw_mode(image) != "RGB;16B" or "transparency" not in image.info:
            return None
        low = Image.open(self.file, formats=("PNG",))
        low.tile = [tile._replace(args="RGB;16L") for tile in low.tile]
        low.load()
        return low

    def read(self, exact: bool) -> Raster:
        image = self.image
        low_bytes = None
        inventory = inventory_of(self.file, self.image)
        if image.format == "PNG":
            if not raw_mode(image):
                raise ImageError("a damaged image (it has no pixel data)")
            image.verify()  # loading does not check the pixel data's checksums
            image = Image.open(self.file, formats=("PNG",))
            if not exact:
                low_bytes = self._low_bytes(image)
        samples = deep_samples(self.file, image, inventory.bits, self.max_pixels) if exact else None
        return raster_of(image, inventory, exact, samples=samples, low_bytes=low_bytes)


class _DeepJpeg:
    """An opened JPEG of other than 8 bits. Pillow takes only 8, so it reads the header from a copy that claims 8."""

    format = "JPEG"

    def __init__(self, data: bytes, frame: jpeg.Segment, max_pixels: int | None) -> None:
        self.data = data
        self.bits = frame.body[0]
        as_eight_bits = data[: frame.start] + bytes([8]) + data[frame.start + 1 :]
        self.header = Image.open(io.BytesIO(as_eight_bits), formats=("JPEG",))
        self.size = self.header.size
        check_size(*self.size, max_pixels, pixel_bytes=2 * len(self.header.getbands()))

    def read(self, exact: bool) -> Raster:
        return raster_of(self.header, jpeg.take(self.data), exact, samples=jpeg_samples(self.data, self.bits))


def _unusual_jpeg(file: IO[bytes], max_pixels: int | None) -> OpenedImage | None:
    """Open a JPEG whose depth Pillow refuses. Return None for any other."""
    data = whole(file)
    frame = jpeg.frame_of(data)
    if frame is None:
        return None
    if frame.marker in jpeg.HIERARCHICAL_FRAMES:
        raise unsupported("hierarchical JPEG")
    bits = frame.body[0]
    if bits == 12 or (frame.marker == jpeg.LOSSLESS_FRAME and bits != 8):
        return _DeepJpeg(data, frame, max_pixels)
    return None


def _open_without_pillow(file: IO[bytes], head: bytes, max_pixels: int | None) -> OpenedImage | None:
    """Open a file that has a reader of its own. Return None for any other."""
    if head.startswith(tiff.SIGNATURES):
        return tiff.open_tiff(file, max_pixels)
    if is_heif(head):
        return Heif(file, max_pixels)
    if head.startswith(jpeg2000.SIGNATURES):
        return jpeg2000.Jpeg2000(file, max_pixels)
    if head.startswith(_JPEG_START):
        return _unusual_jpeg(file, max_pixels)
    return None


def _open_with_pillow(file: IO[bytes]) -> Image.Image | None:
    Image.preinit()
    with contextlib.suppress(UnidentifiedImageError):  # the usual formats, without loading every plugin
        return Image.open(file, formats=("PNG", "JPEG"))
    Image.init()
    with contextlib.suppress(UnidentifiedImageError):
        return Image.open(file, formats=[name for name in Image.ID if name not in NOT_PICTURES])
    return None


def _why_unopened(head: bytes, path: PathLike) -> ImageError:
    """Return the error for a file that no reader takes."""
    if head.startswith(b"SMVQ"):
        return NotAnImageError("an smvq stream, not an image; decode it first")
    if head.startswith(tiff.SIGNATURES):
        return ImageError("a damaged image, or a kind of TIFF that cannot be read")
    if not head and is_image_name(path):
        return ImageError("the file is empty")
    starts_as_image = head[1:4] == b"PNG" or head.startswith(b"\xff\xd8")
    is_apple_double = Path(path).name.startswith("._")  # macOS keeps the attributes of a.jpg in ._a.jpg
    if starts_as_image or (is_image_name(path) and not is_apple_double):
        return ImageError("a damaged image, or not an image at all")
    return NotAnImageError("not an image in any format that Pillow reads")


def _open(file: IO[bytes], path: PathLike, max_pixels: int | None) -> OpenedImage:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    refuse_unreadable(head, Path(path).suffix.lower())
    source = _open_without_pillow(file, head, max_pixels)
    if source is not None:
        return source
    image = _open_with_pillow(file)
    if image is None:
        raise _why_unopened(head, path)
    return _PillowSource(file, image, max_pixels)


@contextlib.contextmanager
def opened_image(file: IO[bytes], name: PathLike, max_pixels: int | None) -> Iterator[OpenedImage]:
    """Open an image file. Whatever goes wrong with it, while it is open too, becomes an error that names it."""
    with named(name), _own_limit:
        file.seek(0)
        try:
            source = _open(file, name, max_pixels)
            check_size(*source.size, max_pixels)
            yield source
        except SmvqError:
            raise
        except (*DAMAGE, ArithmeticError) as error:
            if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
                file.seek(0)
                head = file.read(HEAD_BYTES)
                variant = bmp_variant(head) if head.startswith(b"BM") else str(error)
                raise unsupported(variant) from None
            raise ImageError(f"a damaged image ({error})") from None


def stored_size(path: PathLike, max_pixels: int | None = None) -> tuple[int, int]:
    """Return the width and the height from the header alone, before any EXIF orientation."""
    with opened(path) as file, opened_image(file, path, max_pixels) as source:
        return source.size


def is_image_file(path: PathLike) -> bool:
    """Return whether a file is meant for an image, by its header. Reading it will report any damage."""
    if is_special(path):
        return False
    try:
        stored_size(path)
    except SmvqError as error:
        return not isinstance(error, NotAnImageError)
    return True


def read_open_file(file: IO[bytes], name: PathLike, max_pixels: int | None, exact: bool) -> Picture:
    with opened_image(file, name, max_pixels) as source:
        return source.read(exact).upright().exact()


def read_picture(path: PathLike, max_pixels: int | None = None, exact: bool = False) -> Picture:
    """Read an image file as 8-bit grey or RGB, or with `exact` as its samples are stored."""
    with opened(path) as file:
        return read_open_file(file, path, max_pixels, exact)
