"""Choosing a backend. Each family of codecs has kernels for it, and their results are identical."""

import warnings
from collections.abc import Callable

import torch

from smvq_torch._runtime.devices import choice
from smvq_torch._runtime.triton.trial import Trial, triton_obstacle
from smvq_torch.errors import DeviceError, OptionError, SmvqWarning
from smvq_torch.options import BACKENDS

# How many pixels a backend takes on at once.
CPU_BATCH_PIXELS = 12 << 20
GPU_BATCH_PIXELS = 64 << 20

_said: set[str] = set()


def check_backend(name: str, device: torch.device) -> None:
    if name not in BACKENDS:
        raise OptionError(f"unknown backend {name!r}; choose from {', '.join(BACKENDS)}")
    if name == "numba" and choice.working_device(device).type != "cpu":
        raise DeviceError(f"the numba backend runs on the CPU only, not on {device}")


def _say_once(message: str) -> None:
    if message not in _said:
        _said.add(message)
        warnings.warn(message, SmvqWarning, stacklevel=2)


def resolve_backend(name: str, device: torch.device, trial: Callable[[], Trial] | None, fallback: str = "torch") -> str:
    """Return the name of the backend that will do the work.

    `auto` is numba on the CPU. On a GPU it is triton if that passes the trial, and otherwise `fallback`.
    Work without a trial has no Triton kernels.
    """
    check_backend(name, device)
    if name in ("torch", "numba"):
        return name
    if name == "auto" and not choice.is_gpu(device):
        return "numba"
    if trial is None and name == "auto":
        return "torch"
    if trial is None:
        raise DeviceError("the triton backend has no kernels for this method; use auto or torch")
    obstacle = triton_obstacle(choice.working_device(device), trial())
    if obstacle is None:
        return "triton"
    if name == "triton":
        raise DeviceError(f"the triton backend cannot run on {device}: {obstacle}")
    instead = f"the CPU in place of {device}" if fallback == "numba" else f"the slower torch backend on {device}"
    _say_once(f"using {instead}, because {obstacle}")
    return fallback
