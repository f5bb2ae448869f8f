"""Whole commands on a real GPU."""

import pytest
import torch

import smvq_torch

from helpers import ON_GPU, python

pytestmark = ON_GPU

TORCHRUN = "-m", "torch.distributed.run", "--nnodes", 1, "--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.smvq")}


def test_the_selftest():
    done = python("-m", "smvq_torch", "selftest", "--device", "cuda")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("device", ["cuda", "cuda:0"], ids=["a GPU each", "one GPU for two"])
def test_torchrun_writes_the_cpus_files_and_trains(device, photos, tmp_path):
    processes = torch.cuda.device_count() if device == "cuda" else 2
    launch = *TORCHRUN, "--nproc-per-node", processes, "-m", "smvq_torch"
    smvq_torch.encode_files(photos, tmp_path / "expected")
    for command in (
        ("encode", photos, "-o", "found", "--verify"),
        ("train", "codebook", photos, "-o", "own.safetensors", "--codebook-size", 16),
    ):
        done = python(*launch, *command, "--device", device, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert contents(tmp_path / "found") == contents(tmp_path / "expected") != {}
    assert len(smvq_torch.create_codec("vq", model=tmp_path / "own.safetensors").codebook) == 16
