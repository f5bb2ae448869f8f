"""Keeps the results of trials between processes, for one GPU, one driver and one version of everything else."""

import contextlib
import functools
import hashlib
from collections.abc import Hashable
from pathlib import Path

import torch

from smvq_torch._runtime.files import write_file
from smvq_torch._runtime.user_cache import PACKAGE, cache_folder
from smvq_torch.errors import FileError

_DRIVER_FILES = ("/proc/driver/nvidia/version", "/sys/module/amdgpu/version", "/sys/module/amdgpu/srcversion")
_EXACT, _INEXACT = b"exact", b"inexact"


def gpu_identity(device: torch.device) -> str | None:
    """The card and its driver, or None where the driver cannot be told."""
    drivers = []
    for name in _DRIVER_FILES:
        with contextlib.suppress(OSError):
            drivers.append(Path(name).read_bytes())
    if device.type != "cuda" or not drivers:
        return None
    card = torch.cuda.get_device_properties(device)
    return f"{card.name} {card.uuid} {drivers}"


@functools.cache
def _kernels_digest() -> str:
    """An editable install changes its kernels without changing its version."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(PACKAGE.glob("**/triton/*.py")))).hexdigest()


def _path(device: torch.device, subject: Hashable) -> Path | None:
    import triton

    if (gpu := gpu_identity(device)) is None:
        return None
    key = repr((gpu, str(torch.__version__), triton.__version__, _kernels_digest(), subject))
    return cache_folder() / "trials" / hashlib.sha256(key.encode()).hexdigest()[:32]


def recall(device: torch.device, subject: Hashable) -> bool | None:
    """Whether an earlier process found this work exact, or None if none has tried it."""
    with contextlib.suppress(OSError):
        if path := _path(device, subject):
            return {_EXACT: True, _INEXACT: False}.get(path.read_bytes())
    return None


def keep(device: torch.device, subject: Hashable, exact: bool) -> None:
    with contextlib.suppress(FileError):
        if path := _path(device, subject):
            write_file(path, _EXACT if exact else _INEXACT, force=True)
