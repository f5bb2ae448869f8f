"""Folders and tar files, written from a dict and read back into one."""

import io
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from helpers import photo, pil

PHOTO, OTHER = pil(photo("astronaut", 48, 56)), pil(photo("coffee", 40, 64))
ONE_TIME = 10**9


def saved(image, kind="PNG", **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def write_tree(root, files):
    """Text stands for a link. All get one time."""
    if os.name == "nt" and any(isinstance(content, str) for content in files.values()):
        pytest.skip("a user of Windows may have no right to make links")
    for name, content in files.items():
        (path := Path(root, name)).parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        path.symlink_to(content) if isinstance(content, str) else path.write_bytes(content)
        os.utime(path, (ONE_TIME, ONE_TIME), follow_symlinks=not path.is_symlink())


def write_tar(path, files):
    with tarfile.open(path, "w") as archive:
        for name, content in files.items() if isinstance(files, dict) else files:
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size, member.mtime = len(content), ONE_TIME
            archive.addfile(member, io.BytesIO(content))
    os.utime(path, (ONE_TIME, ONE_TIME))


def read_tree(root):
    if Path(root).is_file():
        with tarfile.open(root) as archive:
            assert not any(member.pax_headers.get("comment") for member in archive)
            return {member.name: member.linkname or archive.extractfile(member).read() for member in archive}
    paths = [Path(folder, name) for folder, inner, files in os.walk(root) for name in inner + files]
    return {
        path.relative_to(root).as_posix(): os.readlink(path) if path.is_symlink() else path.read_bytes()
        for path in paths
        if path.is_symlink() or not path.is_dir()
    }


MASK = saved(Image.fromarray(np.array(PHOTO)[..., 0] // 90), compress_level=0)
PICTURES = [saved(PHOTO), saved(OTHER, "JPEG", quality=98), MASK]
