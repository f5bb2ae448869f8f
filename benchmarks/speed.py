"""The published methods' speed and memory, beside faiss's exhaustive search and Pillow's JPEG.

python benchmarks/speed.py KODAK [--device cuda]
"""

import io
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import click
import faiss
import torch
from PIL import Image
from torch import Tensor

import smvq_torch
from smvq_torch.registry import PUBLISHED
from smvq_torch.side_match.blocks import to_blocks

from harness import Targets, batch_memory, load_folder, megapixels, race, show

_TURNS = 60
_photographs: list[Image.Image] = []
_files: list[bytes] = []


def _jpeg_encode(number: int) -> bytes:
    file = io.BytesIO()
    _photographs[number].save(file, "JPEG")
    return file.getvalue()


def _jpeg_decode(number: int) -> Image.Image:
    image = Image.open(io.BytesIO(_files[number]))
    image.load()
    return image


def _jpeg_share(decoding: bool, count: int, first: int) -> int:
    """A process's share of the batch. It has its inputs already, and does not send its results back."""
    return len(list(map(_jpeg_decode if decoding else _jpeg_encode, range(first, len(_files), count))))


def against_jpeg(images: list[Tensor], threads: int, targets: Targets) -> list[list[str]]:
    """JPEG gets the better of as many threads and as many processes."""
    torch.set_num_threads(threads)
    kind = "grey" if len(images[0]) == 1 else "colour"
    _photographs[:] = (Image.fromarray(image.permute(1, 2, 0).squeeze(2).numpy()) for image in images)
    _files[:] = map(_jpeg_encode, range(len(images)))
    streams, rows = smvq_torch.encode(images, "smvq"), []
    ours = {"encode": partial(smvq_torch.encode, images, "smvq"), "decode": partial(smvq_torch.decode, streams)}
    with multiprocessing.get_context("fork").Pool(threads) as processes, ThreadPoolExecutor(threads) as pool:
        for name, one in (("encode", _jpeg_encode), ("decode", _jpeg_decode)):
            times = race(
                _TURNS,
                smvq=ours[name],
                threads=lambda one=one: list((pool.map if threads > 1 else map)(one, range(len(images)))),
                processes=partial(processes.map, partial(_jpeg_share, name == "decode", threads), range(threads)),
            )
            ratio = min(times["threads"], times["processes"]) / times["smvq"]
            speeds = (f"{megapixels(images) / seconds:.0f}" for seconds in times.values())
            rows.append([f"{kind}, {name}", str(threads), *speeds, f"{ratio:.2f}"])
            if threads == 1 and kind == "colour":
                targets.check(f"smvq, {kind}, {name}, times JPEG's speed, on one core", ratio, ">=", 1)
    return rows


def against_faiss(folder: Path, images: list[Tensor], device: str) -> None:
    vectors = torch.cat([to_blocks(image[0], 4) for image in images]).float().numpy()
    rows, size = [], megapixels(images)
    for name, backend in [
        *((name, "auto") for name in PUBLISHED),
        ("smvq", "torch"),
    ]:
        codec = smvq_torch.create_codec(name, device=device, backend=backend)
        index = faiss.IndexFlatL2(16)
        index.add(codec.codebook.flatten(1).float().cpu().numpy())
        streams = codec.encode(images)
        times = race(
            15 if name == "smvq" else 3,
            encode=partial(codec.encode, images),
            decode=lambda codec=codec, streams=streams: codec.decode(streams)[-1].cpu(),
            faiss=partial(index.search, vectors, 1),
        )
        encode, decode = times["faiss"] / times["encode"], times["faiss"] / times["decode"]
        memory = batch_memory(
            folder, "L", f"smvq_torch.create_codec({name!r}, backend={backend!r}, device={device!r})(images)"
        )
        label = f"`{name}`" + ", torch backend" * (backend == "torch")
        rows.append(
            [
                label,
                *(f"{size / seconds:.0f}" for seconds in times.values()),
                f"{encode:.2f}",
                f"{decode:.2f}",
                f"{memory:.0f}",
            ]
        )
        smvq_torch.clear_cache()
    header = ["method", "encode", "decode", "faiss", "encode / faiss", "decode / faiss", "peak MB"]
    show(f"Mpx/s at each method's defaults, on {device}", header, rows)


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.option("--device", default="cpu")
def main(kodak: Path, device: str) -> None:
    images, targets, cores = load_folder(kodak, "L"), Targets(), torch.get_num_threads()
    rows = [
        row
        for batch in (images, load_folder(kodak, "RGB"))
        for threads in sorted({1, cores})
        for row in against_jpeg(batch, threads, targets)
    ]
    show("Mpx/s on the CPU", ["", "cores", "`smvq`", "JPEG in threads", "JPEG in processes", "ratio"], rows)
    against_faiss(kodak, images, device)
    targets.finish()


if __name__ == "__main__":
    main()
