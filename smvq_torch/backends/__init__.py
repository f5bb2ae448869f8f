"""Choosing a device and a backend. `torch` runs anywhere and `numba` on the CPU; their results are identical."""

import torch

from smvq_torch.backends.base import Backend
from smvq_torch.errors import DeviceError, OptionError
from smvq_torch.options import BACKENDS

__all__ = ["Backend", "DeviceLike", "check_backend", "select_backend", "usable_device"]

DeviceLike = str | int | torch.device | None


def usable_device(device: DeviceLike) -> torch.device:
    try:
        chosen = torch.device("cuda", device) if isinstance(device, int) else torch.device(device or "cpu")
    except (RuntimeError, TypeError):
        raise DeviceError(f"unknown device {device!r}; use cpu, cuda or cuda:N") from None
    if chosen.type == "cpu":
        return torch.device("cpu")
    if chosen.type != "cuda":
        raise DeviceError(f"the device {chosen} is not supported; use cpu, cuda or cuda:N")
    if not torch.cuda.is_available():
        raise DeviceError(f"the device {chosen} was asked for, but torch finds no CUDA GPU on this machine")
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise DeviceError(f"there is no device {chosen}: torch finds {torch.cuda.device_count()} CUDA GPUs")
    return torch.device("cuda", torch.cuda.current_device() if chosen.index is None else chosen.index)


def check_backend(name: str, device: torch.device) -> None:
    if name not in BACKENDS:
        raise OptionError(f"unknown backend {name!r}; choose from {', '.join(BACKENDS)}")
    if name == "numba" and device.type != "cpu":
        raise DeviceError(f"the numba backend runs on the CPU only, not on {device}")


def select_backend(name: str, device: torch.device) -> Backend:
    """`auto` is numba on the CPU, where it is several times faster, and torch elsewhere."""
    check_backend(name, device)
    if name == "torch" or device.type != "cpu":
        from smvq_torch.backends.torch_backend.backend import TorchBackend

        return TorchBackend(device)
    from smvq_torch.backends.numba_backend.backend import NumbaBackend

    return NumbaBackend()
