"""What trials keep between processes, for one version of every source file.

That is the CPU's answers, and that a GPU with its driver was wrong. That it was right is not kept: each process runs
the trial again, which shows that the kernels still build.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Hashable
from pathlib import Path

import torch

from smvq_torch._runtime.files import write_file
from smvq_torch._runtime.sources import package_digest
from smvq_torch._runtime.user_cache import cache_folder
from smvq_torch.errors import FileError

_DRIVER_FILES = ("/proc/driver/nvidia/version", "/sys/module/amdgpu/version", "/sys/module/amdgpu/srcversion")


def gpu_identity(device: torch.device) -> str | None:
    """Describe the card and its driver, or return None where the driver cannot be told."""
    drivers = []
    for name in _DRIVER_FILES:
        with contextlib.suppress(OSError):
            drivers.append(Path(name).read_bytes())
    if device.type != "cuda" or not drivers:
        return None
    card = torch.cuda.get_device_properties(device)
    return f"{card.name} {card.uuid} {drivers}"


def _path(*key: object) -> Path:
    name = hashlib.sha256(repr((package_digest(), *key)).encode()).hexdigest()[:32]
    return cache_folder() / "trials" / name


def _verdict_path(device: torch.device) -> Path | None:
    import triton

    gpu = gpu_identity(device)
    return None if gpu is None else _path(gpu, str(torch.__version__), triton.__version__)


def _keep(path: Path, data: bytes) -> None:
    with contextlib.suppress(FileError):
        write_file(path, data, force=True)


def known_digests(subject: Hashable, find: Callable[[], list[bytes]]) -> list[bytes]:
    """Return the digests of the CPU's answers. Only the first process has to `find` them."""
    with contextlib.suppress(OSError):
        *digests, check = _path(subject).read_bytes().split(b" ")
        if check == _check_of(digests):
            return digests
    digests = find()
    _keep(_path(subject), b" ".join([*digests, _check_of(digests)]))
    return digests


def _check_of(digests: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join(digests)).hexdigest().encode()


def was_inexact(device: torch.device) -> bool:
    path = _verdict_path(device)
    return path is not None and os.path.exists(path)


def note_inexact(device: torch.device) -> None:
    path = _verdict_path(device)
    if path is not None:
        _keep(path, b"inexact")
