"""Runs the compiled Triton kernels in the executor. A test module that imports this is skipped where it cannot run."""

import contextlib
from unittest import mock

import pytest

import smvq_torch
from smvq_torch._runtime.triton.device_queue import DeviceQueue

import ptxrun
from helpers import same, threads

if reason := ptxrun.obstacle():
    pytest.skip(reason, allow_module_level=True)

from ptxrun import hook
from ptxrun.driver import Driver
from ptxrun.kernel import Fault, Kernel, Mode

__all__ = ["Fault", "Kernel", "Mode", "agree", "executing", "hook", "launched", "outcome"]

DRIVER = Driver()


@contextlib.contextmanager
def executing(reverse=False, trial=False):
    """Every launch is checked for races and stray addresses. `downloads` counts the waits for the device."""
    download = DeviceQueue.download

    def counted(queue, tensor):
        DRIVER.downloads += 1
        return download(queue, tensor)

    DRIVER.downloads = 0
    with (
        threads(1),
        hook.running(Mode(reverse, races=True), DRIVER, trial=trial),
        hook.sampled_tables(DRIVER, 20),
        mock.patch.object(DeviceQueue, "download", counted),
    ):
        yield DRIVER


def launched(driver):
    return [record.name for record in driver.records]


def agree(images, method="learned", reverse=False, **options):
    """The compiled kernels give numba's bytes and pixels."""
    model, streams = options.get("model"), smvq_torch.encode(images, method, **options)
    with executing(reverse) as driver:
        assert smvq_torch.encode(images, method, backend="triton", **options) == streams
        assert same(smvq_torch.decode(streams, backend="triton", model=model), smvq_torch.decode(streams, model=model))
    return driver


def outcome(streams, backend, **options):
    """The pixels, or the error's message."""
    try:
        return [image.tolist() for image in smvq_torch.decode(streams, backend=backend, **options)]
    except smvq_torch.StreamError as error:
        return str(error)
