"""The wait for a first command, from an empty cache, beside that of another version.

    python benchmarks/first_use.py KODAK OTHER

OTHER is a checkout of that version. Each decodes the stream that it wrote by default.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from harness import Targets, show

COMMANDS = {
    "encode": ["encode", "photos/photo.png", "-o", "photo.smvq"],
    "decode": ["decode", "photo.smvq", "-o", "decoded.png"],
    "pack": ["pack", "photos", "-o", "packed"],
}


def waits(checkout: Path, photograph: Path) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as work:
        Path(work, "photos").mkdir()
        shutil.copyfile(photograph, Path(work, "photos", "photo.png"))
        for name, arguments in COMMANDS.items():
            settings = os.environ | {"PYTHONPATH": str(checkout.resolve()), "SMVQ_CACHE_DIR": str(Path(work, name))}
            command, started = [sys.executable, "-m", "smvq_torch", *arguments], time.perf_counter()
            subprocess.run(command, check=True, capture_output=True, cwd=work, env=settings)
            seconds.append(time.perf_counter() - started)
    return seconds


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("other", type=Path)
def main(kodak: Path, other: Path) -> None:
    photograph, targets, rows = min(kodak.glob("*.png")), Targets(), []
    both = waits(Path(__file__).parent.parent, photograph), waits(other, photograph)
    for name, ours, theirs in zip(COMMANDS, *both, strict=True):
        rows.append([f"`smvq {name}`", f"{ours:.1f}", f"{theirs:.1f}"])
        targets.note(f"{name}: time over the other version's", ours / theirs)
    show("Seconds", ["", "this version", "the other"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
