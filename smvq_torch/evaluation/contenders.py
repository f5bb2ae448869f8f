"""The codecs that a sweep can measure, ours and Pillow's, each with the settings that span its rates."""

import io
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import PIL
import torch
from PIL import Image, features
from torch import Tensor

from smvq_torch.api import create_codec
from smvq_torch.errors import ImageError, OptionError
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow
from smvq_torch.published.model import BUNDLED_SIZES
from smvq_torch.version import __version__

Settings = list[dict[str, Any]]


class Contender(Protocol):
    """`prepare` and `pixels` convert to and from the codec's own kind of image, and are not timed."""

    name: str
    description: str
    settings: Settings

    def prepare(self, images: Sequence[Tensor]) -> list[Any]: ...

    def encode(self, prepared: list[Any], point: int) -> list[bytes]: ...

    def decode(self, streams: list[bytes], point: int) -> list[Any]: ...

    def pixels(self, decoded: Any, like: Tensor) -> Tensor: ...


def _sweep(name: str, values: Sequence[Any]) -> Settings:
    return [{name: value} for value in values]


def _usual_settings(method: str, shared: dict[str, Any]) -> Settings:
    options = create_codec(method, **shared).options
    if method == "learned":
        return _sweep("quality", (1, 20, 40, 60, 75, 82, 88, 94))
    if method == "vq":
        return _sweep("codebook_size", BUNDLED_SIZES) if shared.get("model") is None else [{}]
    if method == "ecgmvq":
        return _sweep("rate_weight", (1500, 600, 300, 100, 25, 0))
    if options.get("escape") is not None:
        return _sweep("escape", (160, 110, 80, 60, 40, 20))
    return _sweep("state_size", [size for size in (2, 4, 8, 16, 32, 64, 128) if size <= options["codebook_size"]])


class OwnMethod:
    def __init__(self, method: str, settings: Settings | None, shared: dict[str, Any], name: str | None = None) -> None:
        self.name, self.description = name or method, f"{method}, smvq-torch {__version__}"
        self.settings = _usual_settings(method, shared) if settings is None else settings
        self.codecs = [create_codec(method, **(shared | options)) for options in self.settings]

    def prepare(self, images: Sequence[Tensor]) -> list[Any]:
        return list(images)

    def encode(self, prepared: list[Any], point: int) -> list[bytes]:
        return self.codecs[point].encode(prepared)

    def decode(self, streams: list[bytes], point: int) -> list[Any]:
        return [image.cpu() for image in self.codecs[point].decode(streams)]  # which also waits for a GPU

    def pixels(self, decoded: Any, like: Tensor) -> Tensor:
        return decoded


# name: Pillow's format, its feature, and the settings. Everything else is at Pillow's default.
PEERS: dict[str, tuple[str, str, Settings]] = {
    "jpeg": ("JPEG", "jpg", _sweep("quality", range(5, 100, 5))),
    "webp": ("WEBP", "webp", _sweep("quality", (0, 10, 20, 35, 50, 65, 80, 90, 95))),
    "avif": ("AVIF", "avif", _sweep("quality", (10, 20, 35, 50, 65, 80, 90))),
    "jpeg2000": (
        "JPEG2000",
        "jpg_2000",
        [{"quality_layers": [ratio], "irreversible": True, "mct": 1} for ratio in (240, 120, 60, 40, 24, 16, 10)],
    ),
}


class Peer:
    def __init__(self, name: str, settings: Settings | None = None) -> None:
        self.name, (self.format, feature, usual) = name, PEERS[name]
        if not features.check(feature):
            raise OptionError(f"this build of Pillow has no {self.format} codec")
        self.description, self.settings = f"{self.format}, Pillow {PIL.__version__}", settings or usual

    def prepare(self, images: Sequence[Tensor]) -> list[Any]:
        return [to_pillow(Picture(image)) for image in images]

    def encode(self, prepared: list[Any], point: int) -> list[bytes]:
        files = [io.BytesIO() for _ in prepared]
        for image, file in zip(prepared, files, strict=True):
            try:
                image.save(file, self.format, **(self.settings[point] | ({"mct": 0} if image.mode == "L" else {})))
            except (OSError, ValueError, RuntimeError) as error:
                raise ImageError(f"{self.format} cannot encode it: {error}") from None
        return [file.getvalue() for file in files]

    def decode(self, streams: list[bytes], point: int) -> list[Any]:
        images = [Image.open(io.BytesIO(stream)) for stream in streams]
        for image in images:
            image.load()
        return list(images)

    def pixels(self, decoded: Any, like: Tensor) -> Tensor:
        array = np.array(decoded.convert("L" if len(like) == 1 else "RGB"))
        return torch.from_numpy(array).view(*like.shape[1:], -1).permute(2, 0, 1)
