"""Sharing work between the processes that `torchrun` starts. Alone, each function does the plain thing."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

import torch
import torch.distributed as dist

if TYPE_CHECKING:
    from torch import nn

T = TypeVar("T")


def active() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    return dist.get_rank() if active() else 0


def world_size() -> int:
    return dist.get_world_size() if active() else 1


def share(items: Sequence[T]) -> Sequence[T]:
    """This process's part of the items."""
    return items[rank() :: world_size()]


def total(tensor: torch.Tensor) -> torch.Tensor:
    """The sum over all processes, in place."""
    if active():
        dist.all_reduce(tensor)
    return tensor


def gather(value: T) -> list[T]:
    """Every process's value, in order of rank."""
    if not active():
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def data_parallel(module: "nn.Module") -> "nn.Module":
    return torch.nn.parallel.DistributedDataParallel(module) if active() else module


@contextlib.contextmanager
def joined(device: torch.device) -> Iterator[torch.device]:
    """Join the group that `torchrun` describes, if any: NCCL on GPUs, gloo on CPUs. Yields this process's device."""
    if active() or int(os.environ.get("WORLD_SIZE", "1")) < 2 or "MASTER_ADDR" not in os.environ:
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    # One rank's share of a folder can outlast another's by far more than the default timeout.
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(days=1))
    try:
        yield device
    finally:
        dist.destroy_process_group()
