"""The published methods on one core, beside an earlier release and faiss's exhaustive search.

python benchmarks/searches.py KODAK RELEASE [--only vq]

RELEASE is a checkout of version 1.3. Each version runs in a process of its own, and the two take turns.
"""

import hashlib
import importlib
import math
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import faiss
import torch

from harness import Targets, load_folder, megapixels, show


class Case(NamedTuple):
    """A method at its defaults, with the speeds that it must have, as multiples of the release's."""

    method: str
    encode: float | None = None
    decode: float | None = None
    codebook_size: int | None = None
    on_noise: bool = False

    @property
    def label(self) -> str:
        size = f", N={self.codebook_size}" if self.codebook_size else ""
        return f"`{self.method}`{size}" + ", on noise" * self.on_noise


CASES = [
    Case("vq", encode=1.6),
    Case("vq", encode=3.5, codebook_size=1024),
    Case("vq", encode=0.8, on_noise=True),
    Case("smvq"),
    Case("ssmvq"),
    Case("ssmwvq1"),
    Case("ssmwvq2", encode=2.5, decode=2.5),
    Case("ssmwvq3", encode=2.5, decode=2.5),
    Case("gmvq"),
    Case("ecgmvq", encode=1.7),
    Case("nn-smvq"),
    Case("dct-fsvq"),
    Case("ie-smvq"),
]
_jobs: dict[str, Callable[[], object]] = {}  # of the case that this process has prepared


def _use_version(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    torch.set_num_threads(1)
    faiss.omp_set_num_threads(1)


def _prepare(case: Case, kodak: Path) -> tuple[str, float]:
    """Set `_jobs`. Returns a digest of the streams and of their pixels, and the pictures' megapixels."""
    smvq_torch = importlib.import_module("smvq_torch")  # not before `_use_version` has said which
    smvq_torch.clear_cache()
    images = load_folder(kodak, "L")
    if case.on_noise:
        generator = torch.Generator().manual_seed(0)
        images = [torch.randint(256, image.shape, generator=generator, dtype=torch.uint8) for image in images]
    options = {"codebook_size": case.codebook_size} if case.codebook_size else {}
    codec = smvq_torch.create_codec(case.method, **options)
    streams = codec.encode(images)
    pixels = [picture.numpy().tobytes() for picture in codec.decode(streams)]

    blocks = torch.cat([image[0].unfold(0, 4, 4).unfold(1, 4, 4).reshape(-1, 16) for image in images])
    index = faiss.IndexFlatL2(16)
    index.add(codec.codebook.flatten(1).float().numpy())
    _jobs["encode"] = partial(codec.encode, images)
    _jobs["decode"] = partial(codec.decode, streams)
    _jobs["faiss"] = partial(index.search, blocks.float().numpy(), 1)
    return hashlib.sha256(b"".join(streams + pixels)).hexdigest(), megapixels(images)


def _seconds(job: str) -> float:
    started = time.process_time()
    _jobs[job]()
    return time.process_time() - started


def speeds(case: Case, kodak: Path, today: Executor, release: Executor, turns: int) -> dict[str, float]:
    """Returns each job's best speed in Mpx/s."""
    digest, size = today.submit(_prepare, case, kodak).result()
    if release.submit(_prepare, case, kodak).result() != (digest, size):
        sys.exit(f"{case.label}: the streams or their pixels are not the release's")
    runners = {
        "encode": (today, "encode"),
        "released encode": (release, "encode"),
        "decode": (today, "decode"),
        "released decode": (release, "decode"),
        "faiss": (today, "faiss"),
    }
    best = dict.fromkeys(runners, math.inf)
    for _ in range(turns):
        for name, (process, job) in runners.items():
            best[name] = min(best[name], process.submit(_seconds, job).result())
    return {name: size / seconds for name, seconds in best.items()}


def _process(folder: Path) -> Executor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_version, (folder.resolve(),))


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("release", type=Path)
@click.option("--only", multiple=True, type=click.Choice(sorted({case.method for case in CASES})))
@click.option("--turns", default=9)
def main(kodak: Path, release: Path, only: tuple[str, ...], turns: int) -> None:
    if not (release / "smvq_torch").is_dir():
        sys.exit(f"{release}: this is not a checkout of smvq-torch")
    torch.set_num_threads(1)
    targets = Targets()
    rows = []
    with _process(Path(__file__).parent.parent) as today, _process(release) as released:
        for case in CASES:
            if only and case.method not in only:
                continue
            speed = speeds(case, kodak, today, released, turns)
            row = [case.label, f"{speed['faiss']:.0f}"]
            for way, least in (("encode", case.encode), ("decode", case.decode)):
                over_release = speed[way] / speed[f"released {way}"]
                over_faiss = speed[way] / speed["faiss"]
                row += [f"{speed[way]:.0f}", f"{over_faiss:.2f}", f"{over_release:.2f}"]
                if least:
                    targets.check(f"{case.label}, {way}, times the release's speed", over_release, ">=", least)
                if not case.on_noise:
                    targets.check(f"{case.label}, {way}, times faiss's speed", over_faiss, ">=", 1)
            rows.append(row)
    ratios = ["over faiss", "over 1.3"]
    show("Mpx/s on one core", ["method", "faiss", "encode", *ratios, "decode", *ratios], rows)
    targets.finish()


if __name__ == "__main__":
    main()
