"""The speed of the kernels of `smvq compile --portable`, beside those compiled for this processor.

    python benchmarks/portable_kernels.py KODAK [--method NAME]... [--turns N]

Each kind of kernel has a process with one thread. The two take turns, and the least CPU time of each counts.
"""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import torch
from torch import Tensor

import smvq_torch
from smvq_torch._runtime.numba.targets import Target, baseline_of, own_target, settings_for

from harness import load_folder, megapixels, show

_images: list[Tensor] = []


def _prepare(target: Target, kodak: Path) -> None:
    os.environ.update(settings_for(target))
    assert own_target() == target, "numba was set up before its settings"
    torch.set_num_threads(1)
    _images[:] = load_folder(kodak, "RGB")


def _seconds(method: str) -> dict[str, float]:
    started = time.process_time()
    streams = smvq_torch.encode(_images, method)
    encoded = time.process_time()
    smvq_torch.decode(streams)
    return {"encode": encoded - started, "decode": time.process_time() - encoded}


def _process(target: Target, kodak: Path) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=_prepare, initargs=(target, kodak))


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.option("--method", "methods", multiple=True, default=["smvq", "learned"])
@click.option("--turns", default=10)
def main(kodak: Path, methods: tuple[str, ...], turns: int) -> None:
    own = own_target()
    baseline = baseline_of(own)
    size = megapixels(load_folder(kodak, "RGB"))
    rows = []
    with _process(own, kodak) as native, _process(baseline, kodak) as portable:
        for method in methods:
            times = {native: [], portable: []}
            for _ in range(turns):
                for process, taken in times.items():
                    taken.append(process.submit(_seconds, method).result())
            for way in ("encode", "decode"):
                own_speed, portable_speed = (size / min(turn[way] for turn in taken) for taken in times.values())
                speeds = [f"{own_speed:.1f}", f"{portable_speed:.1f}"]
                rows.append([f"`{method}` {way}", *speeds, f"{portable_speed / own_speed:.2f}"])
    show("Megapixels a second", ["", own.processor, baseline.processor, "ratio"], rows)


if __name__ == "__main__":
    main()
