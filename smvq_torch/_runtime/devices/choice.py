"""Devices: where a caller keeps its tensors, and where we compute for it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from smvq_torch.errors import DeviceError

DeviceLike = str | int | torch.device | None
CPU = torch.device("cpu")
HOST_FLOATS: dict[str, Any] = {"device": CPU, "dtype": torch.float32}  # for a factory, whatever torch's defaults are


def _cuda_device(chosen: torch.device) -> torch.device:
    if not torch.cuda.is_available():
        raise DeviceError(f"the device {chosen} was asked for, but torch finds no CUDA GPU on this machine")
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise DeviceError(f"there is no device {chosen}: torch finds {torch.cuda.device_count()} CUDA GPUs")
    index = torch.cuda.current_device() if chosen.index is None else chosen.index
    return torch.device("cuda", index)


def _other_device(chosen: torch.device) -> torch.device:
    if chosen.type == "meta":
        raise DeviceError("the device meta holds no data; use cpu, cuda or another real device")
    try:
        return torch.empty(0, dtype=torch.uint8, device=chosen).device
    except (RuntimeError, AssertionError, ImportError):  # each kind of device has its own way to be absent
        raise DeviceError(f"the device {chosen} was asked for, but torch cannot use it on this machine") from None


def usable_device(device: DeviceLike) -> torch.device:
    """Return the device that the caller named, if it exists. None is the CPU, whatever torch's default is."""
    if device is None:
        return CPU
    try:
        chosen = torch.device("cuda", device) if isinstance(device, int) else torch.device(device or "cpu")
    except (RuntimeError, TypeError):
        raise DeviceError(f"unknown device {device!r}; use cpu, cuda or cuda:N") from None
    if chosen.type == "cpu":
        return CPU
    return _cuda_device(chosen) if chosen.type == "cuda" else _other_device(chosen)


def working_device(device: torch.device) -> torch.device:
    """Return the device on which we compute for a caller on `device`.

    We have exact paths for CUDA (which ROCm answers to) and the CPU.
    """
    return device if device.type == "cuda" else CPU


def require_float64(device: torch.device, need: str, remedy: str) -> None:
    """Refuse Apple's `mps`, which has no float64.

    Nor can a copy from there widen to float64: torch 2.14 gives zeros for that. So move first, and then widen.
    """
    if device.type == "mps":
        raise DeviceError(f"{need}, and mps has no float64; {remedy}")


def is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


def host_defaults() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which the CPU is torch's default device.

    It is for other libraries' code, which makes tensors without naming their device. Ours always names it.
    """
    return contextlib.nullcontext() if torch.get_default_device() == CPU else CPU


@contextlib.contextmanager
def host_floats() -> Iterator[None]:
    """Make new tensors float32 on the CPU, whatever torch's defaults are. Modules are built in this context."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with host_defaults():
            yield
    finally:
        torch.set_default_dtype(dtype)
