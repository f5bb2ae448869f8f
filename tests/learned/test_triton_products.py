"""The products and the quads of the block coder's kernels, in NVIDIA's instructions and in those for other GPUs."""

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


@pytest.mark.parametrize("is_nvidia", [True, False])
@pytest.mark.parametrize(("kind", "limit"), [(np.int8, 128), (np.int16, 1 << 14)])
def test_they_match_numpy(monkeypatch, is_nvidia, kind, limit):
    for module in (products, threads):
        monkeypatch.setattr(module, "is_nvidia", tl.core.builtin(lambda _semantic=None: tl.constexpr(is_nvidia)))
    random = np.random.default_rng(0)
    matrix = random.integers(-limit, limit, (ROWS, RUNS * products.RUN)).astype(kind)
    vector = random.integers(-(1 << 15), 1 << 15, RUNS * products.RUN).astype(np.int16)
    words = torch.from_numpy(products.in_runs(matrix)).flatten()
    sums, copy = torch.zeros(ROWS, dtype=torch.int32), torch.zeros(4 + 8 * 128, dtype=torch.int32)
    with executing():
        pairs = torch.from_numpy(vector.view(np.int32))
        compiled = _products[(1,)](words, pairs, sums, copy, matrix.itemsize, is_nvidia)
    assert ("dp2a" in compiled.asm["ptx"]) == is_nvidia
    assert np.array_equal(sums, matrix.astype(np.int32) @ vector.astype(np.int32))
    assert torch.equal(copy[4:].view(128, 8), words[: 8 * 128].view(128, 8) * (torch.arange(128) % 3 == 0)[:, None])
