"""The same bytes and pixels, whatever computes them."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import smvq_torch
from smvq_torch._selftest.answers import check

from helpers import ALL, BACKENDS, low_precision, mixed_batch, needs_unix, noise, photo, python, same, small, threads


@pytest.mark.parametrize("method", ALL)
def test_backends_batches_threads_and_autocast(method):
    images = mixed_batch()
    streams = smvq_torch.encode(images, method, **small(method))
    pixels = smvq_torch.decode(streams)
    assert [image.shape for image in pixels] == [image.shape for image in images]
    for backend in BACKENDS:
        codec = smvq_torch.create_codec(method, backend=backend, **small(method))
        for setting in (threads(1), threads(3), low_precision()):
            with setting:
                assert codec.encode(images) == streams
                assert same(codec.decode(streams), pixels)
        assert [codec.encode(image)[0] for image in images] == streams
        assert same([codec.decode(stream)[0] for stream in streams], pixels)


@pytest.mark.parametrize("method", ["learned", "vq", "ssmwvq2"])
def test_one_picture_shared_between_threads(method):
    image, results = photo("camera", 512, 512, 0, 0), []
    for count in (1, 4):
        with threads(count):
            streams = smvq_torch.encode(image, method, **small(method))
            results.append((streams, smvq_torch.decode(streams)[0].numpy().tobytes()))
    assert results[0] == results[1]


@pytest.mark.parametrize("method", ["smvq", "nn-smvq", "dct-fsvq", "ie-smvq"])
def test_torch_with_its_table_of_states_and_without(method):
    smvq_torch.clear_cache()
    direct = smvq_torch.encode(photo("camera"), method, backend="torch")
    large = [photo("camera", 512, 512, 0, 0)] * 3  # enough blocks to pay for the table
    with low_precision():
        assert smvq_torch.encode(large, method, backend="torch") == smvq_torch.encode(large, method)
    assert smvq_torch.encode(photo("camera"), method, backend="torch") == direct


@pytest.mark.parametrize("backend", ["numba", pytest.param("torch", marks=pytest.mark.slow)])
def test_known_answers(backend):
    results = dict(check("cpu", backend))
    without_backends = {"entropy.exact", "entropy.Encoder"} if backend == "torch" else set()
    assert {name.split()[0] for name in results} == {*ALL, "lossless", "custom", "SideMatchPrior", *without_backends}
    assert not any(results.values())


@pytest.mark.slow
def test_known_answers_without_vector_instructions():
    plain = {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41", "MKL_ENABLE_INSTRUCTIONS": "SSE4_2"}
    result = python("-m", "smvq_torch", "selftest", **plain)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "passed" in result.stdout


@given(height=st.integers(1, 9), width=st.integers(1, 70), saturated=st.booleans())
def test_colour_conversion(height, width, saturated):
    image = noise(3, height, width, seed=width)
    image = image // 128 * 255 if saturated else image
    fast, plain = (smvq_torch.create_codec("vq", backend=name).kernels() for name in BACKENDS)
    assert same([torch.as_tensor(plane) for plane in fast.to_ycbcr(image)], plain.to_ycbcr(image))
    planes = [image[0], image[1, ::2, ::2], image[2, ::2, ::2]]
    assert same(fast.to_rgb([planes]), plain.to_rgb([planes]))


@pytest.mark.slow
def test_several_threads_at_once_from_a_cold_cache():
    jobs = [(method, backend) for method in ("smvq", "learned", "ie-smvq", "dct-fsvq") for backend in BACKENDS] * 2

    def trip(job):
        streams = smvq_torch.encode(mixed_batch(), job[0], backend=job[1])
        return streams, [image.numpy().tobytes() for image in smvq_torch.decode(streams, backend=job[1])]

    expected = list(map(trip, jobs))
    smvq_torch.clear_cache()
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(trip, jobs)) == expected


@needs_unix
def test_a_forked_child_has_threads_of_its_own():
    images = [photo("camera")] * 4
    with threads(2):
        expected = smvq_torch.encode(images, "smvq")
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe()
        child = context.Process(target=lambda: sender.send(smvq_torch.encode(images, "smvq")), daemon=True)
        child.start()
    assert receiver.poll(120)
    assert receiver.recv() == expected
