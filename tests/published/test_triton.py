"""The triton backend under the interpreter, with tiles so small that a few blocks span several."""

import json

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import smvq_torch
from smvq_torch.models.store import Model, load_model
from smvq_torch.runtime.device_queue import DeviceQueue
from smvq_torch.runtime.devices import CPU
from smvq_torch.training import lbg

from helpers import PUBLISHED, ROOT, noise, photo, python, same, threads
from interpreting import MemoryFault, watched

tl = pytest.importorskip("triton.language")
jit = pytest.importorskip("smvq_torch.runtime.triton_jit")
tiling = pytest.importorskip("smvq_torch.published.kernels.triton.tiling")

SMALL = tiling.Tiling(lanes=2, waves=2, ranks=4, costs=1 << 15, blocks=32, words=16)
RANKING = SMALL._replace(table_bytes=0)
IMAGES = [photo("camera", 15, 14), photo("astronaut", 5, 9), noise(1, 1, 9)]


@pytest.fixture(scope="module")
def tied(own_model):
    """A model of 22 codewords, of which several are the same."""
    tensors = {name: tensor.copy() for name, tensor in load_model(own_model).tensors.items()}
    for name, tensor in tensors.items():
        if "codebook" in name:
            tensor[[3, 8, 19, 21]] = tensor[[2, 2, 1, 20]]
    return Model(tensors)


def agree(images, method, tiles=SMALL, **options):
    model, streams = options.get("model"), smvq_torch.encode(images, method, **options)
    with pytest.MonkeyPatch.context() as patch, watched() as watch:
        patch.setattr(tiling, "INTERPRETER_TILING", tiles)
        assert smvq_torch.encode(images, method, backend="triton", **options) == streams
        assert same(smvq_torch.decode(streams, backend="triton", model=model), smvq_torch.decode(streams, model=model))
    return watch


@pytest.mark.parametrize("method", PUBLISHED)
def test_each_method_equals_numba_without_a_race(method, tied):
    options = {} if method == "vq" else {"state_size": 6}
    options |= {"nn-smvq": {"window": 9}, "ssmwvq2": {"escape": 60}, "gmvq": {"escape": 60}}.get(method, {})
    options |= {"high_detail_blocks": 2} if method == "ssmwvq3" else {}
    assert ("_walk" in agree(IMAGES, method, model=tied, **options).launches) == (method != "vq")


@pytest.mark.parametrize(
    ("method", "options"),
    [("ssmvq", {"escape": 60}), ("ecgmvq", {}), ("nn-smvq", {"window": 9}), ("dct-fsvq", {"ths": 900})],
)
def test_states_that_are_ranked_without_a_table(method, options, tied):
    assert "_tabulate" not in agree(IMAGES[:1], method, RANKING, model=tied, state_size=3, **options).launches


def test_merged_blocks(tied):
    options = {"low_detail": 1.0, "high_detail_blocks": 0, "state_size": 2, "first_stage_size": 2}
    watch = agree([photo("camera", 20, 40)], "ssmwvq3", tiling.GPU_TILING, model=tied, **options)
    assert watch.launches.count("_surrounded") == 6  # three sizes, each way


@settings(max_examples=4, phases=[Phase.generate])
@given(st.integers(1, 24), st.integers(1, 24), st.sampled_from(["raster", "diagonal"]), st.sampled_from([1, 4]))
def test_any_size_and_strides(tied, height, width, layout, lanes):
    image = noise(2 * width, height, 1, seed=height)[::2].permute(2, 1, 0)
    agree([image], "smvq", SMALL._replace(lanes=lanes), model=tied, layout=layout, state_size=3)


def test_a_bundled_codebook_and_extreme_colours():
    agree([noise(3, 7, 6) // 128 * 255], "smvq", tiling.INTERPRETER_TILING, state_size=2)


def test_the_parts_of_a_batch_keep_their_order(tied):
    images = [noise(1, 3, 2 + k % 3, seed=k) for k in range(8)]
    with threads(2):
        assert smvq_torch.encode(images, "vq", backend="triton", model=tied) == smvq_torch.encode(
            images, "vq", model=tied
        )


def test_a_launch_walks_many_waves_and_the_encoder_waits_once(tied):
    codec = smvq_torch.create_codec("smvq", backend="triton", model=tied, state_size=4)
    codec.encode(noise(1, 4, 4))
    with watched() as watch:
        [stream] = codec.encode(photo("camera", 40, 40))
    assert (watch.launches, watch.downloads) == (["_split", "_nearest", "_walk"], 1)
    with watched() as watch:
        codec.decode(stream)
    assert (watch.launches, watch.downloads) == (["_walk", "_paint"], 0)


def test_offsets_past_two_gigabytes(tied):
    """Memory that is never touched costs nothing."""
    from smvq_torch.published.kernels.triton import single_wave

    memory = torch.empty((1 << 31) + 4096, dtype=torch.uint8)
    image = memory.as_strided((1, 5, 8), (0, 1 << 29, 1)).copy_(noise(1, 5, 8))
    agree([image], "vq", model=tied)

    blocks, far = memory.view(-1, 16), range(1 << 27, (1 << 27) + 5)
    blocks[far.start : far.stop] = noise(5, 16)
    codec, found = smvq_torch.create_codec("vq", model=tied), torch.empty(len(blocks), dtype=torch.int16)
    rule = codec.book("luma").exhaustive()
    single_wave.search_exhaustively(DeviceQueue.current(CPU), SMALL, rule, blocks, far, found)
    assert found[far.start : far.stop].tolist() == codec.kernels().search_all(rule, noise(5, 16)).tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lbgs_fused_assignment(dtype):
    vectors = noise(200, 3).to(dtype)
    with watched() as watch:
        fused = lbg(vectors, 3, iterations=2, backend="triton")
    assert set(watch.launches) == {"_assign"}
    assert torch.allclose(fused, lbg(vectors, 3, iterations=2))


@pytest.mark.parametrize(("shift", "fault"), [(1, "reads memory that it writes"), (9, "outside its tensors")])
def test_the_watch_sees_a_fault(shift, fault):
    @jit.gpu_kernel
    def from_neighbour(values, shift):
        place = tl.program_id(0)
        tl.store(values + place, tl.load(values + place + shift))

    with watched(), pytest.raises(MemoryFault, match=fault):
        DeviceQueue.current(CPU).launch(from_neighbour, 4, torch.zeros(8), shift)


def test_the_watch_sees_a_race_in_the_wavefront(monkeypatch, tied):
    """Lanes that take their neighbours from memory too soon."""
    from smvq_torch.published.kernels.triton import state_coder

    recall = state_coder._recall
    monkeypatch.setattr(state_coder, "_recall", lambda rows, wave, past: recall(rows, wave + 1, past))
    with pytest.raises(MemoryFault, match="_walk reads memory that it writes"):
        agree(IMAGES[:1], "smvq", model=tied, state_size=2)


@pytest.mark.parametrize("target", ["sm_80", "gfx942"])
def test_smvqs_kernels_compile(target):
    """benchmarks/gpu.py compiles every kernel for every target."""
    script = ROOT / "benchmarks/compile_kernels.py"
    result = python(script, "--cases", "smvq", "lbg", "--targets", target, TRITON_INTERPRET="0")
    assert result.returncode == 0, result.stderr
    kernels = [json.loads(line) for line in result.stdout.splitlines()]
    assert {"_split", "_nearest", "_tabulate", "_walk", "_paint", "_to_rgb", "_assign"} == {
        k["kernel"] for k in kernels
    }
    assert all(kernel["shared"] <= kernel["limit"] and not kernel["spills"] for kernel in kernels)
