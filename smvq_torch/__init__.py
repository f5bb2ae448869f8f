"""Side-match vector quantisation for images, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from smvq_torch._compat import former_names
from smvq_torch._version import __version__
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
    SymbolError,
    TrainingError,
)

if TYPE_CHECKING:
    from smvq_torch._inspection import info
    from smvq_torch._runtime.memory.cache import clear_cache
    from smvq_torch.api import create_codec, decode, encode
    from smvq_torch.codec import Codec
    from smvq_torch.datasets.commands import pack, unpack
    from smvq_torch.datasets.transcode import decode_files, encode_files
    from smvq_torch.methods.own_model import make_model
    from smvq_torch.models.store import Model
    from smvq_torch.symbols import Symbols

former_names.install()

# These load on first use, so that `smvq --help` and `smvq info` do not import torch.
_HOMES = {
    "Codec": "codec",
    "clear_cache": "_runtime.memory.cache",
    "create_codec": "api",
    "decode": "api",
    "decode_files": "datasets.transcode",
    "encode": "api",
    "encode_files": "datasets.transcode",
    "info": "_inspection",
    "make_model": "methods.own_model",
    "Model": "models.store",
    "pack": "datasets.commands",
    "Symbols": "symbols",
    "unpack": "datasets.commands",
}
_PACKAGES = ("data", "entropy", "evaluation", "methods", "nn", "training")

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
    "SymbolError",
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
    if name in _PACKAGES or name in former_names.PACKAGES or former_names.present_name(name):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    found = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = found  # so that the next use does not come here
    return found


def __dir__() -> list[str]:
    return __all__
