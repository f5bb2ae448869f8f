"""Builds the Triton kernels for GPUs that are not here, and prints a table of what each kernel needs.

The codecs first run in the executor, which notes each launch. So these are the kernels that a GPU would get. With
--tritons, they are then built by each of those versions of Triton, which pip installs in --folder.
With --release, it times the builds of `learned`'s first use instead, beside those of the checkout in that folder.
For gfx942, Triton 3.4 needs the path of a recent `ld.lld` in TRITON_HIP_LLD_PATH.
"""

import argparse
import importlib
import itertools
import json
import os
import pickle
import re
import resource
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch.utils._pytree import tree_map_only
from triton.backends.compiler import GPUTarget

import smvq_torch
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.images.pattern import pattern
from smvq_torch.methods.common.codec import LEAST_DEVICE_CODES
from smvq_torch.training import lbg

import harness
from ptxrun import hook
from ptxrun.cases import CASES
from ptxrun.kernel import Mode

# Each target, and the bytes of shared memory that a program may have there.
TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), 64 << 10),
    "sm_80": (GPUTarget("cuda", 80, 32), 163 << 10),
    "sm_89": (GPUTarget("cuda", 89, 32), 99 << 10),
    "sm_90": (GPUTarget("cuda", 90, 32), 227 << 10),
    "sm_120": (GPUTarget("cuda", 120, 32), 99 << 10),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64 << 10),
}
WITHOUT_INT8 = {"sm_75"}
_INT8_PRODUCT = re.compile(r"mma\S*\.s32\.s8\.s8|v_mfma_i32\S*i8")
_FLOAT64 = re.compile(r"\b(add|sub|mul|fma|div)\S*[._]f64|\bv_\w+_f64")
FIRST_USE = "learned-trial"  # a GPU's first use builds every kernel that the trial launches
ALL_CASES = ["smvq", *(name for name in CASES if name != "smvq"), FIRST_USE, "lbg"]
LAYER_KERNELS = ("_convolve",)
TIMED_TARGET = "sm_80"
MOST_TIME_SHARE = 1 / 3  # of the release's time to build
CHECKOUT = Path(__file__).parent.parent


class Launch(NamedTuple):
    case: str
    module: str
    kernel: str
    arguments: tuple[Any, ...]
    constants: dict[str, Any]


class StandInDriver:
    def __init__(self, number: int, target: GPUTarget) -> None:
        self.get_current_device = lambda: number
        self.get_current_stream = lambda device: 0
        self.get_current_target = lambda: target


def nvidia_needs(compiled: Any) -> tuple[int, int]:
    """Registers of a thread, and bytes of its stack, where it spills them."""
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(compiled.asm["cubin"])
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    return int(re.findall(r"REG:(\d+)", report)[0]), int(re.findall(r"STACK:(\d+)", report)[0])


def amd_needs(compiled: Any) -> tuple[int, int]:
    registers, spilled = (
        re.findall(rf"\.vgpr_{key}: +(\d+)", compiled.asm["amdgcn"])[0] for key in ("count", "spill_count")
    )
    return int(registers), 4 * int(spilled)


def _run(case: str) -> None:
    if case == "lbg":
        for dtype in (torch.float32, torch.float64):
            lbg(pattern(9, 16)[0].to(dtype), 2, iterations=1, backend="triton")
        return
    if case == FIRST_USE:
        list(smvq_torch.create_codec("learned").trial().tried())
        return
    codec = smvq_torch.create_codec(backend="triton", **CASES[case])
    picture = pattern(40, 72)
    picture[:, :32, :32] = 200
    codec.decode(codec.encode([picture] if case.startswith("learned") else [pattern(21, 30)] * LEAST_DEVICE_CODES))


def launches_of(cases: Sequence[str]) -> list[Launch]:
    """One launch of each form of each kernel, with empty tensors in place of its own."""
    found: dict[str, Launch] = {}
    with hook.running(Mode(), noise=False) as driver, hook.sampled_tables(driver, 2):
        launch = DeviceQueue.launch

        def noting(queue: DeviceQueue, kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
            launch(queue, kernel, programs, *arguments, **constants)
            if programs:
                blanks = tree_map_only(torch.Tensor, lambda tensor: tensor.new_empty(0), arguments)
                seen = Launch(case, kernel.__module__, kernel.__name__, blanks, constants)
                found.setdefault(driver.records[-1].hash, seen)

        with mock.patch.object(DeviceQueue, "launch", noting):
            for case in cases:
                _run(case)
    return list(found.values())


def _processor_seconds() -> float:
    """Of this process and its children, such as ptxas."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def build(launches: Sequence[Launch], targets: Sequence[str]) -> Iterator[dict[str, Any]]:
    for launch, name in itertools.product(launches, targets):
        if launch.case.startswith("learned") and name in WITHOUT_INT8:
            continue
        (target, limit), kernel = TARGETS[name], getattr(importlib.import_module(launch.module), launch.kernel)
        triton.runtime.driver.set_active(StandInDriver(list(TARGETS).index(name), target))
        started = _processor_seconds()
        compiled = kernel.warmup(*launch.arguments, grid=(1,), **launch.constants)
        seconds = _processor_seconds() - started
        registers, spills = (nvidia_needs if target.backend == "cuda" else amd_needs)(compiled)
        needs = {"registers": registers, "spills": spills, "shared": compiled.metadata.shared, "limit": limit}
        code = compiled.asm["ptx" if target.backend == "cuda" else "amdgcn"]
        needs |= {"int8": bool(_INT8_PRODUCT.search(code)), "float64": bool(_FLOAT64.search(code))}
        yield {"case": launch.case, "kernel": launch.kernel, "target": name, "seconds": seconds, **needs}


def _rerun(arguments: Sequence[Any], paths: Sequence[Path], **variables: str) -> bytes:
    """Run this script in a process that imports from `paths` first, and return its output. A failure ends this one."""
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    command = [sys.executable, __file__, *arguments]
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout


def _triton_paths(version: str, folder: Path) -> list[Path]:
    """Return what a process must import from to get this Triton. Unless it is the installed one, it is in `folder`."""
    if version == triton.__version__:
        return []
    home = folder / f"triton-{version}"
    if not home.exists():
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", home, f"triton=={version}"]
        subprocess.run(pip, check=True)
    return [home]


def build_with(
    version: str, checkout: Path, noted: Path, targets: Sequence[str], folder: Path, **variables: str
) -> list[dict[str, Any]]:
    """Build a checkout's kernels for the launches that are pickled in `noted`, in a process of its own."""
    paths = [*_triton_paths(version, folder), checkout]
    used, rows = json.loads(_rerun(["--launches", noted, "--targets", *targets], paths, **variables))
    return rows if used == version else sys.exit(f"Triton {used} was imported in place of {version}")


def first_use_seconds(version: str, checkout: Path, folder: Path) -> Counter[str]:
    """Return the processor time to build each of `learned`'s kernels, in all its forms, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        noted = Path(cache, "launches.pickle")
        _rerun(["--note", noted, "--cases", FIRST_USE], [checkout])
        rows = build_with(version, checkout, noted, [TIMED_TARGET], folder, TRITON_CACHE_DIR=cache)
    seconds = Counter[str]()
    for row in rows:
        seconds[row["kernel"]] += row["seconds"]
    return seconds


def report_times(version: str, release: Path, folder: Path, targets: harness.Targets) -> None:
    theirs = first_use_seconds(version, release, folder)
    ours = first_use_seconds(version, CHECKOUT, folder)
    rows = [[f"`{kernel}`", f"{theirs[kernel]:.1f}", f"{ours[kernel]:.1f}"] for kernel in theirs | ours]
    rows.append(["all", f"{theirs.total():.1f}", f"{ours.total():.1f}"])
    title = f"Triton {version}: processor seconds to build for {TIMED_TARGET}"
    harness.show(title, ["kernel", "the release", "this checkout"], rows)
    share = ours.total() / theirs.total()
    targets.check(f"Triton {version}: the time to build, over the release's", share, "<=", MOST_TIME_SHARE)


def report(version: str, found: list[dict[str, Any]], names: Sequence[str], targets: harness.Targets) -> None:
    rows = []
    for kernel in dict.fromkeys(row["kernel"] for row in found):
        cells = []
        for target in names:
            forms = [row for row in found if (row["kernel"], row["target"]) == (kernel, target)]
            most = (str(max(row[key] for row in forms)) for key in ("registers", "spills", "shared") if forms)
            cells.append(" / ".join(most))
        rows.append([f"`{kernel}`", len(forms), *cells])
    title = f"Triton {version}: the most registers / bytes spilled / bytes of shared memory"
    harness.show(title, ["kernel", "forms", *names], rows)
    figures = {
        "kernels with too much shared memory": (row["shared"] > row["limit"] for row in found),
        "layers without int8 products": (not row["int8"] for row in found if row["kernel"] in LAYER_KERNELS),
        "learned's kernels with float64": (row["float64"] for row in found if row["case"].startswith("learned")),
    }
    for name, faults in figures.items():
        targets.check(f"Triton {version}: {name}", sum(faults), "<=", 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=ALL_CASES, default=ALL_CASES)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--tritons", nargs="+", help="Versions, such as 3.4.0. By default, the one that is installed.")
    parser.add_argument("--folder", type=Path, default=Path("build"), help="Where those versions are installed.")
    parser.add_argument("--release", type=Path, help="A checkout of the last release.")
    parser.add_argument("--note", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--launches", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.note:
        options.note.write_bytes(pickle.dumps(launches_of(options.cases)))
        return
    if options.launches:
        rows = list(build(pickle.loads(options.launches.read_bytes()), options.targets))
        print(json.dumps([triton.__version__, rows]))
        return
    if options.release and not (options.release / "smvq_torch").is_dir():
        parser.error(f"{options.release} is not a checkout: it has no folder smvq_torch")
    targets = harness.Targets()
    versions = options.tritons or [triton.__version__]
    if options.release:
        for version in versions:
            report_times(version, options.release, options.folder, targets)
        targets.finish()
    with tempfile.TemporaryDirectory() as temporary:
        noted = Path(temporary, "launches.pickle")
        _rerun(["--note", noted, "--cases", *options.cases], [CHECKOUT])
        for version in versions:
            rows = build_with(version, CHECKOUT, noted, options.targets, options.folder)
            report(version, rows, options.targets, targets)
    targets.finish()


if __name__ == "__main__":
    main()
