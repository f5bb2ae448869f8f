"""Time and memory at ten times the usual size. Neither may grow faster than the job.

    python benchmarks/growth.py KODAK

Each job runs in a new process: once on a tiny input, which loads its kernels, and then at the size that is measured.
Each figure is the least of three such runs, in which the two sizes take turns.
"""

import math
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import torch
from PIL import Image

import smvq_torch
from smvq_torch import entropy
from smvq_torch.evaluation import evaluate
from smvq_torch.integrations.compressai import portable

from harness import Targets, load, peaks, show

RUNS = 3
TIMES, SLACK = 10, 1.3
LEAST_MEGABYTES = 20  # less than this is the allocator's noise
Job = Callable[[], object]


def prior(kodak: Path, work: Path, scale: float) -> Job:
    """One clip of 8×16 tokens a frame."""
    module, indices = (
        smvq_torch.nn.SideMatchPrior(1024, frames=True),
        torch.randint(1024, (1, int(1200 * scale), 8, 16)),
    )
    return lambda: module.decompress(module.compress(indices))


def read_and_write(kodak: Path, work: Path, scale: float) -> Job:
    """One picture, of 4 megapixels at the usual size."""
    tile = load(min(kodak.glob("*.png")), "RGB")
    codec, height = smvq_torch.create_codec("smvq", escape=60), int(2560 * scale)
    streams = codec.encode(tile.repeat(1, height // tile.shape[1] + 1, 2)[:, :height])
    return lambda: codec.write(codec.read(streams))


def _folder(kodak: Path, work: Path, count: int, side: int) -> Path:
    folder, paths = Path(tempfile.mkdtemp(dir=work)), sorted(kodak.glob("*.png"))
    for number in range(count):
        if number < len(paths):
            Image.open(paths[number]).crop((0, 0, side, side)).save(folder / f"{number}.png", compress_level=1)
        else:
            shutil.copyfile(folder / f"{number % len(paths)}.png", folder / f"{number}.png")
    return folder


def evaluating(kodak: Path, work: Path, scale: float) -> Job:
    """24 pictures at the usual size."""
    folder = _folder(kodak, work, max(int(24 * scale), 1), 256)
    return lambda: evaluate(folder, methods={"smvq": [{"state_size": 8}, {}]}, progress=False)


def packing(kodak: Path, work: Path, scale: float) -> Job:
    """500 small files at the usual size, and then a second run."""
    folder = _folder(kodak, work, int(500 * scale), 48)
    return lambda: [smvq_torch.pack(folder, f"{folder}-packed", effort=1, prune=True) for _ in range(2)]


def coding(kodak: Path, work: Path, scale: float) -> Job:
    """Two million symbols under `entropy.Gaussian`, in calls of a thousand."""
    model = entropy.Gaussian(torch.rand(1000) * 20)
    symbols = torch.randint(-20, 20, model.shape)
    calls = range(int(2000 * scale))

    def both_ways() -> None:
        encoder = entropy.Encoder()
        for _ in calls:
            encoder.write(symbols, model)
        decoder = entropy.Decoder(encoder.finish())
        for _ in calls:
            decoder.read(model)
        decoder.finish()

    return both_ways


def exact_network(kodak: Path, work: Path, scale: float) -> Job:
    """Two convolutions of 64 channels, on one input of 256×256."""
    layers = torch.nn.Conv2d(64, 64, 3), torch.nn.GELU(), torch.nn.ConvTranspose2d(64, 64, 3)
    network = entropy.exact(torch.nn.Sequential(*layers))
    x = torch.randn(1, 64, int(256 * scale) + 2, 256)
    return lambda: network(x)


def portable_model(kodak: Path, work: Path, scale: float) -> Job:
    """One picture of 512×512, there and back through an untrained `mbt2018` of 64 channels. It needs CompressAI."""
    from compressai.models import JointAutoregressiveHierarchicalPriors

    model = portable(JointAutoregressiveHierarchicalPriors(64, 64))
    x = torch.rand(1, 3, 64 * math.ceil(8 * scale), 512)
    return lambda: model.decompress(**model.compress(x))


JOBS = {
    job.__name__: job for job in (prior, read_and_write, evaluating, packing, coding, exact_network, portable_model)
}


def run(name: str, scale: float) -> None:
    """In the new process, whose arguments are KODAK and a folder to work in."""
    kodak, work = map(Path, sys.argv[1:])
    job, started = JOBS[name](kodak, work, scale), time.perf_counter()
    job()
    (work / "seconds").write_text(str(time.perf_counter() - started))


def measure(kodak: Path, name: str, scale: float) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as work:
        steps = (f"import growth; growth.run({name!r}, {size})" for size in (0.01, scale))
        before, after = peaks(*steps, arguments=[kodak.resolve(), work])
        return float(Path(work, "seconds").read_text()), (after - before) / 1e6


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
def main(kodak: Path) -> None:
    targets, rows = Targets(), []
    for name in JOBS:
        runs = [[measure(kodak, name, scale) for scale in (1, TIMES)] for _ in range(RUNS)]
        (seconds, memory), (more_seconds, more_memory) = np.min(runs, axis=0)
        rows.append([name, f"{seconds:.2f}", f"{more_seconds:.2f}", f"{memory:.0f}", f"{more_memory:.0f}"])
        targets.check(f"{name}: time's growth", more_seconds / seconds, "<=", SLACK * TIMES)
        targets.check(f"{name}: memory's growth", more_memory / max(memory, LEAST_MEGABYTES), "<=", SLACK * TIMES)
    show("Growth", ["", "seconds", "at ten times", "peak MB", "at ten times"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
