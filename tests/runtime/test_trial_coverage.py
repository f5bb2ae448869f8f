"""The trials reach every kernel, and every branch that real pictures do, and catch a fault in each kernel."""

import collections
import contextlib
import re
from unittest import mock

import numpy as np
import pytest
import torch

import smvq_torch
from smvq_torch._runtime.triton import trial
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.clustering import assignment

from executing import Fault, Mode, executing
from helpers import ROOT, noise, photo

pytestmark = pytest.mark.slow

KERNELS = {
    f"{'.'.join(path.relative_to(ROOT).with_suffix('').parts)}.{name}"
    for path in (ROOT / "smvq_torch").rglob("*.py")
    for name in re.findall(r"^@gpu_kernel\ndef (\w+)", path.read_text("utf-8"), re.MULTILINE)
}
CASES = {
    "learned": {},
    "smvq": {"stages": 2, "escape": 30},
    "dct-fsvq": {},
    "ssmwvq3": {"codebook_size": 256},
    "ecgmvq": {"codebook_size": 256, "state_size": 64},
    "nn-smvq": {},
    "ie-smvq": {},
}


def trial_of(subject):
    if subject != "lbg":
        return smvq_torch.create_codec(subject, **CASES[subject]).trial()
    with mock.patch.object(assignment, "resolve_backend") as resolve:
        assignment.choose_assignment("auto", torch.device("cpu"), torch.float32)
    return resolve.call_args.args[2]()


def name_of(kernel):
    return f"{kernel.fn.__module__}.{kernel.__name__}"


def run(work, spoilt=None):
    """What `work` returns, the kernels that it launches, and for each compiled form which instructions ran."""
    launch, names = DeviceQueue.launch, set()

    def changed(queue, kernel, programs, *arguments, **constants):
        names.add(name_of(kernel))
        programs //= 2 if name_of(kernel) == spoilt else 1
        launch(queue, kernel, programs, *arguments, **constants)

    smvq_torch.clear_cache()
    with mock.patch.object(DeviceQueue, "launch", changed), executing() as driver:
        driver.mode = Mode(profile=True)  # which counts each instruction
        for kernel in driver.kernels.values():
            kernel.executed[:] = 0
        result = work()
        forms = {(record.name, record.hash): driver.kernels[record.hash] for record in driver.records}
    smvq_torch.clear_cache()
    return (
        result,
        names,
        {key: kernel.executed[[block.start for block in kernel.program.blocks()]] > 0 for key, kernel in forms.items()},
    )


@pytest.fixture(scope="module")
def reached():
    return {subject: run(lambda subject=subject: trial.passes(trial_of(subject))) for subject in [*CASES, "lbg"]}


def test_a_sound_gpu_passes_and_every_kernel_runs(reached):
    assert all(passed for passed, _, _ in reached.values())
    assert set().union(*(names for _, names, _ in reached.values())) == KERNELS


@pytest.mark.filterwarnings("ignore:.*transparent pixels")
@pytest.mark.parametrize("method", list(CASES))
def test_real_pictures_reach_no_form_and_no_branch_that_the_trial_misses(reached, method):
    cut_out = torch.cat([photo("chelsea", 20, 37), (noise(1, 20, 37) > 99).byte() * 255])
    framed = torch.nn.functional.pad(photo("coffee", 30, 30), (40, 3, 35, 0), value=255)
    images = [photo("astronaut", 70, 66), photo("camera", 66, 33), cut_out, framed, noise(3, 1, 1)]
    settings = [{"quality": 3, "tune": "psnr"}, {"quality": 92}] if method == "learned" else [{}]

    def work():
        for options in settings:
            codec = smvq_torch.create_codec(method, backend="triton", **CASES[method], **options)
            for batch in [images] if method == "learned" else [images, images[:2] * 16]:
                codec.decode(codec.encode(batch))

    real, tried = run(work)[2], reached[method][2]
    counts = collections.Counter()
    for key, ran in tried.items():
        counts.update(blocks=len(ran), tried=int(ran.sum()), real=int(real.get(key, np.zeros(0)).sum()))
    print(method, len(tried), "forms", dict(counts))
    assert set(real) <= set(tried)
    assert counts["tried"] >= counts["real"] > counts["blocks"] / 2
    assert {
        key[0]: np.flatnonzero(ran & ~tried[key]).tolist() for key, ran in real.items() if (ran & ~tried[key]).any()
    } == {}


def test_a_fault_in_each_kernel_is_caught(reached):
    """Half of the kernel's programs do not run."""
    missed = []
    for name in sorted(KERNELS):
        subject = next(subject for subject in reached if name in reached[subject][1])
        with contextlib.suppress(Fault):  # a later kernel strays, which a GPU reports as an error
            if run(lambda subject=subject: trial.passes(trial_of(subject)), name)[0]:
                missed.append(name)
    assert (len(KERNELS), missed) == (28, [])
