"""Nothing is lost."""

import errno
import os
import resource
import shutil
import signal

import numba
import pytest
import torch

import smvq_torch
from smvq_torch import FileError
from smvq_torch.files import walk, write_file
from smvq_torch.runtime.jit import kernel

from helpers import ROOT, python


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, failure):
    (tmp_path / "old").write_bytes(b"old")

    def fail(*_):
        raise failure

    monkeypatch.setattr(os, "replace", fail)
    for name in ("old", "new"):
        with pytest.raises((KeyboardInterrupt, FileError)):
            write_file(tmp_path / name, b"new", force=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"old"}


def test_a_write_that_the_system_cuts_short(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        with pytest.raises(FileError, match="old: cannot write: File too large"):
            write_file(tmp_path / "old", bytes(2 << 20), force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"old"}


def test_overwriting_needs_force_and_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    write_file(target, b"old")
    target.chmod(0o600)
    link.symlink_to(target)
    with pytest.raises(FileError, match="--force"):
        write_file(link, b"new")
    write_file(link, b"new", force=True)
    assert (link.is_symlink(), target.read_bytes(), target.stat().st_mode & 0o777) == (True, b"new", 0o600)


def test_walking_follows_links_but_not_in_circles(tmp_path):
    write_file(tmp_path / "elsewhere/a", b"")
    write_file(tmp_path / "tree/b", b"")
    (tmp_path / "tree/out").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "tree/loop").symlink_to(tmp_path / "tree")
    assert walk(tmp_path / "tree") == [tmp_path / "tree/b", tmp_path / "tree/out/a"]


def test_an_install_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    shutil.copytree(ROOT / "smvq_torch", tmp_path / "smvq_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for module in tmp_path.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    before = set(tmp_path.rglob("*"))
    program = "import smvq_torch as s, torch; print(s.__file__, s.encode(torch.zeros(1, 4, 4), 'vq')[0].hex())"
    home = str(tmp_path / "home")
    result = python("-c", program, cwd=tmp_path, HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR="")
    expected = smvq_torch.encode(torch.zeros(1, 4, 4), "vq")[0].hex()
    assert result.stdout.split() == [str(tmp_path / "smvq_torch/__init__.py"), expected], result.stderr
    assert set(tmp_path.rglob("*")) == before


def test_a_cached_kernel_follows_a_change_in_a_helpers_file(tmp_path):
    shutil.copytree(ROOT / "smvq_torch", tmp_path / "smvq_torch", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "user.py").write_text(
        "from smvq_torch.runtime.jit import kernel\n"
        "from smvq_torch.runtime.extra import VALUE\nprint(kernel(lambda: VALUE)())"
    )
    for value in ("1", "22"):
        (tmp_path / "smvq_torch/runtime/extra.py").write_text(f"VALUE = {value}")
        assert python("user.py", cwd=tmp_path).stdout.strip() == value


def test_a_full_disk_does_not_stop_a_kernel_from_compiling(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", full)

    @kernel
    def double(x):
        return 2 * x

    assert double(21) == 42


@pytest.mark.parametrize(("call", "code"), [("chmod", errno.EPERM), ("chmod", errno.ENOTSUP), ("fsync", errno.EINVAL)])
def test_a_file_system_that_refuses_a_nicety(tmp_path, monkeypatch, call, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    (tmp_path / "a").write_bytes(b"old")
    (tmp_path / "a").chmod(0o600)
    monkeypatch.setattr(os, call, refuse)
    write_file(tmp_path / "a", b"new", force=True)
    assert ((tmp_path / "a").read_bytes(), (tmp_path / "a").stat().st_mode & 0o777) == (b"new", 0o600)


@pytest.mark.parametrize(
    "change", ["del caching.FunctionCache", "caching.FunctionCache.__init__ = lambda self, function, more: None"]
)
def test_a_numba_whose_private_cache_classes_have_changed(change):
    program = f"from numba.core import caching, ccallback; {change}; import smvq_torch as s, torch\n"
    result = python("-c", program + "print(s.encode(torch.zeros(1, 4, 4), 'vq', backend='torch')[0].hex())")
    assert result.stdout.strip() == smvq_torch.encode(torch.zeros(1, 4, 4), "vq")[0].hex(), result.stderr
