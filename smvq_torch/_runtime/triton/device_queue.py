"""A device's queue of work: launches, and copies that do not hold up the host."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.threads.pool import parallel_map, thread_count

T = TypeVar("T")
R = TypeVar("R")

_MOST_PARTS = 3  # of a batch. Each part costs its own launches.
_LEAST_PART = 4  # items
_interpreter = threading.Lock()  # Triton's interpreter keeps its state in globals


class _Turn(threading.local):
    """The parts of a batch take turns to fill the queue. Were their launches mingled, all would finish last."""

    lock: Any = None  # of the batch whose part this thread runs
    held = False

    def take(self) -> None:
        if self.lock and not self.held:
            self.held = self.lock.acquire()

    def give_up(self) -> None:
        if self.held:
            self.held = False
            self.lock.release()


_turn = _Turn()


@dataclass(frozen=True)
class DeviceQueue:
    """torch's current stream when the call began. Tables are kept for each queue, so none crosses streams."""

    device: torch.device
    stream: torch.cuda.Stream | None  # None on the CPU

    @classmethod
    def current(cls, device: torch.device) -> "DeviceQueue":
        return cls(device, torch.cuda.current_stream(device) if device.type == "cuda" else None)

    def empty(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return torch.empty(tuple(shape), dtype=dtype, device=self.device)

    def _staging(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """Allocate host memory for a copy. It is pinned if the device is a GPU."""
        with self._on_device():
            return torch.empty(tuple(shape), dtype=dtype, device=CPU, pin_memory=self.stream is not None)

    def _on_device(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context in which this queue's GPU is the current one.

        Pinning memory or setting a stream touches the thread's current GPU, and another would get a CUDA context.
        """
        return contextlib.nullcontext() if self.stream is None else torch.cuda.device(self.device)

    def _on_stream(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self.stream is None else torch.cuda.stream(self.stream)

    def upload(self, array: np.ndarray) -> Tensor:
        """Start to copy an array to the device. uint16 goes as int16: symbols and codewords lie far below 2**15."""
        dtype = torch.int16 if array.dtype == np.uint16 else getattr(torch, array.dtype.name)
        staging = self._staging(array.shape, dtype)
        staging.numpy()[...] = array
        return staging.to(self.device, non_blocking=True)

    def adopt(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Move uint8 tensors to this device. Those that come from the host share one copy."""
        adopted = list(tensors)
        hosted = [number for number, tensor in enumerate(tensors) if tensor.is_cpu and tensor.device != self.device]
        if hosted:
            sizes = [tensors[number].numel() for number in hosted]
            staging = self._staging([sum(sizes)], torch.uint8)
            for number, part in zip(hosted, staging.split(sizes), strict=True):
                part.view(tensors[number].shape).copy_(tensors[number])
            uploaded = staging.to(self.device, non_blocking=True)
            for number, part in zip(hosted, uploaded.split(sizes), strict=True):
                adopted[number] = part.view(tensors[number].shape)
        return [tensor.to(self.device) for tensor in adopted]

    def download(self, tensor: Tensor) -> np.ndarray:
        """Copy a tensor to the host, without waiting for any later part of the batch.

        This is the only way in which the triton backend waits for its device.
        """
        _turn.take()
        staging = self._staging(tensor.shape, tensor.dtype).copy_(tensor, non_blocking=True)
        copied = None if self.stream is None else self.stream.record_event()
        _turn.give_up()
        if copied is not None:
            copied.synchronize()
        return staging.numpy()

    def launch(self, kernel: Any, programs: int, *arguments: object, **constants: object) -> None:
        if not programs:
            return
        _turn.take()
        context = _interpreter if self.stream is None else self._on_device()
        with context:
            kernel[(programs,)](*arguments, **constants)

    @contextlib.contextmanager
    def _entered(self, lock: Any) -> Iterator[None]:
        _turn.lock = lock
        try:
            with self._on_device(), self._on_stream():
                yield
        finally:
            _turn.give_up()
            _turn.lock = None

    def in_parts(self, function: Callable[[Sequence[T]], list[R]], items: Sequence[T]) -> list[R]:
        """Apply a function of a batch to a few parts at once, so that the host and the device each have one."""
        count = max(1, min(_MOST_PARTS, thread_count(), len(items) // _LEAST_PART))
        parts = [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]
        lock = threading.Lock()

        def run(part: Sequence[T]) -> list[R]:
            with self._entered(lock):
                return function(part)

        return [result for results in parallel_map(run, parts, nested=True) for result in results]
