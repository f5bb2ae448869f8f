"""The products and the quads of the block coder's kernels, in NVIDIA's instructions and in those for other GPUs."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from executing import executing

pytestmark = pytest.mark.slow
triton = pytest.importorskip("triton")
tl = triton.language

from smvq_torch.learned.blocks.kernels.triton import products, threads  # noqa: E402

RUNS, ROWS = 4, 256


@triton.jit
def _products(matrix, vector, sums, copy, PARTS: tl.constexpr, FORM: tl.constexpr):
    thread = threads.threads()
    row = threads.stacked((thread, threads.WIDTH + thread))
    tl.store(sums + row, products.long_product(products.rows_at(matrix, row, 4 * PARTS), vector, 4, 2, PARTS))
    threads.store_quads(copy + 8 * thread, threads.quads_at(matrix + 8 * thread, 2), thread % 3 == 0, 4)


@pytest.fixture(scope="module", params=[True, False], ids=["nvidia", "other"])
def is_nvidia(request):
    return request.param


@pytest.fixture(scope="module", params=[(np.int8, 128), (np.int16, 1 << 14)], ids=["int8", "int16"])
def launch(request, is_nvidia):
    """The inputs and the results of one launch of `_products`."""
    kind, limit = request.param
    random = np.random.default_rng(0)
    matrix = random.integers(-limit, limit, (ROWS, RUNS * products.RUN)).astype(kind)
    vector = random.integers(-(1 << 15), 1 << 15, RUNS * products.RUN).astype(np.int16)
    words = torch.from_numpy(products.in_runs(matrix)).flatten()
    sums = torch.zeros(ROWS, dtype=torch.int32)
    copy = torch.zeros(4 + 8 * 128, dtype=torch.int32)
    with pytest.MonkeyPatch.context() as patch, executing():
        for module in (products, threads):
            patch.setattr(module, "is_nvidia", tl.core.builtin(lambda _semantic=None: tl.constexpr(is_nvidia)))
        pairs = torch.from_numpy(vector.view(np.int32))
        compiled = _products[(1,)](words, pairs, sums, copy, matrix.itemsize, is_nvidia)
    return SimpleNamespace(matrix=matrix, vector=vector, words=words, sums=sums, copy=copy, ptx=compiled.asm["ptx"])


def test_only_nvidia_gets_its_own_instruction(launch, is_nvidia):
    assert ("dp2a" in launch.ptx) == is_nvidia


def test_the_products_match_numpy(launch):
    assert np.array_equal(launch.sums, launch.matrix.astype(np.int32) @ launch.vector.astype(np.int32))


def test_quads_are_copied_only_under_their_mask(launch):
    is_copied = torch.arange(128) % 3 == 0
    assert torch.equal(launch.copy[4:].view(128, 8), launch.words[: 8 * 128].view(128, 8) * is_copied[:, None])
