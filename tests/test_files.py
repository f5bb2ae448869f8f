"""Nothing is lost."""

import errno
import os
import signal

import pytest

from smvq_torch import FileError
from smvq_torch._runtime.files import walk, write_file

from helpers import needs_unix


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
    resource = pytest.importorskip("resource")
    (tmp_path / "old").write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        with pytest.raises(FileError, match="old: cannot write: File too large"):
            write_file(tmp_path / "old", bytes(2 << 20), force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"old"}


@pytest.fixture
def link(tmp_path):
    """A link to a private file that holds b"old"."""
    write_file(tmp_path / "target", b"old")
    (tmp_path / "target").chmod(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "target")
    return tmp_path / "link"


@needs_unix
def test_overwriting_needs_force(link):
    with pytest.raises(FileError, match="--force"):
        write_file(link, b"new")


@needs_unix
def test_overwriting_keeps_links_and_permissions(link, tmp_path):
    target = tmp_path / "target"
    write_file(link, b"new", force=True)
    assert (link.is_symlink(), target.read_bytes(), target.stat().st_mode & 0o777) == (True, b"new", 0o600)


@needs_unix
def test_walking_follows_links_but_not_in_circles(tmp_path):
    write_file(tmp_path / "elsewhere/a", b"")
    write_file(tmp_path / "tree/b", b"")
    (tmp_path / "tree/out").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "tree/loop").symlink_to(tmp_path / "tree")
    assert walk(tmp_path / "tree") == [tmp_path / "tree/b", tmp_path / "tree/out/a"]


@needs_unix
@pytest.mark.parametrize(("call", "code"), [("chmod", errno.EPERM), ("chmod", errno.ENOTSUP), ("fsync", errno.EINVAL)])
def test_a_file_system_that_refuses_a_nicety(tmp_path, monkeypatch, call, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    (tmp_path / "a").write_bytes(b"old")
    (tmp_path / "a").chmod(0o600)
    monkeypatch.setattr(os, call, refuse)
    write_file(tmp_path / "a", b"new", force=True)
    assert ((tmp_path / "a").read_bytes(), (tmp_path / "a").stat().st_mode & 0o777) == (b"new", 0o600)
