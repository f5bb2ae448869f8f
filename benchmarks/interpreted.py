"""The triton backend beside numba on larger pictures than the tests take, with a GPU's tiles, under the interpreter."""

import argparse
import os
from pathlib import Path
from typing import Any

import torch

import smvq_torch
from smvq_torch.registry import METHODS

import harness

PUBLISHED = [name for name in METHODS if name not in ("learned", "lossless")]
LEARNED = [
    {"model": "learned-1", "quality": 30, "effort": 2},
    {"model": "learned-1", "quality": 95},
    {"quality": 10},
    {"quality": 75, "tune": "ms-ssim", "effort": 4},
    {"quality": 100, "tune": "psnr", "effort": 1},
    {"quality": 60, "fast_decode": True, "effort": 5},
]
LONG_RANKINGS = {"ecgmvq": {"state_size": 16}, "gmvq": {"state_size": 16}}  # the interpreter ranks slowly


def differences(images: list[torch.Tensor], method: str, **options: Any) -> int:
    streams = smvq_torch.encode(images, method, backend="numba", **options)
    pixels = smvq_torch.decode(streams, backend="numba")
    wrong = sum(map(bytes.__ne__, smvq_torch.encode(images, method, backend="triton", **options), streams))
    return wrong + len(images) - sum(map(torch.equal, smvq_torch.decode(streams, backend="triton"), pixels))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--methods", nargs="+", choices=[*PUBLISHED, "learned"], default=[*PUBLISHED, "learned"])
    options, targets = parser.parse_args(), harness.Targets()
    os.environ["TRITON_INTERPRET"] = "1"
    from smvq_torch.published.kernels.triton import tiling

    tiling.INTERPRETER_TILING = tiling.INTERPRETER_TILING._replace(table_bytes=3 << 20)
    first, second, *_ = harness.load_folder(options.kodak, "RGB")
    for method in (name for name in options.methods if name in PUBLISHED):
        images = [first[1:2, 100:367, 300:345], second[:, 200:221, 300:337], first[:, :1, :30]]
        images += [first] if method in ("vq", "smvq") else []
        wrong = differences(images, method, **LONG_RANKINGS.get(method, {}))
        targets.check(f"{method}: streams and pictures that differ", wrong, "<=", 0)
    for settings in LEARNED if "learned" in options.methods else ():
        images = [first[1:2, 100:119, 300:335], second[:, 200:221, 300:323], first[:, :1, :9]]
        targets.check(f"learned, {settings}: the same", differences(images, "learned", **settings), "<=", 0)
    targets.finish()


if __name__ == "__main__":
    main()
