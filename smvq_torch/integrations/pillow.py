"""Importing this module teaches Pillow the format: `Image.open("a.smvq")` and `image.save("a.smvq", quality=60)`.

Opening reads only the header. For a stream with its own model, set `image.model` before the pixels are used.
An image that was opened from an exact stream is saved exactly, unless `save` is given a quality, a rate or a method.
"""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import IO, Any

from PIL import Image, ImageFile, ImagePalette

from smvq_torch._runtime.limits import MAX_PIXELS
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import Stream
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import SPACES
from smvq_torch.errors import LimitError, ModelError, OptionError, SmvqWarning, StreamError, named
from smvq_torch.images.exif import ORIENTATION, upright, without_position
from smvq_torch.images.modes import palette_parts, pillow_mode
from smvq_torch.images.tags import as_exif, as_info, as_xmp, checked_dpi
from smvq_torch.registry import numbered_method

FORMAT = "SMVQ"
_NO_MODE = "Pillow has no mode for its samples, so they were changed to 8 bits; smvq_torch.decode gives them all"
# What programs pass to Pillow's writers in general. Any other keyword goes to the codec, which refuses a typo.
_GENERAL = {"icc_profile", "exif", "xmp", "dpi", "optimize", "comment", "append_images", "default_image"}
_ASK_FOR_LOSS = ("quality", "bpp", "method", "lossless")
_ONLY_WITH_LOSS = {*_ASK_FOR_LOSS, "effort", "tune", "fast_decode", "model"}


class BadStreamError(StreamError, OSError):
    """A `StreamError` that is also an `OSError`, which Pillow's readers raise for a bad file, and loaders catch."""


class MissingModelError(ModelError, OSError):
    """A `ModelError` that is also an `OSError`, so that loaders catch it."""


class OverLimitError(LimitError, OSError):
    """A `LimitError` that is also an `OSError`, so that loaders catch it."""


_FOR_PILLOW = {StreamError: BadStreamError, ModelError: MissingModelError, LimitError: OverLimitError}


@contextlib.contextmanager
def _as_os_errors(filename: str | bytes) -> Iterator[None]:
    """Raise our errors about a stream as their subclasses that are also an `OSError`, with the file's name."""
    naming = named(os.fsdecode(filename)) if filename else contextlib.nullcontext()
    try:
        with naming:
            yield
    except (StreamError, ModelError, LimitError) as error:
        kind = next(both for ours, both in _FOR_PILLOW.items() if isinstance(error, ours))
        raise kind(str(error)) from None


def _mode_of(stream: Stream) -> str:
    """Return Pillow's mode for a stream's samples. If it has none, return that of their 8-bit form."""
    has_alpha = stream.alpha is not None
    mode = pillow_mode(stream.sampling, stream.channels, has_alpha)
    if mode:
        return mode
    colours = stream.channels if stream.sampling is None else SPACES[stream.sampling.space]
    mode = "L" if colours == 1 else "RGB"
    return f"{mode}A" if has_alpha else mode


class SmvqImageFile(ImageFile.ImageFile):
    format = FORMAT
    format_description = "Side-match vector quantisation"
    model: Any = None

    def _open(self) -> None:
        assert self.fp is not None
        self._data = self.fp.read()
        with _as_os_errors(self.filename):
            stream = container.unpack(self._data)
            self.info["method"] = numbered_method(stream.method).name
        self._size = stream.width, stream.height
        self._mode = _mode_of(stream)
        self.info.update(as_info(stream.metadata).items())
        if stream.profile:
            self.info["icc_profile"] = stream.profile
        if stream.sampling and stream.sampling.palette:
            colours, opacities = palette_parts(stream.sampling)
            self.palette = ImagePalette.ImagePalette("RGB", colours)
            if opacities:
                self.info["transparency"] = opacities
        self.tile = [ImageFile._Tile(FORMAT, extents=(0, 0, *self.size), offset=0, args=None)]

    def load_seek(self, pos: int) -> None:
        """Having this tells `ImageFile.Parser` to gather the whole stream, and not to look for a decoder of pieces."""

    def load(self) -> Any:
        if self.tile:  # Pillow's sign that the pixels are still to be read
            self._decode()
        return Image.Image.load(self)

    def _decode(self) -> None:
        from smvq_torch.api import decode_pictures
        from smvq_torch.datasets.verification import holds_exactly
        from smvq_torch.images.pillow import to_pillow

        # Image.open has applied Pillow's pixel limit, which is the one that its users set.
        limit = max(self.width * self.height, MAX_PIXELS)
        with _as_os_errors(self.filename):
            [picture] = decode_pictures(self._data, model=self.model, max_pixels=limit)
        if pillow_mode(picture.sampling, len(picture.pixels), picture.alpha is not None) is None:
            name = os.fsdecode(self.filename) or "the stream"
            warnings.warn(f"{name}: {_NO_MODE}", SmvqWarning, stacklevel=3)
        decoded = to_pillow(picture)
        self.im = decoded.im
        self.palette = decoded.palette
        self.info |= decoded.info
        if holds_exactly(container.unpack(self._data)):
            self.info["exact"] = True
        self.tile = []
        self._data = b""
        self.readonly = 0
        if self._exclusive_fp and self.fp:
            self.fp.close()
        self.fp = None


def _metadata(image: Image.Image, stored: Metadata, keep: bool) -> Metadata:
    """Return the metadata to write, in which what `save` was given replaces the image's own.

    Only `keep_metadata` lets a GPS position in.
    """
    given = image.encoderinfo
    metadata = stored if keep else stored.public()
    if "dpi" in given:
        metadata = metadata._replace(dpi=checked_dpi(given["dpi"]))
    readers: dict[str, Any] = {"exif": as_exif, "xmp": as_xmp}
    tags = {name: read(given[name]) for name, read in readers.items() if name in given}
    turned = upright(Metadata(**tags), image.getexif().get(ORIENTATION, 1))
    metadata = metadata._replace(**{name: getattr(turned, name) for name in tags})
    if not keep and without_position(metadata) != metadata:
        warnings.warn("the GPS position was left out; keep_metadata=True keeps it", SmvqWarning, stacklevel=4)
        return without_position(metadata)
    return metadata


def _codec_options(image: Image.Image) -> dict[str, Any]:
    """Return the keywords of `save` that are for the codec, with `lossless=True` turned into the method."""
    options = {key: value for key, value in image.encoderinfo.items() if key not in _GENERAL}
    asks_for_loss = any(options.get(name) is not None for name in _ASK_FOR_LOSS)
    if image.info.get("exact") and not asks_for_loss:
        options = {key: value for key, value in options.items() if key not in _ONLY_WITH_LOSS}
        options["lossless"] = True
    if options.pop("lossless", False):
        method = options.setdefault("method", "lossless")
        if method != "lossless":
            raise OptionError(f"lossless=True and method={method!r} contradict each other; give one of them")
    return options


def _save(image: Image.Image, file: IO[bytes], name: str | bytes) -> None:
    from smvq_torch.api import encode
    from smvq_torch.images.batch import as_pictures

    options = _codec_options(image)
    keep_metadata = options.pop("keep_metadata", False)
    exact = options.get("method") == "lossless"
    [picture] = as_pictures(image, options.get("max_pixels"), exact=exact)
    if "icc_profile" in image.encoderinfo and (exact or image.mode not in ("CMYK", "LAB")):
        picture = picture._replace(profile=image.encoderinfo["icc_profile"] or None)
    picture = picture._replace(metadata=_metadata(image, picture.metadata, keep_metadata))
    [stream] = encode([picture], keep_metadata=True, **options)  # `_metadata` has left out what must not be kept
    file.write(stream)


Image.register_open(FORMAT, SmvqImageFile, lambda start: start[: len(container.MAGIC)] == container.MAGIC)
Image.register_save(FORMAT, _save)
Image.register_extension(FORMAT, ".smvq")
Image.register_mime(FORMAT, "image/x-smvq")
