"""Our methods in CompressAI's zoo and commands, at its qualities from 1 to 8."""

import argparse
import importlib
import sys
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from PIL import Image
from torch import nn

from smvq_torch._runtime.numba.warm import when_warm
from smvq_torch.api import create_codec
from smvq_torch.codec import Codec
from smvq_torch.errors import OptionError
from smvq_torch.images.pillow import to_pillow
from smvq_torch.registry import LOSSY, METHODS

PREFIX = "smvq-"
_QUALITIES = range(1, 9)
_TUNES = {"mse": "psnr", "ms-ssim": "ms-ssim"}
# The first of these options that a method has on by default sets its rate. `learned` spans 0.12 to 1.6 bpp on Kodak.
_SWEEPS = {
    "quality": (20, 40, 58, 74, 80, 84, 88, 91),
    "rate_weight": (1500, 600, 300, 200, 100, 50, 25, 0),
    "escape": (220, 160, 110, 80, 60, 40, 30, 20),
    "state_size": (2, 4, 8, 16, 32, 64, 128, 256),
    "codebook_size": (256, 256, 256, 512, 512, 512, 1024, 1024),
}
_COMMANDS = ("eval_model", "bench")


def options_at(method: str, quality: int, metric: str) -> dict[str, Any]:
    """Return the method's options for one of CompressAI's qualities and metrics."""
    if quality not in _QUALITIES or metric not in _TUNES:
        raise OptionError(
            f"{PREFIX}{method} takes a quality from 1 to 8, and mse or ms-ssim: not {quality!r} and {metric!r}"
        )
    defaults = METHODS[method].defaults
    options: dict[str, Any] = {"tune": _TUNES[metric]} if "tune" in defaults else {}
    for name, values in _SWEEPS.items():
        if defaults.get(name) is not None:
            return options | {name: values[quality - 1]}
    return options


def _from_zoo(
    model_class: type[nn.Module],
    method: str,
    quality: int,
    metric: str = "mse",
    pretrained: bool = False,
    progress: bool = True,
    **options: Any,
) -> nn.Module:
    """Make a model as CompressAI's zoo does. Ours are bundled, so they are pretrained and nothing is downloaded."""
    options = options_at(method, quality, metric) | options
    return model_class(method, **options)


class _BenchCodec:
    """A mixin for CompressAI's `Codec`. `bench` finds a codec by its class's name, so each method gets a subclass."""

    method: str

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.name = PREFIX + self.method
        self._description = f"{self.name}, tuned for {arguments.tune_for}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Let `bench` send the codec to its worker processes, although its class is made at run time."""
        return _bench_codec, (self.method, self.arguments)

    @classmethod
    def setup_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--tune-for", choices=_TUNES, default="mse", help="The metric to spend the bits on.")
        parser.set_defaults(qps="1,2,3,4,5,6,7,8")

    def _run_impl(self, path: str, quality: int) -> tuple[dict[str, float], Image.Image]:
        codec = create_codec(self.method, **options_at(self.method, quality, self.arguments.tune_for))
        with Image.open(path) as file:
            image = file.convert("RGB")
        codec(image.crop((0, 0, 16, 16)))  # compiling and building tables is not coding time
        return when_warm(lambda: _round_trip(codec, image))


def _round_trip(codec: Codec[Any], image: Image.Image) -> tuple[dict[str, float], Image.Image]:
    started = time.perf_counter()
    streams = codec.encode(image)
    encoded = time.perf_counter()
    [picture] = codec.decode_pictures(streams)
    decoded = time.perf_counter()
    figures = {
        "bpp": 8 * len(streams[0]) / (image.width * image.height),
        "encoding_time": encoded - started,
        "decoding_time": decoded - encoded,
    }
    return figures, to_pillow(picture)


def _bench_class(method: str) -> type:
    base = importlib.import_module("compressai.utils.bench.codecs").Codec
    return type(PREFIX + method, (_BenchCodec, base), {"method": method, "name": ""})


def _bench_codec(method: str, arguments: argparse.Namespace) -> object:
    return _bench_class(method)(arguments)


def register(model_class: type[nn.Module]) -> None:
    """Add our methods to CompressAI's zoo and to its `bench`."""
    try:
        zoo = importlib.import_module("compressai.zoo")
        bench = importlib.import_module("compressai.utils.bench.__main__")
    except ImportError as error:
        raise OptionError(f"register needs CompressAI, which cannot be imported ({error})") from None
    for method in (*LOSSY, "lossless"):
        name = PREFIX + method
        zoo.image_models[name] = zoo.models[name] = partial(_from_zoo, model_class, method)
        zoo.image.model_architectures[name] = model_class
        if not any(codec.__name__ == name for codec in bench.codecs):
            bench.codecs.append(_bench_class(method))


def run_command(model_class: type[nn.Module], arguments: Sequence[str]) -> None:
    if not arguments or arguments[0] not in _COMMANDS:
        sys.exit(f"give one of CompressAI's commands, {' or '.join(_COMMANDS)}, and then its arguments")
    try:
        register(model_class)
        command = importlib.import_module(f"compressai.utils.{arguments[0]}.__main__")
        command.main(arguments[1:])
    except OptionError as error:
        sys.exit(f"error: {error}")
