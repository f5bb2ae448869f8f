"""`auto` on a GPU that cannot be trusted. The CPU stands in for the GPU, and the executor runs its kernels."""

import shutil
import sys
import warnings

import pytest
import torch

import smvq_torch
from smvq_torch import DeviceError, SmvqWarning
from smvq_torch._runtime import backends
from smvq_torch._runtime.devices import choice
from smvq_torch._runtime.triton import trial, trial_cache
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.methods.common.published import Published
from smvq_torch.training import lbg

from executing import executing
from helpers import ROOT, noise, photo, python, same

triton = pytest.importorskip("triton")
IMAGE = photo("camera", 5, 9)


@pytest.fixture(autouse=True)
def gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(trial_cache, "cache_folder", lambda: tmp_path)
    streams = smvq_torch.encode(IMAGE, "vq")
    expected = streams, smvq_torch.decode(streams)
    monkeypatch.setattr(choice, "is_gpu", lambda device: True)
    monkeypatch.setattr(Published, "trial_batches", [[(5, 6)]])
    for module, name, fresh in ((trial, "_outcomes", {}), (trial, "_inexact", set()), (backends, "_said", set())):
        monkeypatch.setattr(module, name, fresh)
    with executing(trial=True):
        yield expected


def spoil(monkeypatch, name):
    """Make a kernel leave its results unwritten."""
    launch = DeviceQueue.launch

    def spoiling(queue, kernel, programs, *arguments, **constants):
        launch(queue, kernel, programs * (kernel.__name__ != name), *arguments, **constants)

    monkeypatch.setattr(DeviceQueue, "launch", spoiling)


def falls_back(expected, reason):
    with pytest.warns(SmvqWarning, match=f"torch backend.*{reason}") as caught:
        for _ in range(2):
            assert smvq_torch.encode(IMAGE, "vq") == expected[0]
            assert same(smvq_torch.decode(expected[0]), expected[1])
        assert smvq_torch.create_codec("vq", entropy="fixed").kernels().name == "torch"
    assert len(caught) == 1
    with pytest.raises(DeviceError, match=reason):
        smvq_torch.encode(IMAGE, "vq", backend="triton")


def test_a_sound_gpu_gets_triton_after_one_trial(monkeypatch):
    with warnings.catch_warnings(action="error", category=SmvqWarning):
        assert smvq_torch.create_codec("vq").kernels().name == "triton"
        monkeypatch.setattr("smvq_torch.methods.common.trial.answers", lambda *_: pytest.fail("a second trial"))
        assert smvq_torch.create_codec("vq").kernels().name == "triton"


@pytest.mark.parametrize("sound", [True, False])
def test_later_processes_keep_the_cpus_answers_and_a_bad_verdict_and_try_the_gpu_again(monkeypatch, sound):
    tried, trusted = [], []

    def in_a_new_process(identity):
        monkeypatch.setattr(trial_cache, "gpu_identity", lambda device: identity)
        monkeypatch.setattr(trial, "_outcomes", {})
        monkeypatch.setattr(trial, "_inexact", set())
        work = trial.Trial(
            "work", lambda: tried.append(identity) or [sound], lambda: trusted.append(identity) or [True]
        )
        return trial.triton_obstacle(choice.CPU, work)

    identities = ["old", "old", "new driver", "old", None, None]
    found = [in_a_new_process(identity) for identity in identities]
    monkeypatch.setattr(triton, "__version__", "99.0")
    found.append(in_a_new_process("old"))
    assert tried == ([*identities, "old"] if sound else ["old", "new driver", None, None, "old"])
    assert trusted == ["old"]
    assert [obstacle is None for obstacle in found] == [sound] * 7


@pytest.mark.slow
def test_both_caches_follow_a_constant_in_another_file(tmp_path):
    shutil.copytree(ROOT / "smvq_torch", tmp_path / "smvq_torch", ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "from smvq_torch.learned.blocks.kernels.triton.write import _deal\n"
        "from smvq_torch._runtime.triton.trial_cache import _path\nprint(_deal.cache_key, _path('work'))"
    )
    before = python("-c", program, cwd=tmp_path).stdout.split()
    efforts = tmp_path / "smvq_torch/learned/blocks/efforts.py"
    efforts.write_text(efforts.read_text().replace("LANE_BYTES = 1300", "LANE_BYTES = 130"))
    after = python("-c", program, cwd=tmp_path).stdout.split()
    assert len({*before, *after}) == 4


@pytest.mark.parametrize("kernel", ["_split", "_to_rgb"])
def test_a_kernel_that_gives_a_wrong_answer(gpu, monkeypatch, smvq, kernel):
    spoil(monkeypatch, kernel)
    falls_back(gpu, "wrong answer")
    with pytest.raises(DeviceError, match="wrong answer"):  # the device is ruled out for other work too
        lbg(noise(9, 2).float(), 2, backend="triton")
    monkeypatch.setattr("smvq_torch._selftest.answers.backends_of", lambda device: ["triton"])
    outcome = smvq("selftest")
    assert (outcome.status, "wrong answer" in outcome.out) == (1, True)


@pytest.mark.parametrize("reason", ["int8 matrix products", "wrong answer"])
@pytest.mark.slow
def test_learned_falls_back_too(monkeypatch, reason):
    options = {"fast_decode": True, "effort": 2, "bpp": 20}
    expected = smvq_torch.encode(IMAGE, backend="numba", **options)
    monkeypatch.setattr(trial, "has_int8_products", lambda device: reason == "wrong answer")
    spoil(monkeypatch, "_windows")
    with pytest.warns(SmvqWarning, match=f"using the CPU.*{reason}"):
        assert smvq_torch.encode(IMAGE, **options) == expected


def test_which_cards_have_int8_products(monkeypatch):
    for capability, expected in (((7, 5), False), ((8, 0), True), ((12, 0), True)):
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device, known=capability: known)
        assert trial.has_int8_products(torch.device("cuda", 0)) == expected


def test_triton_absent(gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    falls_back(gpu, "Triton cannot be imported")


def test_a_triton_that_is_too_old(gpu, monkeypatch):
    monkeypatch.setattr(triton, "__version__", "3.3.1")
    falls_back(gpu, "Triton 3.3.1 is installed, and the kernels need 3.4 or later")


PTXAS = "`ptxas` stderr:\nptxas /tmp/a.ptx, line 9; error   : no wgmma\nptxas fatal   : aborted\nRepro command: ptxas"


@pytest.mark.parametrize("reason", ["gcc", "headers", "RuntimeError: no such instruction", "RuntimeError: no wgmma"])
def test_kernels_that_cannot_be_built(gpu, monkeypatch, tmp_path, capsys, reason):
    def fail(*_, **__):
        print("a whole kernel's PTX")
        raise RuntimeError(PTXAS if "wgmma" in reason else "a long report\nno such instruction")

    monkeypatch.setattr("smvq_torch._runtime.triton.device_queue.DeviceQueue.launch", fail)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(trial.shutil, "which", lambda name: None if reason == "gcc" else name)
    monkeypatch.setattr(trial.sysconfig, "get_path", lambda name: tmp_path)
    if reason != "headers":
        (tmp_path / "Python.h").touch()
    falls_back(gpu, reason)
    assert capsys.readouterr().out == ""


@pytest.mark.slow
def test_triton_is_imported_only_when_asked_for_and_needs_a_gpu_or_the_interpreter():
    program = """
import sys, torch, smvq_torch
smvq_torch.decode(smvq_torch.encode(torch.zeros(1, 4, 4), "vq"))
print("triton" in sys.modules)
smvq_torch.encode(torch.zeros(1, 4, 4), "vq", backend="triton")
"""
    result = python("-c", program, TRITON_INTERPRET="0")
    assert result.stdout.split() == ["False"]
    assert "DeviceError" in result.stderr
    assert "TRITON_INTERPRET=1" in result.stderr
