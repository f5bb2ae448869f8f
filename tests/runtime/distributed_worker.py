"""What each of the two processes of test_distributed.py does."""

import sys
from pathlib import Path
from unittest import mock

import torch

import smvq_torch
from smvq_torch._runtime.devices import distributed
from smvq_torch.cli import run
from smvq_torch.learned.training.blocks import trainer
from smvq_torch.training import Architecture, lbg, train_learned, train_predictor

photos, out = map(Path, sys.argv[1:])
for turn in range(3):  # with no group of the script's own
    assert len(smvq_torch.encode_files(photos, out / f"streams{turn}", "smvq").written) == 4
    assert len(smvq_torch.decode_files(out / f"streams{turn}", out / f"decoded{turn}").written) == 4
    assert not torch.distributed.is_initialized()
assert smvq_torch.pack(photos, out / "packed").photographs == 4
with mock.patch("os.sched_getaffinity", lambda _: range(8), create=True), distributed.joined("cpu"):
    assert torch.get_num_threads() == 4
assert torch.get_num_threads() == 1

torch.distributed.init_process_group("gloo")
group = torch.distributed.group.WORLD
assert run(["encode", str(photos), "-o", str(out / "streams"), "--json"]) == 0
assert run(["decode", str(out / "streams"), "-o", str(out / "decoded"), "--json"]) == 0
tiny = Architecture(32, 1, 16, 16, 1, 16, 16, 2)
results = {
    "codebook": lbg(torch.load(out / "vectors.pt").chunk(2)[distributed.rank()], 32),
    "predictor": train_predictor(photos, out / "predictor", epochs=2, progress=False).model.hash.hex(),
    "learned": train_learned(
        photos, out / "learned", rounds=2, crops=2, architecture=tiny, progress=False
    ).model.hash.hex(),
}


def descend_otherwise(optimiser, loss):
    """As two devices that round differently."""
    descend(
        optimiser,
        loss * (1 + distributed.rank())
        + sum(p.sum() for p in optimiser.param_groups[-1]["params"]) * distributed.rank(),
    )


descend = trainer._descend
with mock.patch.object(trainer, "_descend", descend_otherwise):
    third = train_learned(photos, out / "third", rounds=1, crops=2, fine_tune=True, fast_decode=True, progress=False)
results["third"] = third.model.hash.hex()
torch.save(results, out / f"rank{distributed.rank()}.pt")
assert torch.distributed.group.WORLD is group
torch.distributed.destroy_process_group()
