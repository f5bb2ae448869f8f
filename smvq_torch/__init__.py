"""Side-match vector quantisation for images, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from smvq_torch import former_names
from smvq_torch.errors import (
    CurveError,
    DeviceError,
    FileError,
    ImageError,
    LimitError,
    ModelError,
    OptionError,
    SmvqError,
    SmvqWarning,
    StreamError,
    TrainingError,
)
from smvq_torch.version import __version__

if TYPE_CHECKING:
    from smvq_torch.api import create_codec, decode, encode
    from smvq_torch.codec import Codec
    from smvq_torch.folders.jobs import decode_files, encode_files
    from smvq_torch.inspection import info
    from smvq_torch.models.store import Model
    from smvq_torch.packing.commands import pack, unpack
    from smvq_torch.published.own_model import make_model
    from smvq_torch.runtime.memory.cache import clear_cache
    from smvq_torch.symbols import Symbols

former_names.install()

# These load on first use, so that `smvq --help` and `smvq info` do not import torch.
_HOMES = {
    "Codec": "codec",
    "clear_cache": "runtime.memory.cache",
    "create_codec": "api",
    "decode": "api",
    "decode_files": "folders.jobs",
    "encode": "api",
    "encode_files": "folders.jobs",
    "info": "inspection",
    "make_model": "published.own_model",
    "Model": "models.store",
    "pack": "packing.commands",
    "Symbols": "symbols",
    "unpack": "packing.commands",
}
_PACKAGES = ("data", "evaluation", "nn", "training")

__all__ = [
    "Codec",
    "CurveError",
    "DeviceError",
    "FileError",
    "ImageError",
    "LimitError",
    "Model",
    "ModelError",
    "OptionError",
    "SmvqError",
    "SmvqWarning",
    "StreamError",
    "Symbols",
    "TrainingError",
    "__version__",
    "clear_cache",
    "create_codec",
    "decode",
    "decode_files",
    "encode",
    "encode_files",
    "info",
    "make_model",
    "pack",
    "unpack",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
