"""Sharing work between the processes that `torchrun` starts. Each function also works in a lone process."""

import contextlib
import functools
import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

import torch
import torch.distributed as dist

from smvq_torch._runtime.devices.choice import DeviceLike, host_defaults, usable_device, working_device
from smvq_torch.errors import DeviceError, OptionError

if TYPE_CHECKING:
    from torch import nn

T = TypeVar("T")
Group = Any  # a process group, or None for that of all processes

_PATIENCE = timedelta(days=1)  # one rank's share of a folder can outlast another's by far more than the default
_groups = itertools.count()


def active() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank(group: Group = None) -> int:
    return dist.get_rank(group) if active() else 0


def world_size(group: Group = None) -> int:
    return dist.get_world_size(group) if active() else 1


def share(items: Sequence[T]) -> Sequence[T]:
    """Return this process's part of the items."""
    return items[rank() :: world_size()]


def total(tensor: torch.Tensor, group: Group = None) -> torch.Tensor:
    """Sum a tensor over all processes, in place."""
    if active():
        dist.all_reduce(tensor, group=group)
    return tensor


def gather(value: T, group: Group = None) -> list[T]:
    """Return every process's value, in order of rank."""
    if not active():
        return [value]
    values: list[Any] = [None] * world_size(group)
    with host_defaults():
        dist.all_gather_object(values, value, group)
    return values


def follow_first(module: "nn.Module") -> None:
    """Give every process the first one's parameters and buffers."""
    if not active():
        return
    for tensor in module.state_dict().values():
        shared = tensor.contiguous()
        dist.broadcast(shared, src=0)
        tensor.copy_(shared)


def data_parallel(module: "nn.Module") -> "nn.Module":
    return torch.nn.parallel.DistributedDataParallel(module) if active() else module


@functools.cache
def _meeting_place() -> tuple["dist.Store", int, int]:
    """Return torchrun's store, this process's rank, and the number of processes."""
    return next(dist.rendezvous("env://", timeout=_PATIENCE))


def _own_device(asked: DeviceLike) -> torch.device:
    """Choose this process's device.

    A GPU that the caller numbered is kept. Plain `cuda` gives each process of a machine a GPU of its own.
    """
    device = working_device(usable_device(asked))
    if device.type != "cuda":
        return device
    is_numbered = isinstance(asked, int) or torch.device(asked or "cpu").index is not None
    if is_numbered:
        return device
    local_rank = int(os.environ.get("LOCAL_RANK", "0"))
    count = torch.cuda.device_count()
    processes = max(int(os.environ.get("LOCAL_WORLD_SIZE", "1")), local_rank + 1)
    if processes > count:
        raise DeviceError(
            f"torchrun started {processes} processes on this machine, and torch finds {count} CUDA GPUs; "
            f"use --nproc-per-node {count}, or share one GPU by naming it, as in cuda:0"
        )
    return torch.device("cuda", local_rank)


def _transport(keys: "dist.Store", own_rank: int, size: int, device: torch.device) -> str:
    """Choose NCCL if every process has a GPU to itself, which NCCL needs, and otherwise gloo."""
    gpu = str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else ""
    keys.set(f"gpu/{own_rank}", gpu or "none")
    gpus = {keys.get(f"gpu/{other}") for other in range(size)}
    return "nccl" if len(gpus - {b"none"}) == size else "gloo"


def _start_group(device: torch.device) -> None:
    """Start a process group with keys of its own, since each group leaves its members' addresses in the store."""
    store, own_rank, size = _meeting_place()
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    keys = dist.PrefixStore(f"smvq/{attempt}/{next(_groups)}", store)
    transport = _transport(keys, own_rank, size, device)
    hook = sys.excepthook
    dist.init_process_group(transport, store=keys, rank=own_rank, world_size=size, timeout=_PATIENCE)
    sys.excepthook = hook  # torch wraps it once more for each group


def core_share() -> int | None:
    """Return how many threads this process should use under torchrun, or None to leave torch's count alone.

    Where torchrun has left it one thread, it gets an equal share of the cores. `SMVQ_THREADS` overrules that.
    """
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    given = os.environ.get("SMVQ_THREADS")
    if given:
        if not given.isdecimal() or int(given) < 1:
            raise OptionError(f"SMVQ_THREADS must be a whole number of at least 1, not {given!r}")
        return int(given)
    if os.environ.get("OMP_NUM_THREADS") != "1" or torch.get_num_threads() != 1:
        return None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return max(cores // processes, 1)


@contextlib.contextmanager
def _on_core_share() -> Iterator[None]:
    before = torch.get_num_threads()
    share = core_share()
    if share is not None:
        torch.set_num_threads(share)
    try:
        yield
    finally:
        if share is not None:
            torch.set_num_threads(before)


@contextlib.contextmanager
def joined(asked: DeviceLike) -> Iterator[torch.device]:
    """Join the processes that `torchrun` describes, if any.

    Yields the device on which this process computes. A group that the caller made is used and left alone. One that we
    make ends with the call, so that the caller may make its own afterwards.
    """
    if active() or int(os.environ.get("WORLD_SIZE", "1")) < 2 or "MASTER_ADDR" not in os.environ:
        with _on_core_share():
            yield working_device(usable_device(asked))
        return
    device = _own_device(asked)
    with _on_core_share(), contextlib.ExitStack() as stack:
        if device.type == "cuda":
            stack.enter_context(torch.cuda.device(device))
        _start_group(device)
        stack.callback(dist.destroy_process_group)
        yield device
        gather(None)  # a barrier, so that what one process wrote is there for the others' next call
