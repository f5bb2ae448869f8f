"""Other codecs, each with the settings that span its rates and those that suit each metric."""

import bisect
import functools
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import PIL
import torch
from PIL import AvifImagePlugin, Image, features
from torch import Tensor

from smvq_torch._runtime.threads.pool import thread_count
from smvq_torch.errors import ImageError, OptionError
from smvq_torch.evaluation.own_methods import Settings
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow

Keywords = dict[str, Any]
_FLAT_TABLES = "flat_tables"  # in JPEG's keywords: every frequency gets the same step
_FLAT_STEP = 32  # at quality 50


class Kind(NamedTuple):
    """How a peer is called."""

    format: str
    feature: str | None  # Pillow's name for it, or None for JPEG XL, which comes from imagecodecs
    control: str  # the keyword that sets the rate
    usual: Sequence[float]  # its values for a sweep, from the smallest file up
    every: Sequence[float]  # and for meeting a size
    fixed: Keywords
    best: dict[str, Keywords]  # by metric
    plain: bool = True  # whether its bare name stands for the library's defaults


def _geometric(first: float, last: float) -> list[float]:
    return np.geomspace(first, last, 256).round(3).tolist()


def _by_metric(psnr: Keywords, perceptual: Keywords) -> dict[str, Keywords]:
    return {"psnr": psnr, "ms-ssim": perceptual, "ssimulacra2": perceptual}


_QUALITIES = range(101)
_AVIF_QUALITIES = (10, 20, 35, 50, 65, 80, 90)
_AV1_ENCODERS = ("aom", "rav1e", "svt")  # that libavif may call
_AVIF_TUNES = _by_metric({"advanced": {"tune": "psnr"}}, {"advanced": {"tune": "ssimulacra2"}})
_JPEG_BEST = _by_metric({"progressive": True, _FLAT_TABLES: True}, {"progressive": True})
_WEBP_BEST = _by_metric({"method": 6}, {"method": 6})
_JPEG_2000 = {"irreversible": True, "mct": 1}
# fmt: off
PEERS = {
    "jpeg": Kind("JPEG", "jpg", "quality", range(5, 100, 5), _QUALITIES[1:], {}, _JPEG_BEST),
    "webp": Kind("WEBP", "webp", "quality", (0, 10, 20, 35, 50, 65, 80, 90, 95), _QUALITIES, {}, _WEBP_BEST),
    "avif": Kind("AVIF", "avif", "quality", _AVIF_QUALITIES, _QUALITIES, {}, _AVIF_TUNES),
    "avif-444": Kind("AVIF", "avif", "quality", _AVIF_QUALITIES, _QUALITIES, {"subsampling": "4:4:4"}, _AVIF_TUNES,
                     plain=False),
    "jpeg2000": Kind("JPEG2000", "jpg_2000", "quality_layers", (240, 120, 60, 40, 24, 16, 10), _geometric(2000, 2),
                     _JPEG_2000, {}),
    "jxl": Kind("JPEG XL", None, "distance", (14, 9, 6, 4, 2.5, 1.5, 0.8), _geometric(25, 0.1), {"effort": 7}, {}),
}
# fmt: on


def _flat_tables(quality: int) -> list[list[int]]:
    """Quantisation tables for luma and chroma that have one step, on libjpeg's scale of qualities."""
    percent = 5000 // quality if quality < 50 else 200 - 2 * quality
    step = min(max(_FLAT_STEP * percent // 100, 1), 255)
    return [[step] * 64] * 2


@functools.cache
def _libaom_has(tune: str) -> bool:
    try:
        Image.new("RGB", (16, 16)).save(io.BytesIO(), "AVIF", advanced={"tune": tune})
    except (ValueError, RuntimeError):
        return False
    return True


def best_keywords(name: str, metric: str) -> Keywords:
    """A peer's best setting for a metric. An older libaom gets the nearest tune that it has."""
    keywords = PEERS[name].best.get(metric, {})
    if "advanced" in keywords and not _libaom_has(keywords["advanced"]["tune"]):
        return {"advanced": {"tune": "iq" if _libaom_has("iq") else "ssim"}}
    return keywords


def _library_versions(feature: str | None) -> list[str | None]:
    """The versions of the libraries that Pillow calls for a format. They can change while Pillow's stays."""
    if feature is None:
        return []
    versions = [features.version(feature)]
    if feature == "jpg":  # that version is only the one of libjpeg's interface
        versions.append(features.version("libjpeg_turbo"))
    if feature == "avif":
        versions += map(AvifImagePlugin.get_codec_version, _AV1_ENCODERS)
    return versions


def _described(keywords: Keywords) -> list[str]:
    flat = dict(keywords)
    flat |= flat.pop("advanced", {})
    return [f"{key}={value}" for key, value in flat.items()]


class Peer:
    """See `own_methods.MeasuredCodec`. `keywords` go to its library at every point."""

    def __init__(self, name: str, settings: Settings | None = None, **keywords: Any) -> None:
        self.name = name
        self.kind = PEERS[name]
        self.keywords = self.kind.fixed | keywords
        if self.kind.feature is None:
            import imagecodecs

            library = imagecodecs.jpegxl_version()
        elif features.check(self.kind.feature):
            library = f"Pillow {PIL.__version__}"
        else:
            raise OptionError(f"this build of Pillow has no {self.kind.format} codec")
        described = _described(self.keywords) or ["its defaults"]
        self.description = ", ".join([self.kind.format, library, *described])
        points = settings or [self._point(value) for value in self.kind.usual]
        self.settings = [self.keywords | point for point in points]

    def cache_key(self, point: int) -> str | None:
        return repr([self.description, _library_versions(self.kind.feature), self.settings[point]])

    def _point(self, value: float) -> Keywords:
        return {self.kind.control: [value] if self.kind.control == "quality_layers" else value}

    def _encode(self, image: Image.Image, keywords: Keywords) -> bytes:
        file = io.BytesIO()
        keywords = dict(keywords)
        if image.mode == "L" and "mct" in keywords:  # grey has no colour transform
            keywords["mct"] = 0
        if keywords.pop(_FLAT_TABLES, False):
            keywords["qtables"] = _flat_tables(keywords.pop("quality"))
        try:
            if self.kind.feature is None:
                import imagecodecs

                return bytes(imagecodecs.jpegxl_encode(np.asarray(image), **keywords, numthreads=thread_count()))
            image.save(file, self.kind.format, **keywords)
        except (OSError, ValueError, RuntimeError) as error:
            raise ImageError(f"{self.kind.format} cannot encode it: {error}") from None
        return file.getvalue()

    def _decode(self, stream: bytes) -> Image.Image:
        if self.kind.feature is None:
            import imagecodecs

            return Image.fromarray(imagecodecs.jpegxl_decode(stream, numthreads=thread_count()))
        image = Image.open(io.BytesIO(stream))
        image.load()
        return image

    def prepare(self, images: Sequence[Tensor]) -> list[Any]:
        return [to_pillow(Picture(image)) for image in images]

    def encode(self, prepared: list[Any], point: int) -> list[bytes]:
        return [self._encode(image, self.settings[point]) for image in prepared]

    def decode(self, streams: list[bytes], point: int) -> list[Any]:
        return list(map(self._decode, streams))

    def pixels(self, decoded: Any, like: Tensor) -> Tensor:
        array = np.array(decoded.convert("L" if len(like) == 1 else "RGB"))
        return torch.from_numpy(array).view(*like.shape[1:], -1).permute(2, 0, 1)

    def near(self, image: Tensor, size: int) -> tuple[int, Tensor]:
        [prepared] = self.prepare([image])
        tried = []

        def size_at(value: float) -> int:
            tried.append(self._encode(prepared, self.keywords | self._point(value)))
            return len(tried[-1])

        bisect.bisect(self.kind.every, size, key=size_at)
        stream = min(tried, key=lambda stream: abs(len(stream) - size))
        return len(stream), self.pixels(self._decode(stream), image)
