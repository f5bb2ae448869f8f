"""Lets `gpu_parts.py` import this checkout where only torch, Triton and numba are installed. Import it first."""

import importlib.util
import json
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

_KINDS = {"I": "i", "U": "u"}  # of safetensors' types, as NumPy names them. Models hold only integers.
_LENGTH_BYTES = 8


def _load_safetensors(data: bytes) -> dict[str, np.ndarray]:
    start = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
    header, tensors = json.loads(data[_LENGTH_BYTES:start]), {}
    header.pop("__metadata__", None)
    for name, entry in header.items():
        dtype, (first, last) = f"<{_KINDS[entry['dtype'][0]]}{int(entry['dtype'][1:]) // 8}", entry["data_offsets"]
        tensors[name] = np.frombuffer(bytearray(data[start + first : start + last]), dtype).reshape(entry["shape"])
    return tensors


def _stand_in(name: str, *submodules: str) -> Any:
    """For a package that the library imports, and that tensors never need."""
    sys.modules[name] = package = mock.MagicMock(name=name, __spec__=ModuleSpec(name, None))
    sys.modules.update({f"{name}.{submodule}": getattr(package, submodule) for submodule in submodules})
    return package


sys.path.insert(0, str(Path(__file__).parent.parent))
MISSING = [name for name in ("PIL", "safetensors", "platformdirs", "tqdm") if importlib.util.find_spec(name) is None]
if "PIL" in MISSING:
    _stand_in("PIL", "Image").Image.Image = type("Image", (), {})
if "safetensors" in MISSING:
    _stand_in("safetensors", "numpy", "torch").numpy.load = _load_safetensors
if "tqdm" in MISSING:
    _stand_in("tqdm")
if "platformdirs" in MISSING:
    os.environ.setdefault("SMVQ_CACHE_DIR", str(Path.home() / ".cache" / "smvq-torch"))
