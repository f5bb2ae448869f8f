"""Fuzz the streams of `SideMatchVQ`, with their checksums repaired. Any error but SmvqError is a finding.

python fuzz/tensors.py WORK/tensors -max_total_time=1200
"""

import harness  # isort: skip

import contextlib
import zlib

import torch

import smvq_torch
from smvq_torch.nn import SideMatchVQ

SETTINGS = [(12, 4, "side-match"), (5, 1, "gradient"), (300, 33, "smooth-weighted"), (7, None, "side-match")]
torch.manual_seed(0)
MODULES = [SideMatchVQ(2, 4, size, state_size, distortion=name).eval() for size, state_size, name in SETTINGS]
MOST_PIXELS = 20_000


def decompress(body: bytes) -> None:
    stream = body + zlib.crc32(body).to_bytes(4, "little")
    for module in MODULES:
        with contextlib.suppress(smvq_torch.SmvqError):
            assert module.decompress([stream]).shape[:2] == (1, 2)


if __name__ == "__main__":
    torch.set_num_threads(1)
    smvq_torch._runtime.limits.MAX_PIXELS = MOST_PIXELS
    inputs = [torch.randn(1, 2, height, width) for height, width in ((4, 4), (12, 20), (40, 8))]
    harness.fuzz(decompress, [module.compress(x)[0][:-4] for module in MODULES for x in inputs])
