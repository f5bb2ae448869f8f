import gc
import os
import sys
import threading
import weakref

import pytest
import torch

from smvq_torch._runtime.devices.batching import halving
from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.threads.pool import parallel_map

from helpers import PUBLISHED, python, threads

needs_cores = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)


@pytest.mark.parametrize("spread", [False, True])
def test_results_keep_their_order(spread):
    with threads(3):
        assert parallel_map(lambda k: k * k, range(50), spread=spread) == [k * k for k in range(50)]


@pytest.mark.parametrize("spread", [False, True])
def test_errors_reach_the_caller(spread):
    with threads(3), pytest.raises(ZeroDivisionError):
        parallel_map(lambda k: 1 / (k - 20), range(50), spread=spread)


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("failing", ["the caller", "a helper", "both"])
def test_a_failed_batch_is_freed_before_it_is_halved(spread, failing):
    held, meeting, caller = [], threading.Barrier(2, timeout=60), threading.current_thread()

    def work(item):
        tensor = torch.zeros(3)
        held.append(weakref.ref(tensor))
        meeting.wait()
        is_caller = item == 0 if spread else threading.current_thread() is caller
        if failing == "both" or is_caller == (failing == "the caller"):
            raise torch.OutOfMemoryError
        return tensor

    def batch(items):
        return parallel_map(work, items, spread=spread) if len(items) > 1 else [[own() is None for own in held]]

    gc.disable()
    try:
        with threads(2):
            assert halving(batch, [0, 1], CPU) == [[True, True]] * 2
    finally:
        gc.enable()


@needs_cores
def test_spread_helpers_share_out_the_cores():
    meeting = threading.Barrier(2, timeout=60)

    def cores(_):
        meeting.wait()
        return os.sched_getaffinity(0)

    with threads(2):
        first, second = parallel_map(cores, range(2), spread=True)
    assert not first & second
    assert first | second == os.sched_getaffinity(0)


@needs_cores
@pytest.mark.slow
def test_no_thread_is_left_on_a_share_of_the_cores():
    """In a new process, because torch starts a helper's own threads only once."""
    program = f"""
import os, torch, smvq_torch
torch.set_num_threads(2)
images = torch.zeros(2, 1, 384, 384, dtype=torch.uint8)
for method in {PUBLISHED}:
    smvq_torch.decode(smvq_torch.encode(images, method, codebook_size=256))
print(*{{len(os.sched_getaffinity(int(task))) for task in os.listdir("/proc/self/task")}})
"""
    assert python("-c", program).stdout.split() == [str(len(os.sched_getaffinity(0)))]
