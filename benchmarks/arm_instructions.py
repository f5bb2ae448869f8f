"""Counts the instructions that LLVM makes of the kernels' hot loops for Arm. It runs on any processor.

python benchmarks/arm_instructions.py neoverse-n1 [--portable] [--show] [--only KERNEL ...]

Each loop is the package's own code, inside a small kernel that is compiled and never run. A kernel's line gives the
length of each of its innermost loops. That says nothing certain about speed.
"""

import argparse
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parent.parent / "tools"))

from cross_compile import compile_for

TRIPLE = "aarch64-unknown-linux-gnu"
_LABEL = re.compile(r"^(\.LBB\w+):")
_BRANCH = re.compile(r"^\t(?:b|b\.\w+|cbn?z|tbn?z)\t.*?(\.LBB\w+)$")
_INSTRUCTION = re.compile(r"^\t[a-z]")


def assembly_of(function: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    import numba

    signature = tuple(map(numba.typeof, arguments))
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(signature, **options)(function).inspect_asm(signature)


def innermost_loops(assembly: str) -> list[list[str]]:
    """Return the instructions of each loop that holds no other. A loop runs from a label to a branch back to it."""
    instructions: list[str] = []
    labels = {}
    spans = []
    for line in assembly.splitlines():
        if label := _LABEL.match(line):
            labels[label[1]] = len(instructions)
        elif _INSTRUCTION.match(line):
            instructions.append(line)
            branch = _BRANCH.match(line)
            if branch and branch[1] in labels:
                spans.append(range(labels[branch[1]], len(instructions)))
    return [instructions[span.start : span.stop] for span in spans if not any(_holds(span, other) for other in spans)]


def _holds(outer: range, inner: range) -> bool:
    return inner != outer and inner[0] in outer and inner[-1] in outer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("processor", help="LLVM's name for it, such as neoverse-n1, neoverse-v2 or apple-m1")
    parser.add_argument("--portable", action="store_true", help="leave out the forms for NEON")
    parser.add_argument("--show", action="store_true", help="print the instructions too")
    parser.add_argument("--only", metavar="KERNEL", nargs="+", help="names from arm_loops.py")
    options = parser.parse_args()
    compile_for(TRIPLE, options.processor, features="")  # the processor's name implies them

    from smvq_torch._runtime.numba import neon

    from arm_loops import LOOPS

    if options.portable:
        neon.is_target = lambda builder: False
    for name in options.only or LOOPS:
        loops = innermost_loops(assembly_of(*LOOPS[name]))
        print(f"{name:20}", *map(len, loops), flush=True)
        if options.show:
            for loop in loops:
                print(*loop, sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
