"""The published methods' compiled kernels, beside numba."""

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import smvq_torch
from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.bitstream import container
from smvq_torch.methods.common.codec import LEAST_DEVICE_CODES
from smvq_torch.models.store import Model, load_model
from smvq_torch.training import lbg

from executing import agree, executing, launched, outcome
from helpers import PUBLISHED, altered, noise, photo, python, threads
from ptxrun.cases import harsh_pictures

pytestmark = pytest.mark.slow

tiling = pytest.importorskip("smvq_torch.side_match.triton.tiling")

RAGGED = [photo("camera", 267, 13, top=0), photo("astronaut", 9, 277), noise(1, 1, 9), noise(3, 1, 1)]
MANY = [photo(("camera", "coffee")[k % 2], 21 + k % 4, 29, top=9 * k) for k in range(2 * LEAST_DEVICE_CODES)]
MANY += [noise(3, 1, 1), noise(3, 4, 22), noise(1, 20, 24) // 128 * 255]


@pytest.fixture(scope="module")
def tied(own_model):
    """A model of 22 codewords, of which several are the same."""
    tensors = {name: tensor.copy() for name, tensor in load_model(own_model).tensors.items()}
    for name, tensor in tensors.items():
        if "codebook" in name:
            tensor[[3, 8, 19, 21]] = tensor[[2, 2, 1, 20]]
    return Model(tensors)


@pytest.mark.parametrize("method", PUBLISHED)
def test_each_method_equals_numba_without_a_race(method, tied):
    options = {"model": tied} | ({} if method == "vq" else {"state_size": 6})
    options |= {"nn-smvq": {"window": 9}, "ssmwvq2": {"escape": 60}, "gmvq": {"escape": 60}}.get(method, {})
    options |= {"high_detail_blocks": 2} if method == "ssmwvq3" else {}
    few = launched(agree(RAGGED + harsh_pictures(), method, **options))
    assert ("_walk" in few, "_write" in few, "_read_run" in few) == (method != "vq", False, False)
    many = launched(agree(MANY, method, reverse=True, **options))
    assert ("_write" in many, "_read_run" in many) == (method != "ie-smvq",) * 2


@pytest.mark.parametrize(
    ("method", "options"), [("ssmvq", {"escape": 60}), ("nn-smvq", {"window": 9}), ("dct-fsvq", {"ths": 900})]
)
def test_states_that_are_ranked_without_a_table(method, options, tied, monkeypatch):
    monkeypatch.setattr(tiling, "GPU_TILING", tiling.GPU_TILING._replace(table_bytes=0))
    assert "_tabulate" not in launched(agree(RAGGED, method, model=tied, state_size=3, **options))


def test_a_distortion_of_ones_own(tied):
    def costs(above, candidates):
        return (above[:, None, 0, -1] - candidates[:, 0, 0]).abs().sum(2) ** 3 / 7

    model = smvq_torch.make_model(tied.tensors["luma.codebook"], costs)
    assert "_walk" in launched(agree(RAGGED, "custom", model=model, state_size=6))


def test_merged_blocks(tied):
    options = {"low_detail": 1.0, "high_detail_blocks": 0, "state_size": 2, "first_stage_size": 2}
    driver = agree([photo("camera", 20, 40)], "ssmwvq3", model=tied, **options)
    assert launched(driver).count("_surrounded") == 6  # three sizes, each way


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(1, 300), st.integers(1, 40), st.sampled_from(["raster", "diagonal"]))
def test_any_size_and_strides(tied, height, width, layout):
    image = noise(2 * width, height, 1, seed=height)[::2].permute(2, 1, 0)
    agree([image, image.mT], "smvq", model=tied, layout=layout, state_size=3)


@pytest.mark.parametrize("options", [{}, {"state_size": 1, "escape": 0}, {"entropy": "huffman"}])
def test_a_bundled_codebook(options):
    on_device = "_write" in launched(agree(MANY, "smvq", **options))
    assert on_device == ("entropy" not in options)


def test_each_kernel_is_compiled_once_whatever_the_sizes(tied):
    forms = set()
    for side in (1, 4, 13, 16, 17, 64):
        for images in ([noise(3, side, 16)], [noise(3, side + 1, side)[:, 1:]] * LEAST_DEVICE_CODES):
            forms |= {(own.name, own.hash) for own in agree(images, "smvq", model=tied, escape=30).records}
    names = [name for name, _ in forms]
    assert {name: names.count(name) for name in names if names.count(name) > 1} == {
        "_split": 2,  # luma and chroma
        "_walk": 2,  # to encode and to decode
    }


def _damaged_codes(code):
    random = np.random.default_rng(0)
    yield from (code[:-2], code[:-1], code[:3], code + b"ab", code[:5], bytes(len(code)), b"\xff" * len(code))
    for place in random.integers(len(code), size=8).tolist():
        yield code[:place] + bytes([code[place] ^ 0x55]) + code[place + 1 :]


@pytest.mark.parametrize("method", ["nn-smvq", "ssmwvq3"])
def test_a_damaged_stream_among_many_is_refused_as_on_the_cpu(method, tied):
    options = {"model": tied, "state_size": 6} | ({"window": 9} if method == "nn-smvq" else {})
    [stream] = smvq_torch.encode(photo("camera", 20, 24), method, **options)
    codec, errors = smvq_torch.create_codec(method, backend="triton", **options), set()
    for code in _damaged_codes(container.unpack(stream).codes[0]):
        streams = [*[stream] * LEAST_DEVICE_CODES, altered(stream, codes=(code,)), stream]
        expected = outcome(streams, "numba", model=tied)
        with executing():
            assert outcome(streams, "triton", model=tied) == expected
            if isinstance(expected, str):  # that came from a second try, of one stream on the host
                with pytest.raises(smvq_torch.StreamError) as on_device:
                    codec.decode_own([container.unpack(own) for own in streams])
                assert expected == f"stream {LEAST_DEVICE_CODES}: {on_device.value}"
                errors.add(expected)
    assert len(errors) == 3


def test_the_parts_of_a_batch_keep_their_order(tied):
    images = [noise(1, 3, 2 + k % 3, seed=k) for k in range(8)]
    with executing(), threads(2):
        found = smvq_torch.encode(images, "vq", backend="triton", model=tied)
    assert found == smvq_torch.encode(images, "vq", model=tied)


@pytest.mark.parametrize("count", [1, LEAST_DEVICE_CODES, 5 * LEAST_DEVICE_CODES])
def test_launches_and_waits_do_not_grow_with_the_batch(tied, count):
    codec, many = smvq_torch.create_codec("smvq", backend="triton", model=tied, state_size=4), count > 1
    with executing():
        codec.encode(noise(1, 4, 4))
    with executing() as driver:
        streams = codec.encode([photo("camera", 40, 40)] * count)
    assert launched(driver) == ["_split", "_nearest", "_walk", *["_list_run", "_list_run", "_write"] * many]
    assert driver.downloads == 1
    with executing() as driver:
        codec.decode(streams)
    assert (launched(driver), driver.downloads) == ([*["_read_run"] * 2 * many, "_walk", "_paint"], many)


@pytest.fixture
def memory():
    """Just over two gigabytes. Memory that is never touched costs nothing."""
    return torch.empty((1 << 31) + 4096, dtype=torch.uint8)


def test_a_picture_that_reaches_past_two_gigabytes(tied, memory):
    image = memory.as_strided((1, 5, 8), (0, 1 << 29, 1)).copy_(noise(1, 5, 8))
    agree([image], "vq", model=tied)


def test_blocks_that_lie_past_two_gigabytes(tied, memory):
    from smvq_torch.side_match.triton import single_wave

    blocks, far = memory.view(-1, 16), range(1 << 27, (1 << 27) + 5)
    blocks[far.start : far.stop] = noise(5, 16)
    codec, found = smvq_torch.create_codec("vq", model=tied), torch.empty(len(blocks), dtype=torch.int16)
    state_function = codec.super_codebook("luma").exhaustive()
    with executing():
        single_wave.search_exhaustively(DeviceQueue.current(CPU), tiling.GPU_TILING, state_function, blocks, far, found)
    assert found[far.start : far.stop].tolist() == codec.kernels().search_all(state_function, noise(5, 16)).tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lbgs_fused_assignment(dtype):
    vectors = noise(200, 3).to(dtype)
    with executing() as driver:
        fused = lbg(vectors, 3, iterations=2, backend="triton")
    assert set(launched(driver)) == {"_assign"}
    assert torch.allclose(fused, lbg(vectors, 3, iterations=2))


def test_the_interpreter_still_runs_the_kernels():
    program = """
import torch, smvq_torch
images = torch.arange(16 * 8 * 4).view(16, 1, 4, 8).byte()
streams = smvq_torch.encode(images, "smvq", state_size=2, backend="triton")
pixels = smvq_torch.decode(streams, backend="triton")
print(streams == smvq_torch.encode(images, "smvq", state_size=2))
print(all(map(torch.equal, pixels, smvq_torch.decode(streams))))
"""
    result = python("-c", program, TRITON_INTERPRET="1")
    assert result.stdout.split() == ["True", "True"], result.stderr
