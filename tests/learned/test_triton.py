"""The compiled kernels of `learned`, beside numba."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import smvq_torch
from smvq_torch.bitstream import container
from smvq_torch.learned import encoder
from smvq_torch.learned.planning import choices
from smvq_torch.learned.training.blocks.float_model import FloatThird
from smvq_torch.training import BlockArchitecture

from executing import agree, executing, launched, outcome
from helpers import altered, noise, photo, python, same
from ptxrun.cases import harsh_pictures

pytestmark = pytest.mark.slow

LIGHT = {"fast_decode": True, "effort": 1}


@pytest.fixture(scope="module")
def mixed_batch():
    """The launches and the count of waits for two pictures of different sizes and planes."""
    driver = agree([photo("astronaut", 9, 17), photo("camera", 7, 40, top=200)], quality=60, fast_decode=True)
    return launched(driver), driver.downloads


def test_a_mixed_batch_shares_its_launches(mixed_batch):
    launches, _ = mixed_batch
    waves = 3  # the three planes of the first picture follow each other
    assert launches.count("search_wave") == waves
    assert launches.count("read_wave") == waves


def test_a_mixed_batch_waits_a_few_times(mixed_batch):
    _, waits = mixed_batch
    assert waits == 4  # the test for screen content, the pre-analysis, the codes, and the decoder's cursors


def test_the_block_coder_leaves_no_access_of_a_tile_to_the_coalescing_pass():
    """Each would add about half a second to the first use."""
    from triton.runtime.cache import get_cache_manager

    records = agree([photo("camera", 8, 8, top=200)], tune="psnr", **LIGHT).records
    hashes = {record.name: record.hash for record in records}
    for name in ("search_wave", "read_wave"):
        code = Path(get_cache_manager(hashes[name]).get_file(f"{name}.ttir")).read_text()
        accesses = re.findall(r"tt\.(?:load|store) .*", code)
        assert accesses  # those of scalars
        assert [access for access in accesses if "tensor<" in access] == []


def test_ragged_and_harsh_pictures_in_reverse_with_each_kernel_compiled_once(monkeypatch):
    monkeypatch.setattr("smvq_torch.learned.blocks.kernels.triton.coder.MOST_SCRATCH_BYTES", 400_000)  # three rows
    options = LIGHT | {"tune": "psnr"}
    ragged = [photo("coffee", 5, 10), photo("camera", 35, 8), noise(1, 1, 1)]
    forms = {record.hash for record in agree(ragged, reverse=True, quality=10, **options).records}
    harsh = [harsh_pictures()[number][:, 1:9, 1:10] for number in (1, 3)]
    assert {record.name for record in agree(harsh, quality=100, **options).records if record.hash not in forms} == set()


def test_every_tool_of_a_plan_and_the_convolutional_filter_in_strips(monkeypatch):
    image = photo("astronaut", 35, 35).clone()
    image[:, :16, :16] = 200
    fields = {"downscales": (1, 2), "weighting_strengths": (3, 7), "aq_map": np.array([[9, 14], [12, 3]], np.uint8)}
    monkeypatch.setattr(choices, "_LEAST_FLAT_CELLS", 1)
    monkeypatch.setattr(encoder, "plan_for", lambda *given: choices.plan_for(*given)._replace(**fields))
    monkeypatch.setattr("smvq_torch.learned.filters.kernels.triton.strips.MOST_QUADS", 320)
    assert launched(agree([image], effort=1, tune="psnr")).count("_convolve") > 8


@pytest.mark.parametrize(("modes", "coefficients", "hidden"), [(16, 16, 32), (256, 128, 128)])
def test_the_smallest_and_the_largest_codebooks(modes, coefficients, hidden):
    """The model is untrained, so every mode is likely and tried."""
    sizes = (modes, 8, min(coefficients, 64), hidden), *[(modes, 16, coefficients, hidden)] * 2
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = FloatThird(BlockArchitecture(sizes, sizes, filter_width=16, filter_depth=1)).export()
    agree([photo("astronaut", 8, 8)], model=model, tune="psnr", quality=90, fast_decode=True)


def test_older_generations_run_on_the_cpu_whatever_the_backend():
    for model in ("learned-1", "learned-2"):
        assert launched(agree([photo("camera", 9, 17)], model=model)) == []


@pytest.fixture
def unlike_images():
    return [photo("coffee", 35, 18).mT, photo("camera", 70, 9).expand(3, -1, -1) // 64, noise(1, 1, 1)]


def kernels_of(backend):
    return smvq_torch.create_codec(backend=backend).kernels()


def test_the_preanalysis_is_as_on_numba(unlike_images):
    with executing():
        found = kernels_of("triton").preanalysis(unlike_images)
        expected = kernels_of("numba").preanalysis(unlike_images)
        np.testing.assert_equal([*map(tuple, found)], [*map(tuple, expected)])


def test_the_test_for_screen_content_is_as_on_numba(unlike_images):
    with executing():
        assert kernels_of("triton").count_repeats(unlike_images) == kernels_of("numba").count_repeats(unlike_images)


def test_lanes_are_read_side_by_side(monkeypatch):
    monkeypatch.setattr("smvq_torch.learned.blocks.efforts.LANE_BYTES", 10)
    [stream] = smvq_torch.encode(photo("camera", 70, 9), tune="psnr", **LIGHT)
    assert len(container.unpack(stream).codes) == 1 + 3
    with executing(reverse=True):
        assert same(smvq_torch.decode(stream, backend="triton"), smvq_torch.decode(stream, backend="numba"))


def test_nonsense_gives_the_same_picture_or_error_as_on_numba():
    [stream] = smvq_torch.encode(photo("camera", 8, 16), quality=95, tune="psnr", **LIGHT)
    header, code = container.unpack(stream).codes
    others = [
        (header, code[:7]),
        (header, code + b"ab"),
        (header, b"\xff" * 41),
        (bytes([header[0], 7, *header[2:]]), code),  # another frequency weighting
        (header[:3] + bytes([header[3] ^ 1]) + header[4:], code),  # another step
    ]
    streams = [altered(stream, codes=codes) for codes in others]
    with executing():
        found = [outcome(own, "triton") for own in streams]
    assert found == [outcome(own, "numba") for own in streams]
    assert "ends before its last symbol" in found[0]
    assert "does not end with its last symbol" in found[1]


def test_the_interpreter_runs_the_kernels_too():
    program = """
import skimage.data, torch, smvq_torch
image = torch.from_numpy(skimage.data.astronaut()[100:107, 200:213]).permute(2, 0, 1)
streams = smvq_torch.encode([image], effort=1, backend="triton")
print(streams == smvq_torch.encode([image], effort=1))
print(torch.equal(*smvq_torch.decode(streams, backend="triton"), *smvq_torch.decode(streams)))
"""
    result = python("-c", program, TRITON_INTERPRET="1")
    assert result.stdout.split() == ["True", "True"], result.stderr
