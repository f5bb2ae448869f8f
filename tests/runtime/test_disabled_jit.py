"""With `NUMBA_DISABLE_JIT=1`, as in coverage runs, the package imports, and a kernel's call names the variable."""

import numba
import pytest

from smvq_torch import DeviceError
from smvq_torch._runtime.numba.jit import kernel

from helpers import photo, pil, python


def test_a_kernel_refuses_to_run_as_python(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)

    @kernel
    def double(value):
        return 2 * value

    with pytest.raises(DeviceError, match="NUMBA_DISABLE_JIT"):
        double(1)


@pytest.mark.slow
def test_the_command_fails_with_one_line(tmp_path):
    pil(photo()).save(tmp_path / "a.png")
    done = python("-m", "smvq_torch", "encode", tmp_path / "a.png", NUMBA_DISABLE_JIT="1")
    assert done.returncode == 1
    assert "NUMBA_DISABLE_JIT" in done.stderr
    assert "Traceback" not in done.stderr
