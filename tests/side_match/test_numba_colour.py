"""numba's colour conversion against the plain one, on enough colours to meet the rare roundings."""

import pytest
import torch

from smvq_torch.side_match import colour
from smvq_torch.side_match.numba.backend import NumbaBackend

from helpers import noise, python, same


@pytest.fixture(params=["any", "saturated"])
def image(request):
    pixels = noise(3, 601, 1001, seed=0)
    return pixels if request.param == "any" else pixels // 128 * 255


def test_to_ycbcr(image):
    planes = NumbaBackend().to_ycbcr(image)
    assert same([torch.from_numpy(plane) for plane in planes], colour.to_ycbcr(image))


def test_to_rgb(image):
    planes = [image[0], image[1, ::2, ::2], image[2, ::2, ::2]]
    assert same(NumbaBackend().to_rgb([planes]), [colour.to_rgb(*planes)])


@pytest.mark.slow
def test_the_portable_forms(tmp_path):
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    result = python("-m", "pytest", "-n0", "-p", "no:cacheprovider", __file__, SMVQ_CACHE_DIR=str(tmp_path), **target)
    assert result.returncode == 0, result.stdout
