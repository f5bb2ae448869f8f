"""`learned` on the triton backend, under the interpreter. benchmarks/interpreted.py has the long runs."""

import json

import numpy as np
import pytest

import smvq_torch
from smvq_torch.bitstream import container
from smvq_torch.learned import analysis, encoder
from smvq_torch.training import Architecture, train_learned

from helpers import ROOT, altered, noise, photo, python, same
from interpreting import watched

tiling = pytest.importorskip("smvq_torch.learned.kernels.triton.tiling")

LIGHT = {"fast_decode": True, "effort": 2}


def agree(images, **options):
    model, streams = options.get("model"), smvq_torch.encode(images, **options)
    with watched(fresh=True) as watch:
        assert smvq_torch.encode(images, backend="triton", **options) == streams
        assert same(smvq_torch.decode(streams, backend="triton", model=model), smvq_torch.decode(streams, model=model))
    return watch


def test_a_mixed_batch_shares_its_launches_and_waits_a_few_times():
    watch = agree([photo("camera", 9, 17), photo("camera", 7, 10, top=200)], quality=85, **LIGHT)
    waves = 5
    assert [watch.launches.count(name) for name in ("expect", "estimate", "search", "read_wave")] == [
        2 * waves,
        *[waves] * 3,
    ]
    assert watch.downloads == 6  # the survey's three, two for the intervals, and the decoder's cursors


def test_every_tool_of_a_plan(monkeypatch):
    image = photo("astronaut", 17, 35).clone()
    image[:, :16, :16] = 200
    fields = {"shrinks": (1, 2), "emphases": (3, 7), "lanes": 3, "step_map": np.array([[9, 14]], np.uint8)}
    monkeypatch.setattr(analysis, "_LEAST_PLAIN_CELLS", 1)
    monkeypatch.setattr(encoder, "plan_for", lambda *given: analysis.plan_for(*given)._replace(**fields))
    agree([image], **LIGHT)


def test_a_first_generation_model_with_a_gpus_tiles(monkeypatch):
    sizes = Architecture(80, 2, 16, 16, 1, 16, 48, 2, generation=1)
    images = [photo("astronaut", 96, 96), photo("coffee", 96, 96)]
    model = train_learned(images, rounds=1, crops=4, architecture=sizes, progress=False).model
    monkeypatch.setattr(tiling, "INTERPRETER_TILING", tiling.GPU_TILING._replace(span=32, places=16))
    agree([noise(3, 5, 9) // 128 * 255], model=model, quality=100, effort=1)


def test_the_survey():
    images = [photo("coffee", 35, 18).mT, photo("camera", 20, 33).expand(3, -1, -1), noise(1, 1, 1)]
    with watched(fresh=True):
        fused, plain = (smvq_torch.create_codec(backend=name).kernels().survey(images) for name in ("triton", "numba"))
    np.testing.assert_equal([*map(tuple, fused)], [*map(tuple, plain)])


def outcome(stream, backend):
    try:
        return smvq_torch.decode(stream, backend=backend)[0].tolist()
    except smvq_torch.StreamError as error:
        return str(error)


def test_nonsense_gives_the_same_picture_or_error_as_on_numba():
    [stream] = smvq_torch.encode(photo("camera", 8, 16), quality=95, **LIGHT)
    *head, code = container.unpack(stream).codes
    header = bytes([head[0][0], 7, *head[0][2:]])  # another emphasis chooses other tables
    coarser = head[0][:3] + bytes([head[0][3] ^ 1]) + head[0][4:]
    others = [
        (*head, code[:7]),
        (*head, code + b"ab"),
        (*head, b"\xff" * 41),
        (header, *head[1:], code),
        (coarser, *head[1:], code),
    ]
    streams = [altered(stream, codes=codes) for codes in others]
    with watched(fresh=True):
        found = [outcome(own, "triton") for own in streams]
    assert found == [outcome(own, "numba") for own in streams]
    assert "ends before the picture" in found[0]
    assert "does not end with the picture" in found[1]


def test_the_layers_compile_to_int8_products():
    """benchmarks/gpu.py compiles every kernel for every target."""
    arguments = "--cases", "learned, fast_decode", "--targets", "sm_80", "--kernels", "_convolve", "estimate"
    result = python(ROOT / "benchmarks/compile_kernels.py", *arguments, TRITON_INTERPRET="0")
    assert result.returncode == 0, result.stderr
    kernels = [json.loads(line) for line in result.stdout.splitlines()]
    assert {kernel["kernel"] for kernel in kernels} == {"_convolve", "estimate"}
    assert all(kernel["int8"] and not kernel["float64"] and not kernel["spills"] for kernel in kernels)
