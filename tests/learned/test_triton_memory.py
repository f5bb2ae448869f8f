"""The block coder's loads and stores, as inline PTX and in the form for other GPUs."""

import numpy as np
import pytest
import torch

from executing import Fault, executing

pytestmark = pytest.mark.slow
triton = pytest.importorskip("triton")
tl = triton.language

from smvq_torch.learned.kernels.triton import memory  # noqa: E402
from smvq_torch.learned.kernels.triton.memory import load, store  # noqa: E402

OTHER = -100_000  # a load cuts it to a narrow type
DTYPES = [np.uint8, np.int16, np.uint16, np.int32, np.int64]
SIZES = [16, 256]  # several threads hold each element, or each thread holds several


@triton.jit
def _copy(source, target, OTHER: tl.constexpr, SIZE: tl.constexpr, FORM: tl.constexpr):
    """Fill the target's four rows: with no mask, through a masked load, through a masked store, and from a scalar."""
    place = tl.arange(0, SIZE)
    is_chosen = place % 3 == 0
    values = load(source + place)
    store(target + place, values)
    store(target + SIZE + place, load(source + place, is_chosen, OTHER))
    store(target + 2 * SIZE + place, values, is_chosen)
    store(target + 3 * SIZE + place, load(source, is_chosen))


@pytest.fixture(params=[True, False], ids=["nvidia", "other"])
def is_nvidia(request, monkeypatch):
    monkeypatch.setattr(memory, "is_nvidia", lambda _semantic: request.param)
    return request.param


def any_integers(dtype, size):
    limits = np.iinfo(dtype)
    return np.random.default_rng(0).integers(limits.min, limits.max, size, dtype, endpoint=True)


def copied(source, dtype, is_nvidia):
    """What `_copy` leaves in a target of ones."""
    target = np.ones((4, len(source)), dtype)
    with executing():
        compiled = _copy[(1,)](torch.from_numpy(source), torch.from_numpy(target), OTHER, len(source), is_nvidia)
    assert ("tt.load" in compiled.asm["ttir"]) != is_nvidia
    return target


def expected(source):
    wide = source.astype(np.int64)
    is_chosen = np.arange(len(source)) % 3 == 0
    other = np.array(OTHER).astype(source.dtype)
    return np.stack([wide, np.where(is_chosen, wide, other), np.where(is_chosen, wide, 1), is_chosen * wide[0]])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_load_widens_by_the_sign_of_its_type(dtype, size, is_nvidia):
    source = any_integers(dtype, size)
    assert np.array_equal(copied(source, np.int64, is_nvidia), expected(source))


@pytest.mark.parametrize("dtype", DTYPES[:-1])
def test_a_store_cuts_to_its_type(dtype, is_nvidia):
    source = any_integers(np.int64, max(SIZES))
    assert np.array_equal(copied(source, dtype, is_nvidia), expected(source).astype(dtype))


def test_a_stray_access_is_traced_to_the_line_that_makes_it(is_nvidia):
    size = min(SIZES)
    source = torch.zeros(size, dtype=torch.int32)
    three_rows = torch.zeros(4 * size, dtype=torch.int32)[: 3 * size]
    with executing(), pytest.raises(Fault, match=r"outside every live tensor: st.* from \S*test_triton_memory.py"):
        _copy[(1,)](source, three_rows, OTHER, size, is_nvidia)
