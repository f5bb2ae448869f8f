"""Prints how the compiled kernels' bytes and pixels compare with numba's: a line of JSON for each case and batch."""

import argparse
import contextlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import torch

import smvq_torch

from ptxrun import hook
from ptxrun.cases import CASES, named_batches, photographs
from ptxrun.driver import Driver
from ptxrun.kernel import Fault, Mode

_BATCHES = ["mixed", "harsh", "many", "whole", "two", "all"]


def compare(driver: Driver, images: list[torch.Tensor], options: dict[str, Any]) -> dict[str, Any]:
    streams = smvq_torch.encode(images, backend="numba", **options)
    pixels = smvq_torch.decode(streams, backend="numba")
    driver.records.clear()
    try:
        same_bytes = [*map(bytes.__eq__, smvq_torch.encode(images, backend="triton", **options), streams)]
        same_pixels = [*map(torch.equal, smvq_torch.decode(streams, backend="triton"), pixels)]
    except Fault as fault:
        return {"same": False, "fault": str(fault)}
    return {
        "same": all(same_bytes + same_pixels),
        "bytes": "".join(str(int(same)) for same in same_bytes),
        "pixels": "".join(str(int(same)) for same in same_pixels),
        "launches": len(driver.records),
        "instructions": sum(record.counts.instructions for record in driver.records),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="Of PNG photographs.")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--batches", nargs="+", choices=_BATCHES, default=_BATCHES[:3])
    parser.add_argument("--capability", type=int, default=80)
    parser.add_argument("--reverse", action="store_true", help="Run programs and warps from the last to the first.")
    parser.add_argument("--races", action="store_true", help="Look for races in shared and global memory.")
    parser.add_argument("--table-programs", type=int, help="Run only so many programs of each table. By default, all.")
    options = parser.parse_args()
    torch.set_num_threads(1)
    images, same = named_batches(photographs(options.folder)), True
    with contextlib.ExitStack() as stack:
        driver = stack.enter_context(hook.running(Mode(options.reverse, options.races), Driver(options.capability)))
        if options.table_programs:
            stack.enter_context(hook.sampled_tables(driver, options.table_programs))
        for case in options.cases:
            for batch in options.batches:
                start, row = time.perf_counter(), compare(driver, images[batch], CASES[case])
                same &= row["same"]
                row |= {"forms": len(driver.kernels), "seconds": round(time.perf_counter() - start)}
                print(json.dumps({"case": case, "batch": batch, **row}), flush=True)
    sys.exit(not same)


if __name__ == "__main__":
    main()
