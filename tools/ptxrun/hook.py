"""Makes smvq_torch's `backend="triton"` run its compiled kernels on CPU tensors, with a GPU's tiles."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import numpy as np
import torch

from smvq_torch._runtime import backends
from smvq_torch._runtime.numba.jit import kernel
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import INTERPRETED

from ptxrun.driver import Driver, installed
from ptxrun.kernel import Fault, Mode

_MOST_NOISE = 1 << 24  # bytes of a new tensor that are filled with noise


@kernel
def _fill_table(costs: np.ndarray, starts: np.ndarray, window: int, by_edges: bool, table: np.ndarray) -> None:
    """What `_tabulate` should give."""
    span, size = costs.shape[1], table.shape[1]
    keys = np.empty(size + 1, np.int64)
    for state in range(len(table)):
        kind, a, b = state // (span * span), state // span % span, state % span
        first, second = costs[2 * kind, a], costs[2 * kind + 1, b]
        keys[:] = 1 << 62
        for word in range(starts[a, b], min(starts[a, b] + window, span - 1)) if window else range(span - 1):
            key = np.int64(min(first[word], second[word]) if by_edges else first[word] + second[word]) << 16 | word
            place = size
            while place and keys[place - 1] > key:
                keys[place], place = keys[place - 1], place - 1
            keys[place] = key
        table[state] = keys[:size] & 0xFFFF


@contextlib.contextmanager
def sampled_tables(driver: Driver, programs: int) -> Iterator[None]:
    """Run and check only so many of `_tabulate`'s programs, and fill in the rest: all would take many minutes."""
    launch = DeviceQueue.launch

    def sampling(queue: DeviceQueue, function: Any, count: int, *arguments: Any, **constants: Any) -> None:
        if function.__name__ != "_tabulate" or count <= programs:
            return launch(queue, function, count, *arguments, **constants)
        (rule, _, _, window, total, table), stride = arguments, count // programs | 1
        with mock.patch.object(driver, "mode", driver.mode._replace(reverse=True, stride=stride)):
            launch(queue, function, count, *arguments, **constants)
        was_run = (count - 1 - torch.arange(total) // constants["STATES"]) % stride == 0
        found = table[was_run]
        starts = np.zeros((1, 1), np.int32) if rule.window_start is None else rule.window_start.int().numpy()
        _fill_table(rule.costs.numpy(), starts, window, rule.classes is not None, table.numpy())
        if not torch.equal(found, table[was_run]):
            raise Fault("_tabulate: its rows are wrong")

    with mock.patch.object(DeviceQueue, "launch", sampling):
        yield


def _noisy_memory() -> contextlib.AbstractContextManager[Any]:
    empty, noise = DeviceQueue.empty, np.random.default_rng(0)

    def noisy(queue: DeviceQueue, shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
        tensor = empty(queue, shape, dtype)
        data = tensor.numpy().reshape(-1).view(np.uint8)[:_MOST_NOISE]
        data[:] = np.frombuffer(noise.bytes(len(data)), np.uint8)
        return tensor

    return mock.patch.object(DeviceQueue, "empty", noisy)


@contextlib.contextmanager
def running(mode: Mode, driver: Driver | None = None, *, noise: bool = True, trial: bool = False) -> Iterator[Driver]:
    """With `noise`, new device memory holds noise. The first-use `trial` is left out, so that it hides no fault.

    Pass an earlier `driver` to use the kernels that it has assembled.
    """
    assert not INTERPRETED, "TRITON_INTERPRET=1 is set, so nothing is compiled"
    driver = driver or Driver()
    driver.mode, driver.records = mode, []
    with contextlib.ExitStack() as stack:
        stack.enter_context(installed(driver))
        if not trial:
            stack.enter_context(mock.patch.object(backends, "triton_obstacle", lambda device, trial: None))
        if noise:
            stack.enter_context(_noisy_memory())
        yield driver
