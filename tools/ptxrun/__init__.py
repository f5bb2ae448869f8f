"""Runs on the CPU the PTX that Triton emits, in place of a CUDA launch. See README.md beside this file."""

import importlib.util
import platform
import shutil
from pathlib import Path


def obstacle() -> str | None:
    """Why the executor cannot run on this machine, or None."""
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed"
    if shutil.which("gcc") is None:
        return "gcc is not installed"
    processor = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not processor.exists() or "avx2" not in processor.read_text().split():
        return "the executor needs Linux on x86-64 with AVX2"
    return None
