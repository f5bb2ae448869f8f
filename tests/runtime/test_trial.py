"""`auto` on a GPU that cannot be trusted. The CPU stands in for the GPU, and the interpreter for its compiler."""

import sys
import warnings

import pytest
import torch

import smvq_torch
from smvq_torch import DeviceError, SmvqWarning
from smvq_torch.published.codec import Published
from smvq_torch.runtime import backends, devices, trial
from smvq_torch.training import lbg

from helpers import noise, photo, python, same

tl = pytest.importorskip("triton.language")
IMAGE = photo("camera", 5, 9)


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    streams = smvq_torch.encode(IMAGE, "vq")
    expected = streams, smvq_torch.decode(streams)
    monkeypatch.setattr(devices, "is_gpu", lambda device: True)
    monkeypatch.setattr(Published, "trial_sizes", [(5, 6)])
    for module, name, fresh in ((trial, "_verdicts", {}), (trial, "_inexact", set()), (backends, "_said", set())):
        monkeypatch.setattr(module, name, fresh)
    return expected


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
        monkeypatch.setattr(Published, "_triton_is_exact", None)
        assert smvq_torch.create_codec("vq").kernels().name == "triton"


@pytest.mark.parametrize("module", ["planes", "colour"])
def test_a_kernel_that_gives_a_wrong_answer(gpu, monkeypatch, smvq, module):
    monkeypatch.setattr(f"smvq_torch.published.kernels.triton.{module}.to_byte", lambda x: (x ^ 1).to(tl.uint8))
    falls_back(gpu, "wrong answer")
    with pytest.raises(DeviceError, match="wrong answer"):  # the device is ruled out for other work too
        lbg(noise(9, 2).float(), 2, backend="triton")
    monkeypatch.setattr("smvq_torch.selftest.backends_of", lambda device: ["triton"])
    outcome = smvq("selftest")
    assert (outcome.status, "wrong answer" in outcome.out) == (1, True)


@pytest.mark.parametrize("reason", ["int8 matrix products", "wrong answer"])
def test_learned_falls_back_too(monkeypatch, reason):
    options = {"fast_decode": True, "effort": 1, "bpp": 20}
    expected = smvq_torch.encode(IMAGE, backend="numba", **options)
    monkeypatch.setattr(trial, "has_int8_products", lambda device: reason == "wrong answer")
    monkeypatch.setattr("smvq_torch.learned.codec.Learned.trial_sizes", [(5, 6)])
    monkeypatch.setattr("smvq_torch.learned.kernels.triton.picture.clamped", lambda value, *_: 0 * value)
    with pytest.warns(SmvqWarning, match=f"torch backend.*{reason}"):
        assert smvq_torch.encode(IMAGE, **options) == expected


def test_which_cards_have_int8_products(monkeypatch):
    for capability, expected in (((7, 5), False), ((8, 0), True), ((12, 0), True)):
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device, known=capability: known)
        assert trial.has_int8_products(torch.device("cuda", 0)) == expected


def test_triton_absent(gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "smvq_torch.runtime.triton_jit", raising=False)
    falls_back(gpu, "Triton cannot be imported")


@pytest.mark.parametrize("reason", ["gcc", "headers", "RuntimeError: no such instruction"])
def test_kernels_that_cannot_be_built(gpu, monkeypatch, tmp_path, reason):
    def fail(*_, **__):
        raise RuntimeError("a long report\nno such instruction")

    monkeypatch.setattr("smvq_torch.runtime.device_queue.DeviceQueue.launch", fail)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(trial.shutil, "which", lambda name: None if reason == "gcc" else name)
    monkeypatch.setattr(trial.sysconfig, "get_path", lambda name: tmp_path)
    if reason != "headers":
        (tmp_path / "Python.h").touch()
    falls_back(gpu, reason)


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
