"""What the GPU path costs for some pictures, without a GPU.

The compiled kernels run in the executor, which counts their instructions. From the counts comes an estimate for two
cards, neither of which we have had. The host's time is measured, by replaying its work with no kernel run.
"""

import argparse
import json
import math
import re
import subprocess
import sys
import time
import timeit
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton

import smvq_torch
from smvq_torch._runtime.triton.device_queue import DeviceQueue

import harness  # noqa: F401 (it puts the emulator on the path)
from ptxrun import hook
from ptxrun.cases import CASES, photographs
from ptxrun.driver import Driver, LaunchRecord
from ptxrun.kernel import Mode

GAP = 2e-6  # between two launches, on the device


class Card(NamedTuple):
    multiprocessors: int
    hertz: float
    warps: int  # resident on each
    shared: int


CARDS = {"A100": Card(108, 1.41e9, 64, 164 << 10), "4090": Card(128, 2.52e9, 48, 100 << 10)}


class Form(NamedTuple):
    warps: int
    shared: int
    registers: int

    def resident(self, card: Card) -> int:
        by_registers = (64 << 10) // (256 * math.ceil(self.registers / 8) * self.warps)
        return max(1, min(24, by_registers, card.warps // self.warps, card.shared // (self.shared + 1024)))


def form_of(driver: Driver, record: LaunchRecord) -> Form:
    cubin = triton.runtime.cache.get_cache_manager(record.hash).get_file(f"{record.name}.cubin")
    usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    kernel = driver.kernels[record.hash]
    return Form(kernel.warps, kernel.shared_bytes, int(re.findall(r"REG:(\d+)", usage)[0]))


def seconds(record: LaunchRecord, form: Form, card: Card, copies: int, slow: bool) -> float:
    """The greatest of three bounds: the slowest block's path, issue slots, and a cache line a cycle through L1.

    At best instructions move freely and four issue each cycle. At worst they keep PTX's order, and two issue.
    """
    counts, blocks = record.counts, record.blocks * copies
    used = min(blocks, card.multiprocessors)
    most, total = (counts.slow_most, counts.slow_sum) if slow else (counts.fast_most, counts.fast_sum)
    path = max(most, total * copies / (card.multiprocessors * form.resident(card)))
    return GAP + max(path, copies * max(counts.issued / (2 if slow else 4), counts.lines) / used) / card.hertz


def host_seconds(driver: Driver, work: Callable[[], Any], downloads: list[Any]) -> tuple[float, float]:
    """Processor time in all and in launches, with no kernel run and the true downloads replayed. The least of five."""
    launch, found = DeviceQueue.launch, []

    def timed(*arguments: Any, **constants: Any) -> None:
        start = time.thread_time()
        launch(*arguments, **constants)
        launching.append(time.thread_time() - start)

    for _ in range(5):
        waiting, launching = [array.copy() for array in downloads], list[float]()
        replay = mock.patch.multiple(DeviceQueue, launch=timed, download=mock.Mock(side_effect=waiting))
        with replay, mock.patch.object(driver, "skipping", True):
            start = time.process_time()
            work()
            found.append((time.process_time() - start, sum(launching)))
    return min(found)


def report(title: str, driver: Driver, work: Callable[[], Any], batches: Sequence[int]) -> tuple[Any, dict[str, Any]]:
    """Print a table of kernels. Return the work's result, and its totals in seconds: the A100's for `batches[-1]`."""
    download, downloads = DeviceQueue.download, []

    def keeping(queue: DeviceQueue, tensor: torch.Tensor) -> Any:
        downloads.append(download(queue, tensor))
        return downloads[-1].copy()

    driver.records.clear()
    with mock.patch.object(DeviceQueue, "download", keeping):
        result = work()
    records = [record for record in driver.records if record.name != "_tabulate"]
    forms = {key: form_of(driver, record) for key, record in {record.hash: record for record in records}.items()}
    host, launching = host_seconds(driver, work, downloads)
    print(f"\n{title}: host {1e3 * host:.1f} ms, of which {1e3 * launching:.1f} in {len(records)} launches")
    columns = [(name, copies) for name in CARDS for copies in batches]
    print("kernel | launches | most blocks | M instructions | MB loaded | MB stored | M lines", end="")
    print("".join(f" | {name} x{copies}, ms" for name, copies in columns))
    groups: dict[str, list[LaunchRecord]] = defaultdict(list)
    for record in records:
        groups[record.name].append(record)
    for name, group in (groups | {"all": records}).items():
        cells = [name, len(group), max(record.blocks for record in group)]
        for field in ("instructions", "loaded", "stored", "lines"):
            cells.append(f"{sum(getattr(record.counts, field) for record in group) / 1e6:.1f}")
        for card, copies in columns:
            ends = (
                sum(seconds(launch, forms[launch.hash], CARDS[card], copies, slow) for launch in group)
                for slow in (False, True)
            )
            cells.append("-".join(f"{1e3 * end:.2f}" for end in ends))
        print(*cells, sep=" | ", flush=True)
    card, copies = CARDS["A100"], batches[-1]
    a100 = [
        sum(seconds(record, forms[record.hash], card, copies, slow) for record in records) for slow in (False, True)
    ]
    return result, {"launches": len(records), "host": host, "a100": a100}


def _least_time(work: Callable[[], Any]) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=3))


def numba_seconds(case: str, images: list[torch.Tensor]) -> tuple[float, float]:
    """To encode and to decode."""
    codec = smvq_torch.create_codec(backend="numba", **CASES[case])
    streams = codec.encode(images)
    return _least_time(lambda: codec.encode(images)), _least_time(lambda: codec.decode(streams))


def measure(driver: Driver, case: str, images: list[torch.Tensor], batches: Sequence[int]) -> bool:
    """Returns whether the results were numba's."""
    ours, trusted = (smvq_torch.create_codec(backend=name, **CASES[case]) for name in ("triton", "numba"))
    streams, encode = report(f"{case}, encode", driver, lambda: ours.encode(images), batches)
    pixels, decode = report(f"{case}, decode", driver, lambda: ours.decode(streams), batches)
    same = streams == trusted.encode(images) and all(map(torch.equal, pixels, trusted.decode(streams)))
    encode["numba"], decode["numba"] = numba_seconds(case, images)
    print(json.dumps({"case": case, "same": same, "encode": encode, "decode": decode}), flush=True)
    return same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="Its PNG files run as one batch.")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["smvq", "learned", "learned-fast"])
    parser.add_argument("--side", type=int, help="First cut the pictures into squares of this side.")
    parser.add_argument("--every", type=int, default=1, help="Take only every so many of the pictures.")
    parser.add_argument("--repeat", type=int, default=1, help="Times that each picture is in the batch.")
    parser.add_argument("--batches", nargs="+", type=int, default=[1], help="Copies of the batch, on paper.")
    options = parser.parse_args()
    torch.set_num_threads(1)
    images = photographs(options.folder)
    if options.side:
        images = [
            part for image in images for band in image.split(options.side, 1) for part in band.split(options.side, 2)
        ]
    images = images[:: options.every] * options.repeat
    with hook.running(Mode(profile=True), noise=False) as driver, hook.sampled_tables(driver, 40):
        held = [measure(driver, case, images, options.batches) for case in options.cases]
    sys.exit(not all(held))


if __name__ == "__main__":
    main()
