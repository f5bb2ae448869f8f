"""The triton backend beside numba on larger pictures than the tests take, with a GPU's tiles, under the interpreter."""

import argparse
import os
from pathlib import Path

import torch

import smvq_torch
from smvq_torch.registry import METHODS

import harness

PUBLISHED = [name for name in METHODS if name != "learned"]
LONG_RANKINGS = {"ecgmvq": {"state_size": 16}, "gmvq": {"state_size": 16}}  # the interpreter ranks slowly


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--methods", nargs="+", choices=PUBLISHED, default=PUBLISHED)
    options, targets = parser.parse_args(), harness.Targets()
    os.environ["TRITON_INTERPRET"] = "1"
    from smvq_torch.published.kernels.triton import tiling

    tiling.INTERPRETER_TILING = tiling.INTERPRETER_TILING._replace(table_bytes=3 << 20)
    first, second, *_ = harness.load_folder(options.kodak, "RGB")
    for method in options.methods:
        images = [first[1:2, 100:367, 300:345], second[:, 200:221, 300:337], first[:, :1, :30]]
        images += [first] if method in ("vq", "smvq") else []
        settings = LONG_RANKINGS.get(method, {})
        streams = smvq_torch.encode(images, method, backend="numba", **settings)
        pixels = smvq_torch.decode(streams, backend="numba")
        wrong = sum(map(bytes.__ne__, smvq_torch.encode(images, method, backend="triton", **settings), streams))
        wrong += len(images) - sum(map(torch.equal, smvq_torch.decode(streams, backend="triton"), pixels))
        targets.check(f"{method}: streams and pictures that differ", wrong, "<=", 0)
    targets.finish()


if __name__ == "__main__":
    main()
