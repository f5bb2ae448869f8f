"""numba's doubling of planes and its colour transform against torch's, up to the limits of a sample."""

import numpy as np
import pytest
import torch

from smvq_torch.learned.kernels.numba import samples as fast
from smvq_torch.learned.kernels.torch import samples as plain
from smvq_torch.learned.scales import SAMPLE_LIMIT


@pytest.fixture(params=["any", "extreme"])
def planes(request):
    samples = np.random.default_rng(0).integers(-SAMPLE_LIMIT, SAMPLE_LIMIT + 1, (3, 256, 264), np.int16)
    return samples if request.param == "any" else np.sign(samples) * np.int16(SAMPLE_LIMIT)


def test_doubling(planes):
    assert np.array_equal(fast.enlarged(planes[0], 1), plain.doubled(torch.from_numpy(planes[0])))


def test_pixels(planes):
    pixels = np.empty(planes.shape, np.uint8)
    fast.to_pixels(tuple(planes), (0, 0), pixels)
    assert np.array_equal(pixels, plain.to_pixels(torch.from_numpy(planes).int()))
