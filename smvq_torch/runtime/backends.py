"""Choosing a backend. Each family of codecs has kernels for it, and their results are identical."""

import torch

from smvq_torch.errors import DeviceError, OptionError
from smvq_torch.options import BACKENDS
from smvq_torch.runtime.devices import working_device

# How many pixels a backend takes on at once.
CPU_BATCH_PIXELS, GPU_BATCH_PIXELS = 12 << 20, 64 << 20


def check_backend(name: str, device: torch.device) -> None:
    if name not in BACKENDS:
        raise OptionError(f"unknown backend {name!r}; choose from {', '.join(BACKENDS)}")
    if name == "numba" and working_device(device).type != "cpu":
        raise DeviceError(f"the numba backend runs on the CPU only, not on {device}")


def settle_backend(name: str, device: torch.device) -> str:
    """`auto` is numba on the CPU, where it is several times faster, and torch elsewhere."""
    check_backend(name, device)
    if name != "auto":
        return name
    return "numba" if working_device(device).type == "cpu" else "torch"
