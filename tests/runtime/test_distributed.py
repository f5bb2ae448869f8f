"""Two gloo processes on the loopback address, started by torchrun."""

import socket
import sys

import pytest
import torch

import smvq_torch
from smvq_torch.models.store import load_model
from smvq_torch.side_match.blocks import to_blocks
from smvq_torch.training import lbg

from helpers import ROOT, photo, python

pytestmark = pytest.mark.slow

VECTORS = to_blocks(photo("camera", 512, 512, 0, 0)[0], 4).float()


@pytest.fixture(scope="module")
def two(photos, tmp_path_factory):
    out = tmp_path_factory.mktemp("two")
    torch.save(VECTORS, out / "vectors.pt")
    for method in ("learned", "smvq"):
        smvq_torch.decode(smvq_torch.encode(photo(), method))  # so that the two do not each compile the kernels
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        where = "--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"
    launch = "-m", "torch.distributed.run", "--nproc-per-node=2", *where, ROOT / "tests/runtime/distributed_worker.py"
    result = python(
        *launch, photos, out, OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo"
    )
    assert result.returncode == 0, result.stderr
    return out, result.stdout, [torch.load(out / f"rank{rank}.pt") for rank in (0, 1)]


def test_they_write_the_files_that_one_process_does(two, photos, tmp_path):
    out, _, _ = two
    smvq_torch.encode_files(photos, tmp_path / "streams")
    smvq_torch.decode_files(tmp_path / "streams", tmp_path / "decoded")
    smvq_torch.pack(photos, tmp_path / "packed")
    for name in ("streams", "decoded", "packed"):
        together, alone = (
            {path.name: path.read_bytes() for path in (root / name).iterdir()} for root in (out, tmp_path)
        )
        assert len(alone) == (6 if name == "packed" else 4)
        assert together == alone


def test_each_command_prints_one_report(two):
    _, printed, _ = two
    assert (printed.count('"written"'), printed.count('"output"')) == (2, 8)


def test_any_number_of_calls_work(two):
    assert [len(list((two[0] / f"decoded{turn}").iterdir())) for turn in range(3)] == [4, 4, 4]


def test_their_codebook_is_as_good(two):
    first, second = (results["codebook"] for results in two[2])
    assert torch.equal(first, second)
    together, alone = (
        torch.cdist(VECTORS, words).amin(1).square().mean().item() for words in (first, lbg(VECTORS, 32))
    )
    assert together == pytest.approx(alone, rel=0.01)


@pytest.mark.parametrize("name", ["predictor", "learned", "third"])
def test_they_end_with_one_model(two, name):
    assert {results[name] for results in two[2]} == {load_model(two[0] / name).hash.hex()}
