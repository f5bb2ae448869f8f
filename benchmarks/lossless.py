"""`lossless` beside lossless JPEG XL and WebP: size, speed and memory.

python benchmarks/lossless.py KODAK SCREENS
"""

import io
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import imagecodecs
import numpy as np
from PIL import Image
from torch import Tensor

import smvq_torch
from smvq_torch._runtime.threads.pool import parallel_map

from harness import Targets, command_peak, load_folder, megapixels, mosaic, race, show

LARGE, THUMBNAIL = (6000, 4000), (128, 128)


class Figures(NamedTuple):
    bpp: float
    encoding: float  # seconds
    decoding: float


def saved(kind: str, pixels: np.ndarray, **settings: Any) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, **settings)
    return file.getvalue()


def opened(stream: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(stream)))


# Each peer gets one thread for a picture, and the pictures share the cores, as ours do.
PEERS: dict[str, tuple[Callable[[np.ndarray], bytes], Callable[[bytes], np.ndarray]]] = {
    "JPEG XL": (
        partial(imagecodecs.jpegxl_encode, lossless=True, effort=7, numthreads=1),
        partial(imagecodecs.jpegxl_decode, numthreads=1),
    ),
    "WebP": (partial(saved, "WEBP", lossless=True), opened),
    "PNG": (partial(saved, "PNG"), opened),
}


def compare(title: str, images: list[Tensor]) -> dict[str, Figures]:
    arrays = [image.permute(1, 2, 0).contiguous().numpy() for image in images]
    encoders = {"`lossless`": partial(smvq_torch.encode, images, "lossless")}
    encoders |= {name: partial(parallel_map, encode, arrays) for name, (encode, _) in PEERS.items()}
    streams = {name: encode() for name, encode in encoders.items()}
    decoders = {"`lossless`": partial(smvq_torch.decode, streams["`lossless`"])}
    decoders |= {name: partial(parallel_map, decode, streams[name]) for name, (_, decode) in PEERS.items()}
    for name, decode in decoders.items():
        if not all(map(np.array_equal, decode(), arrays if name in PEERS else images)):
            raise click.ClickException(f"{name} changed a sample")
    encoding, decoding, size = race(1, **encoders), race(3, **decoders), megapixels(images)
    figures = {
        name: Figures(8e-6 * sum(map(len, coded)) / size, encoding[name], decoding[name])
        for name, coded in streams.items()
    }
    rows = [
        [name, f"{row.bpp:.3f}", f"{size / row.encoding:.1f}", f"{size / row.decoding:.1f}"]
        for name, row in figures.items()
    ]
    show(title, ["", "bpp", "encode, Mpx/s", "decode, Mpx/s"], rows)
    return figures


def memory(files: list[Path], targets: Targets) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "thumbnail.png"), Path(folder, "large.png")]
        for path, size in zip(paths, (THUMBNAIL, LARGE), strict=True):
            mosaic(files, *size).save(path, compress_level=1)
        encoding = [command_peak("encode", path, "--lossless") for path in paths]
        decoding = [command_peak("decode", path.with_suffix(".smvq")) for path in paths]
    for verb, (base, peak) in (("encode", encoding), ("decode", decoding)):
        targets.note(f"{verb}: peak bytes a pixel at 24 Mpx, over a thumbnail", (peak - base) / np.prod(LARGE))


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("screens", type=Path)
def main(kodak: Path, screens: Path) -> None:
    targets = Targets()
    for title, folder, peer in (("Kodak", kodak, "JPEG XL"), ("screens", screens, "WebP")):
        figures = compare(title, load_folder(folder, "RGB"))
        ratios = Figures(*np.divide(figures["`lossless`"], figures[peer]))
        targets.note(f"{title}: size over {peer}'s", ratios.bpp)
        targets.note(f"{title}: encoding time over {peer}'s", ratios.encoding)
        if folder == kodak:
            targets.note(f"{title}: decoding time over {peer}'s", ratios.decoding)
    memory(sorted(kodak.glob("*.png")), targets)
    targets.finish()


if __name__ == "__main__":
    main()
