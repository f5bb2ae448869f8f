"""Pictures and small tools that the tests share."""

import contextlib
import functools
import os
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from torch._subclasses.fake_tensor import FakeTensorMode

from smvq_torch.bitstream import container
from smvq_torch.registry import LOSSY

ROOT = Path(__file__).parent.parent
ALL = LOSSY
PUBLISHED = [name for name in ALL if name not in ("learned", "prior-vq")]
BACKENDS = ["numba", "torch"]
# Settings under which a process on x86 computes as another processor would.
OTHER_MACHINES = {
    "avx2": {"ATEN_CPU_CAPABILITY": "avx2", "ONEDNN_MAX_CPU_ISA": "AVX2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"},
    "sse": {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41", "MKL_ENABLE_INSTRUCTIONS": "SSE4_2"},
}
needs_unix = pytest.mark.skipif(os.name == "nt", reason="it needs Unix's fork, devices, names, modes or links")
HAS_GPU = torch.cuda.device_count() > 0  # unlike `is_available`, this lets a forked child use CUDA
# A fallback from Triton warns, and so fails.
ON_GPU = [
    pytest.mark.slow,
    pytest.mark.skipif(not HAS_GPU, reason="it needs a CUDA GPU"),
    pytest.mark.filterwarnings("error::smvq_torch.SmvqWarning"),
]
START_METHODS = [pytest.param("fork", marks=needs_unix), pytest.param("spawn", marks=pytest.mark.slow)]


@functools.cache
def _photograph(name):
    return torch.from_numpy(np.atleast_3d(getattr(skimage.data, name)())).permute(2, 0, 1)


def photo(name="astronaut", height=64, width=64, top=100, left=180):
    """uint8 (C, H, W). camera is grey; astronaut, coffee and chelsea are in colour."""
    return _photograph(name)[:, top : top + height, left : left + width].contiguous()


def noise(*shape, seed=0):
    return torch.randint(256, shape, dtype=torch.uint8, generator=torch.Generator().manual_seed(seed))


def mixed_batch():
    return [
        photo("astronaut", 37, 50),
        photo("camera", 43, 22),
        noise(3, 1, 1),
        noise(1, 3, 30),
        photo("coffee", 26, 5),
    ]


def pil(image):
    return Image.fromarray(image.permute(1, 2, 0).squeeze(2).numpy())


def tensor(image):
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


def native(text):
    """A message with this system's separator in its paths."""
    return text.replace("/", os.sep)


def same(a, b):
    return len(a) == len(b) and all(map(torch.equal, a, b))


def small(method):
    """Options that keep a method's tables quick to build."""
    return {} if method == "learned" else {"codebook_size": 256}


def with_checksum(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


def altered(stream, **fields):
    return container.pack(container.unpack(stream)._replace(**fields))


class Steps:
    """A user's own codec. It rounds to a step, and deflates."""

    def __init__(self, step):
        self.step, self.encoded = step, 0

    def encode(self, images):
        self.encoded += sum(image.shape[1] > 16 for image in images)
        return [
            bytes(image.shape) + zlib.compress(image.div_(self.step, rounding_mode="floor").numpy().tobytes())
            for image in images
        ]

    def decode(self, streams):
        levels = [torch.tensor(np.frombuffer(zlib.decompress(s[3:]), np.uint8)).view(*s[:3]) for s in streams]
        return [(image.int() * self.step + self.step // 2).clamp(0, 255).byte() for image in levels]


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def low_precision(device="cpu"):
    """Autocast to the device's usual 16 bits, and let float32 products round."""
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device), torch.inference_mode():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


def python(*arguments, cwd=None, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, cwd=cwd, timeout=280)


def fake_cuda(**settings):
    """A mode whose tensors may claim to be on a GPU. The test is skipped if this torch wants CUDA for that."""
    try:
        with FakeTensorMode(allow_non_fake_inputs=True), torch.device("cuda", 0):
            torch.tensor([1])[None].contiguous()
    except RuntimeError as error:
        if "driver" not in str(error) and "not linked with support for cuda" not in str(error):
            raise
        pytest.skip("this torch cannot fake CUDA tensors without CUDA's libraries and a driver")
    return FakeTensorMode(**settings)


@contextlib.contextmanager
def capped():
    """Fail if Python and NumPy hold 64 MB at once within it."""
    tracemalloc.start()
    try:
        with threads(1):
            yield
        assert tracemalloc.get_traced_memory()[1] < 64 << 20
    finally:
        tracemalloc.stop()
