"""Packed data sets: how fast they load, how small they are, and how much memory packing takes.

    python benchmarks/data_sets.py PHOTOS

The set is of 224×224 views of PHOTOS, saved as JPEG files at quality 90.
"""

import shutil
import tarfile
import tempfile
from pathlib import Path
from statistics import fmean

import click
import torch
from PIL import Image
from torchvision import datasets
from torchvision.transforms.v2.functional import pil_to_tensor

import smvq_torch
from smvq_torch import data
from smvq_torch.evaluation.metrics import ssimulacra2

from harness import Targets, command_peak, race, show, views

JPEG_QUALITY, COPIES, SCORED_EVERY = 90, 10, 5


def write_set(images: list[Image.Image], root: Path) -> Path:
    (root / "class").mkdir(parents=True)
    for number, image in enumerate(images):
        image.save(root / f"class/{number}.jpg", quality=JPEG_QUALITY)
    return root


def size_row(name: str, source: Path, targets: Targets) -> list[str]:
    packed = source.with_name(f"{source.name}-packed")
    report = smvq_torch.pack(source, packed)
    sets = [data.ImageFolder(root, pil_to_tensor) for root in (source, packed)]
    scores = [ssimulacra2(sets[0][k][0], sets[1][k][0]) for k in range(0, len(sets[0]), SCORED_EVERY)]
    share = report.bytes_after / report.bytes_before
    targets.note(f"{name}: packed bytes over the JPEG files'", share)
    return [name, f"{share:.1%}", f"{fmean(scores):.1f}", f"{min(scores):.1f}"]


def loading(source: Path, packed: Path, targets: Targets) -> None:
    torch.set_num_threads(1)
    sets = {"torchvision, JPEG": datasets.ImageFolder(source), "`data`, packed": data.ImageFolder(packed)}
    times = race(
        7,
        **{
            name: lambda dataset=dataset: [dataset[k] and None for k in range(len(dataset))]
            for name, dataset in sets.items()
        },
    )
    show("Pictures a second on one core", list(sets), [[f"{len(sets[name]) / times[name]:.0f}" for name in sets]])
    theirs, ours = times.values()
    targets.note("ImageFolder's speed over torchvision's", theirs / ours)


def memory(few: Path, targets: Targets) -> None:
    many, rows = few.with_name("many"), []
    for copy in range(COPIES):
        shutil.copytree(few, many / str(copy))
    for root in (few, many):
        with tarfile.open(root.with_suffix(".tar"), "w") as archive:
            archive.add(root, ".")
    for kind, suffix in (("a folder", ""), ("a tar file", ".tar")):
        peaks = [command_peak("pack", f"{root}{suffix}", "-o", f"{root}-again{suffix}") for root in (few, many)]
        rows.append([kind, *(f"{peak / 1e6:.0f}" for peak in peaks)])
        targets.note(f"{kind}: peak memory for ten times the files", peaks[1] / peaks[0])
    show("Peak MB of `smvq pack`", ["", "the set", "ten times the set"], rows)


@click.command(help=__doc__)
@click.argument("photos", type=Path)
def main(photos: Path) -> None:
    images, targets = [Image.open(path).convert("RGB") for path in sorted(photos.glob("*.png"))], Targets()
    with tempfile.TemporaryDirectory() as name:
        small, whole = write_set(views(images), Path(name, "small")), write_set(images, Path(name, "whole"))
        rows = [size_row("224×224", small, targets), size_row("whole photographs", whole, targets)]
        show("Packed at the defaults", ["", "bytes", "SSIMULACRA2 against the JPEG, mean", "least"], rows)
        memory(small, targets)
        loading(small, Path(name, "small-packed"), targets)
    targets.finish()


if __name__ == "__main__":
    main()
