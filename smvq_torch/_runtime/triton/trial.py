"""Whether Triton's kernels may be trusted on a device. Importing this does not import Triton."""

import contextlib
import hashlib
import io
import os
import re
import shutil
import sysconfig
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from smvq_torch._runtime.devices import choice
from smvq_torch._runtime.triton import trial_cache
from smvq_torch._runtime.user_cache import announce_compiling
from smvq_torch.errors import DeviceFault, StreamError

LEAST_TRITON = (3, 4)
_WRONG = "its kernels gave a wrong answer on a trial"
_LEAST_INT8_CAPABILITY = (8, 0)
_PTXAS_ERROR = re.compile(r"^ptxas.*\b(error|fatal) *: *(?P<cause>.*)", re.MULTILINE)


class Trial(NamedTuple):
    """A small piece of the caller's own kind of work, so that it builds and runs the kernels that the work needs."""

    subject: Hashable  # equal for work that needs the same kernels
    tried: Callable[[], Iterable[object]]  # Triton's answers, one step after another
    trusted: Callable[[], Iterable[object]]  # and the CPU's
    needs_int8: bool = False


_outcomes: dict[tuple[torch.device, Hashable], str | None] = {}
_inexact: set[torch.device] = set()
_lock = threading.Lock()


def _missing_tool() -> str | None:
    """Name what is missing, if anything, to build the C extension that Triton makes when it first meets a GPU."""
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "Triton needs gcc, which is not installed"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Triton needs Python's headers (python3-dev), which are not installed"
    return None


def has_int8_products(device: torch.device) -> bool:
    """Return whether Triton can use int8 matrix products there. On cards other than NVIDIA's, the trial decides."""
    if device.type != "cuda" or torch.version.hip:
        return True
    return torch.cuda.get_device_capability(device) >= _LEAST_INT8_CAPABILITY


def _parts(answer: object) -> Iterator[bytes]:
    if isinstance(answer, torch.Tensor):
        answer = answer.cpu().numpy()
    if isinstance(answer, np.ndarray):
        yield repr(answer.shape).encode()
        yield answer.astype(np.int64).tobytes()
    elif isinstance(answer, list | tuple):
        yield str(len(answer)).encode()
        for item in answer:
            yield from _parts(item)
    elif isinstance(answer, np.generic):
        yield repr(answer.item()).encode()
    else:
        yield repr(answer).encode()


def _digest(answer: object) -> bytes:
    """Return the digest of an answer: whole numbers and bytes, in any arrays, tensors and sequences."""
    return hashlib.sha256(b",".join(_parts(answer))).hexdigest().encode()


def passes(trial: Trial) -> bool:
    """Return whether Triton gives the CPU's answers. It stops at the first wrong one, which no later step may get."""
    known = trial_cache.known_digests(trial.subject, lambda: _trusted_digests(trial))
    try:
        return all(_digest(answer) == digest for answer, digest in zip(trial.tried(), known, strict=True))
    except (StreamError, DeviceFault):
        return False


def _trusted_digests(trial: Trial) -> list[bytes]:
    announce_compiling("the GPU's kernels", "up to three minutes")
    return [_digest(answer) for answer in trial.trusted()]


def _cause_of(error: Exception) -> str:
    """Return the line of a compiler's error that names the cause. ptxas names it first, and other compilers last."""
    found = _PTXAS_ERROR.search(str(error))
    if found:
        return found["cause"]
    return str(error).strip().split("\n")[-1]


def _outcome(trial: Trial) -> str | None:
    """Run the trial, and return why it failed, or None if it passed."""
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:  # a failing Triton prints a whole kernel there
            is_exact = passes(trial)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # compilers and drivers fail in every way
        return _missing_tool() or f"its kernels failed on a trial ({type(error).__name__}: {_cause_of(error)})"
    print(printed.getvalue(), end="")
    return None if is_exact else _WRONG


def missing_triton() -> str | None:
    """Return why no usable Triton can be imported, or None if one can."""
    try:
        import triton
    except ImportError as error:
        return f"Triton cannot be imported ({error})"
    version = tuple(int(number) for number in re.findall(r"\d+", triton.__version__)[:2])
    if version < LEAST_TRITON:
        needed = ".".join(map(str, LEAST_TRITON))
        return f"Triton {triton.__version__} is installed, and the kernels need {needed} or later"
    return None


def _remembered_outcome(device: torch.device, trial: Trial) -> str | None:
    """Run the trial, unless an earlier process found the device wrong, and note a wrong answer for later ones.

    A failure to build is not noted, since installing a compiler may mend it.
    """
    if trial_cache.was_inexact(device):
        return _WRONG
    outcome = _outcome(trial)
    if outcome == _WRONG:
        trial_cache.note_inexact(device)
    return outcome


def _decide(device: torch.device, trial: Trial) -> str | None:
    missing = missing_triton()
    if missing:
        return missing
    from smvq_torch._runtime.triton.jit import INTERPRETED

    if INTERPRETED and device.type != "cpu":
        return "TRITON_INTERPRET=1 is set, and the interpreter runs on CPU tensors only"
    if not choice.is_gpu(device):
        return None if INTERPRETED else "Triton needs a CUDA or ROCm GPU, or else TRITON_INTERPRET=1"
    if trial.needs_int8 and not has_int8_products(device):
        return "this method's kernels need int8 matrix products, which NVIDIA's cards have from sm_80 on"
    return _remembered_outcome(device, trial)


def triton_obstacle(device: torch.device, trial: Trial) -> str | None:
    """Return why this work cannot go to Triton, or None. One wrong answer rules out the device for all work."""
    key = device, trial.subject
    if key not in _outcomes and device not in _inexact:
        with _lock:
            try:
                if key not in _outcomes:  # another thread may have decided meanwhile
                    _outcomes[key] = _decide(device, trial)
            except torch.OutOfMemoryError:  # which may pass, so no verdict is kept
                return "the device has no memory left for a trial"
            if _outcomes[key] == _WRONG:
                _inexact.add(device)
    return _WRONG if device in _inexact else _outcomes[key]


def is_inexact(device: torch.device) -> bool:
    return device in _inexact
