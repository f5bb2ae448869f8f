"""The executor, on small Triton kernels with known answers, and on faults that it must notice."""

import pytest
import torch

from executing import Fault, Kernel, Mode, executing
from ptxrun.parse import Unsupported

pytestmark = pytest.mark.slow

triton = pytest.importorskip("triton")
tl = triton.language
RACES = Mode(races=True, profile=True)


@pytest.fixture(autouse=True)
def executor():
    with torch.random.fork_rng(devices=[]), executing():
        torch.manual_seed(0)
        yield


def _random(dtype, *shape):
    return torch.randint(torch.iinfo(dtype).min, torch.iinfo(dtype).max, shape, dtype=dtype)


@triton.jit
def _arithmetic(x, y, out, n, BLOCK: tl.constexpr):
    i = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    a, b = tl.load(x + i, i < n), tl.load(y + i, i < n, 1)
    results = a + b, a * b, a // b, a % b, a >> (b & 7), tl.minimum(a, b), tl.abs(a), a // 7
    for k in tl.static_range(8):
        tl.store(out + k * n + i, results[k], i < n)


@triton.jit
def _reductions(x, sums, least, running, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    row, column = tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    a = tl.load(x + row[:, None] * COLUMNS + column[None, :])
    tl.store(sums + row, tl.sum(a, 1))
    tl.store(least + column, tl.min(a, 0))
    tl.store(running + row[:, None] * COLUMNS + column[None, :], tl.cumsum(a, 1))


@triton.jit
def _product(x, y, out, depth, M: tl.constexpr, N: tl.constexpr, K: tl.constexpr):
    m, n, k = tl.arange(0, M), tl.arange(0, N), tl.arange(0, K)
    total = tl.zeros((M, N), out.dtype.element_ty)
    for start in range(0, depth, K):
        a, b = tl.load(x + m[:, None] * depth + start + k[None, :]), tl.load(y + (start + k[:, None]) * N + n[None, :])
        total = tl.dot(a, b, total, out_dtype=out.dtype.element_ty)
    tl.store(out + m[:, None] * N + n[None, :], total)


@triton.jit
def _gather(x, index, out, SIZE: tl.constexpr):
    i = tl.arange(0, SIZE)
    tl.store(out + i, tl.gather(tl.load(x + i), tl.load(index + i), 0))


@pytest.mark.parametrize("dtype", [torch.int8, torch.int16, torch.int32, torch.int64])
@pytest.mark.parametrize("n", [1001, 1024])
def test_arithmetic(dtype, n):
    a, b = (_random(dtype, n) >> torch.randint(0, torch.iinfo(dtype).bits - 1, (n,), dtype=dtype) for _ in range(2))
    b[(b == 0) | (b == -1)] = 3
    out = torch.empty(8, n, dtype=dtype)
    _arithmetic[(2,)](a, b, out, n, 512)
    quotients = [torch.div(a, divisor, rounding_mode="trunc") for divisor in (b, 7)]
    expected = a + b, a * b, quotients[0], torch.fmod(a, b), a >> (b & 7), torch.minimum(a, b), a.abs(), quotients[1]
    assert torch.equal(out, torch.stack(expected))


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("shape", [(16, 64), (4, 512), (64, 8)])
def test_reductions(dtype, shape):
    x = _random(dtype, *shape)
    sums, least, running = x.new_empty(shape[0]), x.new_empty(shape[1]), torch.empty_like(x)
    _reductions[(1,)](x, sums, least, running, *shape)
    assert torch.equal(sums, x.sum(1, dtype=dtype)) and torch.equal(least, x.amin(0))
    assert torch.equal(running, x.cumsum(1, dtype=dtype))


@pytest.mark.parametrize("types", [(torch.int8, torch.int32), (torch.float16, torch.float32)])
@pytest.mark.parametrize("stages", [1, 3])
def test_product(types, stages):
    x, y, out = _random(torch.int8, 32, 160), _random(torch.int8, 160, 64), torch.empty(32, 64, dtype=types[1])
    ptx = _product[(1,)](x.to(types[0]), y.to(types[0]), out, 160, 32, 64, 32, num_stages=stages).asm["ptx"]
    assert "mma.sync" in ptx and ("cp.async" in ptx) == (stages > 1)
    assert torch.equal(out.long(), x.long() @ y.long())


@pytest.mark.parametrize("size", [32, 256])
def test_gather(size):
    x, index, out = _random(torch.int32, size), torch.randint(0, size, (size,)).int(), torch.empty(size).int()
    _gather[(1,)](x, index, out, size)
    assert torch.equal(out, x[index])


def test_faults():
    x, out = torch.arange(256).int().flip(0), torch.empty(256).int()
    with pytest.raises(Fault, match="outside every live tensor"):
        _gather[(1,)](x[:255], x.clone(), out, 256)
    compiled = _gather[(1,)](x, x, out, 256)
    ptx, shared, spans = compiled.asm["ptx"], compiled.metadata.shared, [(0, 1 << 63)]
    words = [x.data_ptr(), x.data_ptr(), out.data_ptr(), 0, 0]
    with pytest.raises(Fault, match="race"):
        Kernel(ptx.replace("bar.sync", "// "), 4, shared).launch((1, 1, 1), words, spans, RACES)
    with pytest.raises(Fault, match="misaligned"):
        Kernel(ptx, 4, shared).launch((1, 1, 1), [words[0] + 2, *words[1:]], spans, RACES)
    with pytest.raises(Fault, match="outside shared"):
        Kernel(ptx, 4, shared - 4).launch((1, 1, 1), words, spans, RACES)
    with pytest.raises(Unsupported):
        Kernel(ptx.replace("shl.b32", "shl.odd.b32"), 4, shared)


@triton.jit
def _rotate(values, turns, SIZE: tl.constexpr):
    """Each turn moves every value one place on, through global memory."""
    i = tl.arange(0, SIZE)
    for _ in range(turns):
        moved = tl.load(values + (i + SIZE - 1) % SIZE)
        tl.debug_barrier()
        tl.store(values + i, moved)
        tl.debug_barrier()


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("deleted", [0, 1])
def test_a_deleted_barrier_is_a_race_in_global_memory(reverse, deleted):
    values, mode = torch.arange(128).int(), RACES._replace(reverse=reverse)
    ptx = _rotate[(1,)](values, 3, 128, num_stages=1).asm["ptx"]
    assert torch.equal(values, torch.arange(128).int().roll(3))
    parts = ptx.split("bar.sync")
    starts = ["// " if number % 2 == deleted else "bar.sync" for number in range(len(parts) - 1)]
    broken = Kernel(parts[0] + "".join(map(str.__add__, starts, parts[1:])), 4, 0)
    with pytest.raises(Fault, match="race in global memory between a program's threads"):
        broken.launch((1, 1, 1), [values.data_ptr(), 3, 0, 0], [(0, 1 << 63)], mode)


@triton.jit
def _copy(values, source, target):
    tl.store(values + target * tl.program_id(0) + 8, tl.load(values + source + tl.program_id(0)))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("source", "target"), [(7, 2), (12, 4), (0, 0)])
def test_programs_that_meet_are_a_race(reverse, source, target):
    with executing(reverse):
        _copy[(2,)](torch.arange(12), 0, 2)
        with pytest.raises(Fault, match="race in global memory between programs"):
            _copy[(2,)](torch.arange(16), source, target)
