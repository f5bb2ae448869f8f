"""What a sweep needs of a codec, and our own methods with the settings that span their rates."""

import contextlib
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor

from smvq_torch._runtime.sources import package_digest
from smvq_torch._version import __version__
from smvq_torch.api import create_codec
from smvq_torch.codec import Codec
from smvq_torch.errors import OptionError
from smvq_torch.methods.common.model import BUNDLED_SIZES
from smvq_torch.models.store import NO_MODEL, Model, bundled_model, bundled_names
from smvq_torch.registry import find_method

Settings = list[dict[str, Any]]


class MeasuredCodec(Protocol):
    """A codec with its points. `prepare` and `pixels` convert to and from its own kind of image, and are not timed."""

    name: str
    description: str
    settings: Settings

    def cache_key(self, point: int) -> str | None:
        """Text that changes whenever the point's figures would, or None if it must be measured in each run."""

    def prepare(self, images: Sequence[Tensor]) -> list[Any]: ...

    def encode(self, prepared: list[Any], point: int) -> list[bytes]: ...

    def decode(self, streams: list[bytes], point: int) -> list[Any]: ...

    def pixels(self, decoded: Any, like: Tensor) -> Tensor: ...

    def near(self, image: Tensor, size: int) -> tuple[int, Tensor]:
        """The size of its file that comes nearest to so many bytes, and that file's pixels."""


def sweep_of(name: str, values: Sequence[Any]) -> Settings:
    return [{name: value} for value in values]


def usual_settings(method: str, shared: dict[str, Any]) -> Settings:
    options = create_codec(method, **shared).options
    if method == "learned":
        return sweep_of("quality", (1, 20, 40, 60, 75, 82, 88, 94))
    if method == "lossless":
        return [{}]
    if method == "vq":
        return sweep_of("codebook_size", BUNDLED_SIZES) if shared.get("model") is None else [{}]
    if method in ("ecgmvq", "prior-vq") or options.get("rate_weight") is not None:
        return sweep_of("rate_weight", (1500, 600, 300, 100, 25, 0))
    if options.get("escape") is not None:
        return sweep_of("escape", (160, 110, 80, 60, 40, 20))
    return sweep_of("state_size", [size for size in (2, 4, 8, 16, 32, 64, 128) if size <= options["codebook_size"]])


def _file_and_hash(model: Model) -> str:
    return f"{Path(model.name).name} ({model.hash.hex()})"


def _model_label(model: Model) -> str | None:
    """A bundled model's name, or else its file's name and its hash."""
    if model == NO_MODEL:
        return None
    bundled = (name for name in bundled_names() if bundled_model(name) == model)
    return next(bundled, _file_and_hash(model))


def plain_settings(point: Mapping[str, Any]) -> dict[str, Any]:
    """A point's options as JSON can hold them. A model is named by its hash."""

    def plain(value: Any) -> Any:
        if isinstance(value, Model):
            return _file_and_hash(value)
        return value if isinstance(value, int | float | list | dict) else str(value)

    return {key: plain(value) for key, value in point.items()}


def own_cache_key(codec: Codec[Any]) -> str:
    """The key of one of our methods: the package's source, the settings, the model, and where it runs."""
    model = hashlib.sha256(codec.model.to_bytes()).hexdigest()
    options = sorted(codec.options.items())
    return repr([package_digest().hex(), codec.method.name, options, model, str(codec.device), codec.backend])


class OwnMethod:
    """See `MeasuredCodec`. `shared` has the arguments of `create_codec` that all points get."""

    def __init__(self, method: str, settings: Settings | None, shared: dict[str, Any], name: str | None = None) -> None:
        self.name = name or method
        self.method = method
        self.shared = shared
        self.settings = usual_settings(method, shared) if settings is None else settings
        self.codecs = [create_codec(method, **(shared | options)) for options in self.settings]
        by_point = [{"model": _model_label(codec.model), **codec.options} for codec in self.codecs]
        fixed = {}
        for key, value in by_point[0].items():
            if value is not None and all(options.get(key) == value for options in by_point):
                fixed[key] = value
        self.facts = {"method": method, **fixed}  # what all its points share
        self.description = ", ".join([method, f"smvq-torch {__version__}", *(f"{k}={v}" for k, v in fixed.items())])

    def cache_key(self, point: int) -> str | None:
        return own_cache_key(self.codecs[point])

    def prepare(self, images: Sequence[Tensor]) -> list[Any]:
        return list(images)

    def encode(self, prepared: list[Any], point: int) -> list[bytes]:
        return self.codecs[point].encode(prepared)

    def decode(self, streams: list[bytes], point: int) -> list[Any]:
        return [image.cpu() for image in self.codecs[point].decode(streams)]  # which also waits for a GPU

    def pixels(self, decoded: Any, like: Tensor) -> Tensor:
        return decoded

    def near(self, image: Tensor, size: int) -> tuple[int, Tensor]:
        if "bpp" in self.codecs[0].options:
            bpp = 8 * size / image[0].numel()
            aimed: dict[str, Any] = self.shared | self.settings[0] | {"quality": None, "bpp": bpp}
            with contextlib.suppress(OptionError):  # too few bytes for any stream
                return _nearest([create_codec(self.method, **aimed)], image, size)
        return _nearest(self.codecs, image, size)


def _nearest(codecs: Sequence[Codec[Any]], image: Tensor, size: int) -> tuple[int, Tensor]:
    streams = [codec.encode([image])[0] for codec in codecs]
    stream = min(streams, key=lambda stream: abs(len(stream) - size))
    return len(stream), codecs[0].decode(stream)[0].cpu()


def has_tunes(method: str, shared: dict[str, Any]) -> bool:
    return "tune" in find_method(method).defaults and create_codec(method, **shared).options["tune"] is not None
