"""Importing this module teaches Pillow the format: `Image.open("a.smvq")` and `image.save("a.smvq", quality=60)`.

Opening reads only the header. For a stream with its own model, set `image.model` before the pixels are used.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import IO, Any

from PIL import Image, ImageFile

from smvq_torch.bitstream import container
from smvq_torch.errors import LimitError, ModelError, StreamError, named
from smvq_torch.registry import numbered_method

FORMAT = "SMVQ"
# What programs pass to Pillow's writers in general. Any other keyword goes to the codec, which refuses a typo.
_GENERAL = {"icc_profile", "exif", "xmp", "dpi", "optimize", "comment", "append_images", "default_image"}


class BadStreamError(StreamError, OSError):
    """Pillow's readers raise `OSError` for a file that they cannot read, and loaders catch that."""


class MissingModelError(ModelError, OSError):
    """Likewise."""


class OverLimitError(LimitError, OSError):
    """Likewise."""


_FOR_PILLOW = {StreamError: BadStreamError, ModelError: MissingModelError, LimitError: OverLimitError}


@contextlib.contextmanager
def _as_os_errors(filename: str | bytes) -> Iterator[None]:
    try:
        with named(os.fsdecode(filename)) if filename else contextlib.nullcontext():
            yield
    except (StreamError, ModelError, LimitError) as error:
        kind = next(both for own, both in _FOR_PILLOW.items() if isinstance(error, own))
        raise kind(str(error)) from None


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
        self._mode = ("L" if stream.channels == 1 else "RGB") + "A" * (stream.alpha is not None)
        if stream.profile:
            self.info["icc_profile"] = stream.profile
        self.tile = [ImageFile._Tile(FORMAT, (0, 0, *self.size), 0, None)]

    def load_seek(self, pos: int) -> None:
        """Having this tells `ImageFile.Parser` to gather the whole stream, and not to look for a decoder of pieces."""

    def load(self) -> Any:
        if self.tile:
            from smvq_torch.api import decode_pictures
            from smvq_torch.images.pillow import to_pillow

            # Image.open has applied Pillow's pixel limit, which is the one that its users set.
            with _as_os_errors(self.filename):
                [picture] = decode_pictures(self._data, model=self.model, max_pixels=self.width * self.height)
            self.im, self.tile, self._data = to_pillow(picture).im, [], b""
            self.readonly = 0
            if self._exclusive_fp and self.fp:
                self.fp.close()
            self.fp = None
        return Image.Image.load(self)


def _save(image: Image.Image, file: IO[bytes], name: str | bytes) -> None:
    from smvq_torch.api import encode
    from smvq_torch.images.batch import as_pictures

    options = {key: value for key, value in image.encoderinfo.items() if key not in _GENERAL}
    [picture] = as_pictures(image, options.get("max_pixels"))
    if "icc_profile" in image.encoderinfo and image.mode not in ("CMYK", "LAB"):
        picture = picture._replace(profile=image.encoderinfo["icc_profile"] or None)
    file.write(encode([picture], **options)[0])


Image.register_open(FORMAT, SmvqImageFile, lambda start: start[:4] == container.MAGIC)
Image.register_save(FORMAT, _save)
Image.register_extension(FORMAT, ".smvq")
Image.register_mime(FORMAT, "image/x-smvq")
