"""Whole processes, whole folders and large photographs.

python benchmarks/scale.py KODAK
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import click
import torch
from PIL import Image
from torchvision.transforms.v2.functional import pil_to_tensor

import smvq_torch

from harness import Targets, command_peak, load, mosaic, race, show

_JPEG_COPIES = 3
_TO_AVIF = """
import concurrent.futures, pathlib, sys
from PIL import Image
with concurrent.futures.ThreadPoolExecutor(int(sys.argv[2])) as pool:
    save = lambda path: Image.open(path).save(path.parent.with_name(path.stem + ".avif"), max_threads=1)
    list(pool.map(save, pathlib.Path(sys.argv[1]).iterdir()))
"""


def process(*arguments: object) -> partial[object]:
    return partial(subprocess.run, [sys.executable, *map(str, arguments)], check=True, capture_output=True)


def start_up(thumbnail: Path, targets: Targets) -> None:
    times = race(
        5, smvq=process("-m", "smvq_torch", "encode", thumbnail, "--force"), torch=process("-c", "import torch")
    )
    show(
        "A whole process, in seconds",
        ["`smvq encode` of 128×128", "`import torch`"],
        [[f"{t:.2f}" for t in times.values()]],
    )
    targets.note("smvq encode, times import torch", times["smvq"] / times["torch"])


def large(files: list[Path], thumbnail: Path, work: Path, targets: Targets) -> None:
    sizes, rows = {"small": (1896, 1264), "large": (6000, 4000)}, []
    for name, size in sizes.items():
        mosaic(files, *size).save(work / f"{name}.png", compress_level=1)
    images = {name: load(work / f"{name}.png", "RGB") for name in sizes}
    encode = partial(smvq_torch.encode, fast_decode=False)  # the filter takes the most memory
    streams = {name: encode(image) for name, image in images.items()}
    for verb, function, inputs in (("encode", encode, images), ("decode", smvq_torch.decode, streams)):
        times = race(1, **{name: partial(function, inputs[name]) for name in sizes})
        small, big = (times[name] / images[name][0].numel() for name in sizes)
        sources = [
            path.with_suffix(".smvq" if verb == "decode" else ".png") for path in (thumbnail, work / "large.png")
        ]
        flags = ["--no-fast-decode"] if verb == "encode" else []
        base, peak = (command_peak(verb, source, *flags) for source in sources)
        rows.append([verb, f"{1e-6 / small:.2f}", f"{1e-6 / big:.2f}", f"{base / 1e6:.0f}", f"{peak / 1e6:.0f}"])
        targets.note(f"{verb}: time per pixel at 24 Mpx over that at 2.4", big / small)
        targets.note(f"{verb}: peak bytes a pixel at 24 Mpx, over a thumbnail", (peak - base) / 24e6)
    show("learned on large pictures", ["", "Mpx/s at 2.4 Mpx", "at 24 Mpx", "peak MB, thumbnail", "24 Mpx"], rows)


def second_core(files: list[Path], targets: Targets) -> None:
    image = pil_to_tensor(mosaic(files, 2000, 1500))
    threads, rows = torch.get_num_threads(), []
    works = {
        "encode": partial(smvq_torch.encode, image),
        "decode": partial(smvq_torch.decode, smvq_torch.encode(image)),
        "decode without `fast_decode`": partial(smvq_torch.decode, smvq_torch.encode(image, fast_decode=False)),
    }

    def on_cores(count: int, work: Callable[[], object]) -> None:
        torch.set_num_threads(count)
        work()
        torch.set_num_threads(threads)

    for verb, work in works.items():
        turns = 5 if verb == "encode" else 25
        one, two = race(turns, one=partial(on_cores, 1, work), two=partial(on_cores, 2, work)).values()
        rows.append([verb, f"{1e3 * one:.0f}", f"{1e3 * two:.0f}", f"{one / two:.2f}"])
        targets.note(f"{verb}: what a second core gives one picture", one / two)
    show("learned on one picture of 3 Mpx", ["", "one core, ms", "two, ms", "gain"], rows)


def jpegs(files: list[Path], work: Path) -> None:
    """Whole commands, beside a whole process that turns the same files into AVIF on as many threads."""
    folder = work / "jpegs"
    folder.mkdir()
    for number, file in enumerate(files * _JPEG_COPIES):
        Image.open(file).save(folder / f"{number}.jpg", quality=92)
    encode = partial(process, "-m", "smvq_torch", "encode", folder, "-o", work / "from-jpegs", "--force")
    runners = {
        "`smvq encode`": encode(),
        "with `--no-fast-decode`": encode("--no-fast-decode"),
        "with `--method smvq`": encode("--method", "smvq"),
        "Pillow, to AVIF": process("-c", _TO_AVIF, folder, torch.get_num_threads()),
    }
    rows = [[name, f"{seconds:.1f}"] for name, seconds in race(3, **runners).items()]
    show(f"A folder of {len(files) * _JPEG_COPIES} JPEG files", ["", "seconds"], rows)


def folders(files: list[Path], work: Path, targets: Targets) -> None:
    few, many, rows = work / "few", work / "many", []
    for folder in (few, *(many / str(copy) for copy in range(10))):
        folder.mkdir(parents=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    for method in ("learned", "smvq"):

        def in_memory(method: str = method) -> None:
            with ThreadPoolExecutor(torch.get_num_threads()) as pool:
                smvq_torch.encode(list(pool.map(partial(load, mode="RGB"), files)), method)

        as_folder = partial(smvq_torch.encode_files, few, work / "out", method, force=True)
        times = race(1 if method == "learned" else 5, folder=as_folder, memory=in_memory)
        memory = [command_peak("encode", folder, "-o", work / "out", "--method", method) for folder in (few, many)]
        rows.append(
            [method, *(f"{seconds:.2f}" for seconds in times.values()), *(f"{peak / 1e6:.0f}" for peak in memory)]
        )
        targets.note(
            f"{method}: a folder's speed over reading and encoding in memory", times["memory"] / times["folder"]
        )
        targets.note(f"{method}: peak memory for ten times the files", memory[1] / memory[0])
    show(
        "Encoding a folder",
        ["", "folder, s", "in memory, s", f"peak MB, {len(files)} files", f"{10 * len(files)} files"],
        rows,
    )


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.option("--only", type=click.Choice(["start-up", "large", "second-core", "folders", "jpegs"]))
def main(kodak: Path, only: str | None) -> None:
    files, targets = sorted(kodak.glob("*.png")), Targets()
    with tempfile.TemporaryDirectory() as name:
        work, thumbnail = Path(name), Path(name, "thumbnail.png")
        mosaic(files, 128, 128).save(thumbnail)
        parts = {
            "start-up": partial(start_up, thumbnail),
            "large": partial(large, files, thumbnail, work),
            "second-core": partial(second_core, files),
            "folders": partial(folders, files, work),
            "jpegs": lambda _: jpegs(files, work),
        }
        for part in [parts[only]] if only else parts.values():
            part(targets)
    targets.finish()


if __name__ == "__main__":
    main()
