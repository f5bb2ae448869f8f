"""The user's own codecs as the points of a curve: CompressAI's models, and objects with `encode` and `decode`."""

import contextlib
import copy
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch.api import create_codec
from smvq_torch.errors import ImageError, OptionError
from smvq_torch.evaluation.own_methods import own_cache_key, plain_settings
from smvq_torch.images.batch import as_pictures
from smvq_torch.integrations.compressai import CompressionModel

_MULTIPLE = 64  # to which CompressAI pads a picture
_MOST_OVERSHOOT = 2  # floats under this are from 0 to 1, and are clamped to that
_WANTED = (
    "a dict of one of our methods' options, a model with CompressAI's `compress` and `decompress`, "
    "or an object with `encode` (images to a list of bytes) and `decode` (the reverse)"
)


def _has(point: object, *names: str) -> bool:
    return not isinstance(point, type | str | bytes) and all(callable(getattr(point, name, None)) for name in names)


def is_codec(point: object) -> bool:
    return _has(point, "compress", "decompress") or _has(point, "encode", "decode")


def _length(strings: object) -> int:
    if isinstance(strings, bytes | bytearray):
        return len(strings)
    if not isinstance(strings, list | tuple):
        raise TypeError(f"its streams must be bytes, not {type(strings).__name__}")
    return sum(map(_length, strings))


class _Compressed:
    """What a CompressAI model made of one picture. Its length is that of its strings."""

    def __init__(self, output: Mapping[str, Any], padding: tuple[int, ...], channels: int) -> None:
        self.strings = output["strings"]
        self.shape = output["shape"]
        self.padding = padding
        self.channels = channels
        self.length = _length(self.strings)

    def __len__(self) -> int:
        return self.length


def _copy_of(model: Any) -> Any:
    """A deep copy. It shares with the model only what cannot be copied, such as a range coder in C++."""
    parts = [model]
    values = []
    if isinstance(model, nn.Module):
        parts = list(model.modules())
        values += [buffer for buffer in model.buffers() if buffer.requires_grad]
    for part in parts:
        values += getattr(part, "__dict__", {}).values()
    # deepcopy takes ready copies by the original's id. It would refuse a tensor that has a graph.
    copies = {id(value): value.detach().clone() for value in values if isinstance(value, Tensor)}
    stop_at_parts = {id(part): part for part in parts}
    for value in values:
        try:
            copy.deepcopy(value, copies | stop_at_parts)
        except (TypeError, ValueError, RuntimeError):
            copies[id(value)] = value
    return copy.deepcopy(model, copies)


def _with_new_tables(model: Any) -> Any:
    """A copy whose code tables are built from its present weights. Any that the model holds may be older."""
    model = _copy_of(model)
    if "force" in inspect.signature(model.update).parameters:
        model.update(force=True)
    else:
        model.update()
    return model


class _CompressAIModel:
    """Drives a model as CompressAI's `eval_model` does: one RGB picture at a time, centred in zeros."""

    def __init__(self, model: Any) -> None:
        self.model = _with_new_tables(model) if _has(model, "update") else model
        self.multiple = 1 if isinstance(model, CompressionModel) else _MULTIPLE
        self.like = torch.empty(0, dtype=torch.float32, device=CPU)  # has the type and the device of its input
        if isinstance(model, nn.Module):
            self.like = next(model.parameters(), self.like)

    def encode(self, images: Sequence[Tensor]) -> list[_Compressed]:
        found = []
        for image in images:
            channels, height, width = image.shape
            down, across = -height % self.multiple, -width % self.multiple
            padding = across // 2, across - across // 2, down // 2, down - down // 2
            x = (image.expand(3, -1, -1)[None].float() / 255).to(self.like)
            found.append(_Compressed(self.model.compress(F.pad(x, padding)), padding, channels))
        return found

    def decode(self, streams: Sequence[_Compressed]) -> list[Tensor]:
        images = []
        for stream in streams:
            padded = self.model.decompress(stream.strings, stream.shape)["x_hat"][0].float()
            x = F.pad(padded, [-side for side in stream.padding])
            if not x.isfinite().all():
                raise ValueError("its picture holds NaN or infinity")
            if stream.channels != 3:
                x = x.clamp(0, 1).mean(0, keepdim=True)
            images.append((255 * x).clamp(0, 255).round().to(torch.uint8))
        return images


def _clamped(image: Any) -> Any:
    is_unit_float = isinstance(image, Tensor) and image.is_floating_point() and image.max() < _MOST_OVERSHOOT
    return image.clamp(0, 1) if is_unit_float else image


class GivenCodecs:
    """See `own_methods.MeasuredCodec`.

    A point that is a dict holds options of the method which starts the curve's name.
    """

    def __init__(self, name: str, points: Sequence[Any], shared: dict[str, Any]) -> None:
        self.name = name
        self.given = list(points)
        self.codecs = list[Any]()
        for number, point in enumerate(points):
            if isinstance(point, Mapping):
                self.codecs.append(create_codec(name.split(" ")[0], **(shared | dict(point))))
            elif not is_codec(point):
                raise OptionError(f"{name}: point {number} is a {type(point).__name__}, and should be {_WANTED}")
            else:
                with self._blamed(number):
                    self.codecs.append(_CompressAIModel(point) if _has(point, "compress", "decompress") else point)
        self.settings = [
            plain_settings(point) if isinstance(point, Mapping) else {"codec": type(point).__name__} for point in points
        ]
        self.description = ", ".join(dict.fromkeys(type(point).__name__ for point in points))

    @contextlib.contextmanager
    def _blamed(self, point: int) -> Iterator[None]:
        """Run a point's codec without gradients and in evaluation mode. Any error then names the point."""
        given = self.given[point]
        modes = {module: module.training for module in given.modules()} if isinstance(given, nn.Module) else {}
        try:
            for module in modes:
                module.training = False
            with torch.no_grad():
                yield
        except Exception as error:  # a user's code may fail in any way
            raise ImageError(f"{self.name}, point {point}, failed: {type(error).__name__}: {error}") from error
        finally:
            for module, training in modes.items():
                module.training = training

    def cache_key(self, point: int) -> str | None:
        if isinstance(self.given[point], Mapping):
            return own_cache_key(self.codecs[point])
        key = getattr(self.given[point], "cache_key", None)
        if not isinstance(key, str | None):
            raise OptionError(f"{self.name}: the cache_key of point {point} is a {type(key).__name__}, and no string")
        return None if key is None else repr([self.name, point, key])

    def prepare(self, images: Sequence[Tensor]) -> list[Any]:
        return [image.clone() for image in images]  # which it may write to

    def encode(self, prepared: list[Any], point: int) -> list[Any]:
        with self._blamed(point):
            streams = self.codecs[point].encode(prepared)
            if not isinstance(streams, list | tuple) or len(streams) != len(prepared):
                raise TypeError("encode must return a list with a stream for each image")
            for stream in streams:
                if not isinstance(stream, bytes | bytearray | _Compressed):
                    raise TypeError(f"its streams must be bytes, not {type(stream).__name__}")
            return list(streams)

    def decode(self, streams: list[Any], point: int) -> list[Any]:
        with self._blamed(point):
            images = list(self.codecs[point].decode(streams))
            if len(images) != len(streams):
                raise TypeError("decode must return an image for each stream")
            pictures = as_pictures([_clamped(image) for image in images])
            return [picture.pixels.cpu() for picture in pictures]

    def pixels(self, decoded: Any, like: Tensor) -> Tensor:
        if decoded.shape != like.shape:
            raise ImageError(f"{self.name} decoded it to the shape {tuple(decoded.shape)}, not {tuple(like.shape)}")
        return decoded

    def near(self, image: Tensor, size: int) -> tuple[int, Tensor]:
        streams = [self.encode(self.prepare([image]), point) for point in range(len(self.codecs))]
        sizes = [len(stream) for [stream] in streams]
        nearest = min(range(len(sizes)), key=lambda point: abs(sizes[point] - size))
        return sizes[nearest], self.decode(streams[nearest], nearest)[0]
