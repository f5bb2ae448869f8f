"""Compile the Triton kernels for GPUs that are not here, and print each one's needs as a line of JSON.

They are taken from a dry run of the codecs, so they are the kernels that a GPU would get.
"""

import argparse
import itertools
import json
import re
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget

from smvq_torch.images.pattern import pattern
from smvq_torch.registry import METHODS
from smvq_torch.training.assignment_kernel import assign

from dry_run import Launch, dry_run, tally_codec

# Each target, and the bytes of shared memory that a program may have there.
TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), 64 << 10),
    "sm_80": (GPUTarget("cuda", 80, 32), 163 << 10),
    "sm_89": (GPUTarget("cuda", 89, 32), 99 << 10),
    "sm_90": (GPUTarget("cuda", 90, 32), 227 << 10),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64 << 10),
}
WITHOUT_INT8 = {"sm_75"}
_INT8_PRODUCT = re.compile(r"mma\S*\.s32\.s8\.s8|v_mfma_i32\S*i8")
_FLOAT64 = re.compile(r"\b(add|sub|mul|fma|div)\S*[._]f64|\bv_\w+_f64")
CASES: dict[str, dict[str, Any]] = {name: {"method": name} for name in METHODS if name != "lossless"}
CASES["learned-1"] = {"method": "learned", "model": "learned-1"}
CASES["learned, fast_decode"] = {"method": "learned", "fast_decode": True, "effort": 1}
CASES["learned, top effort"] = {"method": "learned", "effort": 5}
CASES["second stage with escapes"] = {"method": "smvq", "stages": 2, "escape": 30}
CASES["no table"] = {"method": "ssmvq", "state_size": 256}
ALL_CASES = ["smvq", *(name for name in CASES if name != "smvq"), "lbg"]


class StandInDriver:
    def __init__(self, number: int, target: GPUTarget) -> None:
        self.get_current_device = lambda: number
        self.get_current_stream = lambda device: 0
        self.get_current_target = lambda: target


def nvidia_needs(compiled: Any) -> tuple[int, int]:
    """Registers of a thread, and bytes that it spills."""
    architecture = re.findall(r"\.target (\w+)", compiled.asm["ptx"])[0]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(compiled.asm["ptx"])
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={architecture}", source, "-o", f"{source}.o"]
        report = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    return int(re.findall(r"Used (\d+) registers", report)[0]), int(re.findall(r"(\d+) bytes spill stores", report)[0])


def amd_needs(compiled: Any) -> tuple[int, int]:
    registers, spilled = (
        re.findall(rf"\.vgpr_{key}: +(\d+)", compiled.asm["amdgcn"])[0] for key in ("count", "spill_count")
    )
    return int(registers), 4 * int(spilled)


def launches_of(case: str) -> list[Launch]:
    if case != "lbg":
        return [
            launch for tally in tally_codec([pattern(72, 88)], "triton", 1, **CASES[case]) for launch in tally.kernels
        ]
    with dry_run() as tally:
        for dtype in (torch.float32, torch.float64):
            assign(torch.zeros(9, 16, dtype=dtype), torch.zeros(4, 16, dtype=dtype))
    return tally.kernels


def compile_all(cases: Sequence[str], targets: Sequence[str], kernels: Sequence[str] = ()) -> Iterator[dict[str, Any]]:
    """Each distinct kernel once, under the first case that needs it."""
    seen = set()
    for case in cases:
        for launch, name in itertools.product(launches_of(case), targets):
            unwanted = kernels and launch.kernel.__name__ not in kernels
            if unwanted or (case.startswith("learned") and name in WITHOUT_INT8):
                continue
            target, limit = TARGETS[name]
            triton.runtime.driver.set_active(StandInDriver(list(TARGETS).index(name), target))
            compiled = launch.kernel.warmup(*launch.arguments, grid=(1,), **launch.constants)
            if compiled.hash not in seen:
                seen.add(compiled.hash)
                registers, spills = (nvidia_needs if target.backend == "cuda" else amd_needs)(compiled)
                needs = {"registers": registers, "spills": spills, "shared": compiled.metadata.shared, "limit": limit}
                code = compiled.asm["ptx" if target.backend == "cuda" else "amdgcn"]
                needs |= {"int8": bool(_INT8_PRODUCT.search(code)), "float64": bool(_FLOAT64.search(code))}
                yield {"case": case, "kernel": compiled.name, "target": name, **needs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=ALL_CASES, default=ALL_CASES)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--kernels", nargs="+", default=[], help="By default, all.")
    options = parser.parse_args()
    for row in compile_all(options.cases, options.targets, options.kernels):
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
