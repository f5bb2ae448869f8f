"""Importing this module teaches Pillow the format: `Image.open("a.smvq")` and `image.save("a.smvq", quality=60)`.

Opening reads only the header. For a stream with its own model, set `image.model` before the pixels are used.
"""

from typing import IO, Any

from PIL import Image, ImageFile

from smvq_torch.bitstream import container
from smvq_torch.methods.registry import numbered_method

FORMAT = "SMVQ"
# What programs pass to Pillow's writers in general. Any other keyword goes to the codec, which refuses a typo.
_GENERAL = {"icc_profile", "exif", "xmp", "dpi", "optimize", "comment", "append_images", "default_image"}


class SmvqImageFile(ImageFile.ImageFile):
    format = FORMAT
    format_description = "Side-match vector quantisation"
    model: Any = None

    def _open(self) -> None:
        assert self.fp is not None
        self._data = self.fp.read()
        stream = container.unpack(self._data)
        self._size = stream.width, stream.height
        self._mode = ("L" if stream.channels == 1 else "RGB") + "A" * (stream.alpha is not None)
        self.info["method"] = numbered_method(stream.method).name
        if stream.profile:
            self.info["icc_profile"] = stream.profile
        self.tile = [ImageFile._Tile(FORMAT, (0, 0, *self.size), 0, None)]

    def load(self) -> Any:
        if self.tile:
            from smvq_torch.api import decode_pictures
            from smvq_torch.images.pillow import to_pillow

            # Image.open has applied Pillow's pixel limit, which is the one that its users set.
            [picture] = decode_pictures(self._data, model=self.model, max_pixels=self.width * self.height)
            self.im, self.tile, self._data = to_pillow(picture).im, [], b""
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
