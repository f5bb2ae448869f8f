"""What a device makes is checked before anything relies on it. The CPU's torch backend stands in for a faulty GPU."""

import os
from pathlib import Path

import numpy as np
import pytest

import smvq_torch
from smvq_torch import DeviceError
from smvq_torch._runtime.devices import transfer
from smvq_torch.codec import Codec
from smvq_torch.datasets import verification

from helpers import PUBLISHED, photo, pil, small


@pytest.fixture
def faulty(monkeypatch, smvq):
    """Six files, each a batch. From the batch that is put in the list on, the device decodes to other pixels."""
    Path("set").mkdir()
    for number in range(6):
        pil(photo("astronaut", 128, 128 + number)).save(f"set/{number}.png")
    decode, first_wrong, calls = Codec.decode_pictures, [], []

    def decode_on_device(codec, streams):
        calls.append(streams)
        is_wrong = len(calls) > first_wrong[0]
        return [picture._replace(pixels=picture.pixels ^ is_wrong) for picture in decode(codec, streams)]

    monkeypatch.setattr(Codec, "decode_pictures", decode_on_device)
    monkeypatch.setattr(verification, "choice", type("Choice", (), {"is_gpu": lambda device: True}))
    monkeypatch.setattr(verification, "SECOND_OPINION_EVERY", 4)
    return first_wrong


@pytest.mark.parametrize("command", [["pack"], ["encode", "--verify"]])
@pytest.mark.parametrize(
    ("first_wrong", "written", "words"),
    [(0, 0, ["set/0.png", "No file"]), (2, 4, ["set/4.png: ", "Distrust all 4", "set/0.png to that of set/3.png"])],
)
def test_a_difference_stops_the_run(smvq, faulty, command, first_wrong, written, words):
    faulty.append(first_wrong)
    words = [word.replace("/", os.sep) for word in words]
    assert smvq(*command, "set", "-o", "out", "--memory", 1).failed_with("wrong result", *words)
    assert len(list(Path("out").glob("*.smvq"))) == written


def test_a_sound_device_passes(smvq, faulty):
    faulty.append(99)
    assert smvq_torch.pack("set", "out", memory=1).photographs == 6


@pytest.fixture(params=[0, -1, 30000])
def failed_launches(request, monkeypatch):
    """Whatever comes to the host is this number."""
    download = transfer.download
    yield lambda: monkeypatch.setattr(
        transfer, "download", lambda tensor: np.full(tensor.shape, request.param).astype(download(tensor).dtype)
    )
    smvq_torch.clear_cache()


@pytest.mark.parametrize("method", [name for name in PUBLISHED if name != "vq"] + ["prior-vq"])
def test_symbols_from_a_failed_launch_reach_no_kernel(failed_launches, method):
    codec = smvq_torch.create_codec(method, backend="torch", **small(method))
    failed_launches()
    with pytest.raises((DeviceError, IndexError), match=r"cannot be trusted|out of range"):
        codec.encode(photo("camera", 12, 12))


def test_a_priors_frequencies_from_a_failed_launch_reach_no_kernel(failed_launches):
    [stream] = smvq_torch.encode(photo("camera", 8, 8), "prior-vq")
    failed_launches()
    with pytest.raises((DeviceError, smvq_torch.StreamError)):
        smvq_torch.decode(stream, backend="torch")


def test_a_preanalysis_out_of_range_reaches_no_kernel(monkeypatch):
    download = transfer.download
    monkeypatch.setattr(transfer, "download", lambda tensor: download(tensor) - 2000 * (tensor.ndim == 2))
    with pytest.raises(DeviceError, match="cannot be trusted"):
        smvq_torch.encode(photo("camera", 8, 8), backend="torch", tune="ms-ssim")
