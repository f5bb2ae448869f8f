"""What packing with `--short-side 256` does to a classification set: its bytes, a model's answers, and loading.

    python benchmarks/classifier.py SET

SET has a folder for each class, with photographs. If the folders are named by ImageNet's class numbers, top-1 is given.
ResNet-18 judges, and "drift" is the mean KL divergence of its output from its output on the original.
"""

import io
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from PIL import Image
from torchvision import datasets
from torchvision.transforms import v2

import smvq_torch
from smvq_torch import data
from smvq_torch.options import SCALED_QUALITY

import judges
from harness import Targets, race, show

PEERS = {"JPEG": (75, 90), "WebP": (60, 85, 92), "AVIF": (55, 72, 82)}
PEER_OPTIONS = {"JPEG": {"optimize": True}, "WebP": {"method": 6}, "AVIF": {}}
OURS = {"features": (75, 84, SCALED_QUALITY), "visual": (75, 84, 90)}


class Point(NamedTuple):
    size: int
    images: Sequence[Image.Image]


def by_peer(images: Sequence[Image.Image], name: str, quality: int) -> Point:
    files = [io.BytesIO() for _ in images]
    for image, file in zip(images, files, strict=True):
        image.save(file, name, quality=quality, icc_profile=None, exif=b"", **PEER_OPTIONS[name])
    return Point(sum(file.tell() for file in files), [Image.open(file).convert("RGB") for file in files])


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def excess(size: float, gap: float, curve: Sequence[tuple[float, float]]) -> float:
    """Per cent, over a curve's bytes at the same gap. Between its points, and beyond them, both go as powers."""
    sizes, gaps = np.log(sorted(curve, key=lambda point: abs(np.log(point[1] / gap)))[:2]).T
    return 100 * (size / np.exp(np.polyval(np.polyfit(gaps, sizes, 1), np.log(gap))) - 1)


def taken_for_masks(images: Sequence[Image.Image], work: Path) -> float:
    """Per cent of the scaled pictures, as PNG files."""
    (work / "png").mkdir()
    for number, image in enumerate(images):
        image.save(work / f"png/{number}.png", compress_level=1)
    return 100 * smvq_torch.pack(work / "png", work / "png-packed", effort=1).masks / len(images)


def loading(source: Path, packed: Path, images: Sequence[Image.Image], targets: Targets) -> None:
    (jpeg := packed.with_name("jpeg") / "any").mkdir(parents=True)
    for number, image in enumerate(images):
        image.save(jpeg / f"{number}.jpg", quality=90)
    torch.set_num_threads(1)
    rows = []
    for step, transform in (("reading", None), ("with `RandomResizedCrop(224)`", v2.RandomResizedCrop(224))):
        sets = {
            "the originals": datasets.ImageFolder(source, transform),
            "packed": data.ImageFolder(packed, transform),
            "scaled JPEG files": datasets.ImageFolder(jpeg.parent, transform),
        }
        times = race(
            3, **{name: lambda each=each: all(each[k] for k in range(len(each))) for name, each in sets.items()}
        )
        rows.append([step, *(f"{len(images) / seconds:.0f}" for seconds in times.values())])
        targets.note(f"{step}: speed over the originals'", times["the originals"] / times["packed"])
    show("Pictures a second on one core", ["", *sets], rows)


@click.command(help=__doc__)
@click.argument("source", metavar="SET", type=Path)
@click.option("--only-loading", is_flag=True)
def main(source: Path, only_loading: bool) -> None:
    folder, targets = datasets.ImageFolder(source), Targets()
    scaled = [
        v2.functional.resize(image, judges.SHORT_SIDE) if min(image.size) > judges.SHORT_SIDE else image
        for image, _ in folder
    ]
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        report = smvq_torch.pack(source, work / "packed", short_side=judges.SHORT_SIDE)
        if not only_loading:
            targets.note("taken for masks, %", 100 * report.masks / len(folder))
            targets.note("the same as scaled PNG files, %", taken_for_masks(scaled, work))
            judged(folder, scaled, work, targets)
        loading(source, work / "packed", scaled, targets)
    targets.finish()


def judged(folder: datasets.ImageFolder, scaled: Sequence[Image.Image], work: Path, targets: Targets) -> None:
    def ours(tune: str, quality: int) -> Point:
        output = work / ("packed" if (tune, quality) == ("features", SCALED_QUALITY) else f"{tune}-{quality}")
        smvq_torch.pack(folder.root, output, short_side=judges.SHORT_SIDE, tune=tune, quality=quality)
        return Point(bytes_in(output), [image for image, _ in data.ImageFolder(output)])

    whole, resnet = sum(Path(path).stat().st_size for path, _ in folder.samples), judges.resnet(18)
    is_numbered = all(name.isdecimal() for name in folder.classes)
    labels = torch.tensor([int(folder.classes[target]) if is_numbered else -1 for target in folder.targets])
    original, points, drifts = resnet(scaled), {}, {}

    def row(name: str, size: int, seen: judges.Seen) -> list[str]:
        top = f"{(seen.logits.argmax(1) == labels).float().mean():.1%}" if is_numbered else ""
        return [name, f"{size / whole:.1%}", top, f"{judges.drift(seen, original):.3f}"]

    rows = [row("the originals", whole, original)]
    for name, qualities in (PEERS | OURS).items():
        for quality in qualities:
            point = points[name, quality] = by_peer(scaled, name, quality) if name in PEERS else ours(name, quality)
            seen = resnet(point.images)
            drifts[name, quality] = point.size, judges.drift(seen, original)
            rows.append(row(f"{name} {quality}", point.size, seen))
    show(f"ResNet-18 on {len(scaled)} pictures", ["", "bytes", "top-1", "drift"], rows)
    size, drift = drifts["features", SCALED_QUALITY]
    targets.note("at the default quality: bytes, %", 100 * size / whole)
    targets.note("at the default quality: drift", drift)
    for name in ("WebP", "AVIF", "visual"):
        curve = [drifts[name, quality] for quality in (PEERS | OURS)[name]]
        targets.note(f"bytes at equal drift, against {name}, %", excess(size, drift, curve))
    for name, judge in (("DINOv2", judges.dinov2()), ("ResNet-50, which played no part in tuning", judges.resnet(50))):
        known, keys = (
            judge(scaled),
            [("features", SCALED_QUALITY), *(("visual", quality) for quality in OURS["visual"][1:])],
        )
        own, *curve = ((points[key].size, judges.distance(judge(points[key].images), known)) for key in keys)
        targets.note(f"bytes at equal distance in {name}, against visual, %", excess(*own, curve))


if __name__ == "__main__":
    main()
