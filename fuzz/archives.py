"""Fuzz the reading of tar files, with each header's checksum repaired. Any error but SmvqError is a finding.

    python fuzz/archives.py WORK/archives -max_total_time=1200

So is any file that appears beside the output.
"""

import harness  # isort: skip

import contextlib
import io
import os
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

import smvq_torch

_CHECKSUM, _MAGIC = slice(148, 156), slice(257, 262)


def repaired(data: bytes) -> bytes:
    blocks = [bytearray(data[start : start + tarfile.BLOCKSIZE]) for start in range(0, len(data), tarfile.BLOCKSIZE)]
    for block in (block for block in blocks if block[_MAGIC] == b"ustar"):
        block[_CHECKSUM] = b" " * 8
        block[_CHECKSUM] = b"%06o\0 " % sum(block)
    return b"".join(blocks).ljust((len(blocks) + 2) * tarfile.BLOCKSIZE, b"\0")


def unpack(data: bytes) -> None:
    with tempfile.TemporaryDirectory() as name:
        source = Path(name, "a.tar")
        source.write_bytes(repaired(data))
        for work, output in ((smvq_torch.pack, "b.tar"), (smvq_torch.unpack, "c")):
            with contextlib.suppress(smvq_torch.SmvqError):
                work(source, Path(name, output))
        assert set(os.listdir(name)) <= {"a.tar", "b.tar", "c"}


def seeds() -> Iterator[bytes]:
    kinds = tarfile.REGTYPE, tarfile.DIRTYPE, tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE
    for style in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT):
        for kind in kinds:
            with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=style) as archive:
                first, second = tarfile.TarInfo("a/b.png.smvq"), tarfile.TarInfo("a/" + "é" * 60)
                first.type, first.linkname, second.mtime = kind, "../c.png.smvq", 1.5
                archive.addfile(first, io.BytesIO())
                archive.addfile(second, io.BytesIO())
            yield file.getvalue().rstrip(b"\0")


if __name__ == "__main__":
    torch.set_num_threads(1)
    harness.fuzz(unpack, seeds())
