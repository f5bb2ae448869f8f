"""Fuzz the record of `pack`: a packed folder's file, and a tar member's note. Any error but SmvqError is a finding.

    python fuzz/records.py WORK/records -max_total_time=1200

So is any change to what lies beside the output, which a link in the packed folder leads to.
"""

import harness  # isort: skip

import contextlib
import io
import os
import shutil
import tarfile
import tempfile
from pathlib import Path

import torch
from PIL import Image

import smvq_torch
from smvq_torch.datasets.record import RECORD

WORK = tempfile.TemporaryDirectory()


def prepare() -> list[bytes]:
    """Returns the seeds. The picture is a mask, so that only `lossless` is compiled."""
    os.chdir(WORK.name)
    for folder in ("set/d", "set/gone", "outside"):
        Path(folder).mkdir(parents=True)
    Image.new("L", (40, 40)).save("set/d/a.jpg", "BMP")
    for name in ("set/own.smvq", "set/gone/text", "outside/text"):
        Path(name).write_text("cat")
    Path("set/link.jpg").symlink_to("d/a.jpg")
    smvq_torch.pack("set", "whole")
    shutil.rmtree("set/gone")
    record = Path("whole", RECORD).read_bytes()
    return [record, record.replace(b"gone/", b"out/"), b'{"source": "0", "copied": true, "comment": "a"}']


def use(data: bytes) -> None:
    for name in ("packed", "back", "extracted"):
        shutil.rmtree(name, ignore_errors=True)
    shutil.copytree("whole", "packed", symlinks=True)
    Path("packed", RECORD).write_bytes(data)
    with tarfile.open("a.tar", "w") as archive:
        archive.add("packed", ".")
        member = tarfile.TarInfo("noted.smvq")
        member.pax_headers = {"comment": "smvq-torch " + data.decode(errors="surrogateescape")}
        archive.addfile(member, io.BytesIO())
    Path("packed/out").symlink_to("../outside")
    for work in (
        lambda: smvq_torch.unpack("packed", "back", png=len(data) % 2 == 1),
        lambda: smvq_torch.unpack("a.tar", "extracted" if len(data) % 3 else "b.tar", force=True),
        lambda: smvq_torch.pack("set", "packed", prune=True, force=len(data) % 5 == 0),
    ):
        with contextlib.suppress(smvq_torch.SmvqError):
            work()
    assert set(os.listdir()) <= {"set", "outside", "whole", "packed", "back", "extracted", "a.tar", "b.tar"}
    assert {path.name: path.read_text() for path in Path("outside").iterdir()} == {"text": "cat"}


if __name__ == "__main__":
    torch.set_num_threads(1)
    harness.fuzz(use, prepare())
