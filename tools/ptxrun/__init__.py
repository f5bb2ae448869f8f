"""Runs on the CPU the PTX that Triton emits, in place of a CUDA launch. See README.md beside this file."""

import platform
import shutil
from pathlib import Path

from smvq_torch._runtime.triton.trial import missing_triton


def obstacle() -> str | None:
    """Why the executor cannot run on this machine, or None."""
    if reason := missing_triton():
        return reason
    import triton

    if not hasattr(triton.runtime.driver, "_active"):
        return f"the executor cannot replace the driver of Triton {triton.__version__}; it is made for 3.8"
    if shutil.which("gcc") is None:
        return "gcc is not installed"
    processor = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not processor.exists() or "avx2" not in processor.read_text().split():
        return "the executor needs Linux on x86-64 with AVX2"
    return None
