"""A Triton driver whose launches go to the executor. Specialising, compiling and caching stay Triton's own."""

import contextlib
import struct
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from ptxrun.kernel import Counts, Fault, Kernel, Mode

Span = tuple[int, int]
_SHARED_BYTES = {75: 64 << 10, 80: 163 << 10, 86: 99 << 10, 89: 99 << 10}
_address_of = torch.Tensor.data_ptr


class LaunchRecord(NamedTuple):
    name: str
    hash: str
    blocks: int
    counts: Counts


def _span(tensor: torch.Tensor) -> Span:
    last = (
        sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
        if tensor.numel()
        else -1
    )
    return _address_of(tensor), _address_of(tensor) + (last + 1) * tensor.element_size()


def _flattened(kinds: Any, values: Any) -> Iterator[tuple[str, Any]]:
    for kind, value in zip(kinds, values, strict=True):
        if isinstance(kind, tuple):
            yield from _flattened(kind, value)
        elif kind != "constexpr":
            yield kind, value


def _word(kind: str, value: Any) -> int:
    if kind[0] == "*":
        return _address_of(value)
    if kind in ("fp32", "fp64"):
        return int.from_bytes(struct.pack("<f" if kind == "fp32" else "<d", value), "little")
    size, signed = max(1, int(kind[1:]) // 8), kind[0] == "i"
    return int.from_bytes(int(value).to_bytes(size, "little", signed=signed), "little")


class Driver:
    """A launch may touch its tensor arguments, and live tensors whose `data_ptr()` the `package` has asked for."""

    def __init__(self, capability: int = 80, package: str = "smvq_torch") -> None:
        self.capability, self.package, self.utils = capability, package, self
        self.mode = Mode()
        self.skipping = False  # while it is set, launches do nothing
        self.records: list[LaunchRecord] = []
        self.kernels: dict[str, Kernel] = {}
        self._exposed: dict[Span, weakref.ref[torch.UntypedStorage]] = {}

    def get_current_device(self) -> int:
        """Triton keeps its compiled kernels by device."""
        return self.capability

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.capability, 32)

    def get_device_properties(self, device: int) -> dict[str, int]:
        return {"max_shared_mem": _SHARED_BYTES[self.capability]}

    def load_binary(self, name: str, binary: bytes, shared: int, device: int) -> tuple[Any, ...]:
        return name, name, 0, 0, 1024

    @staticmethod
    def unload_module(module: object) -> None:
        pass

    def data_ptr(self, tensor: torch.Tensor) -> int:
        if not self.skipping and sys._getframe(2).f_globals.get("__name__", "").startswith(self.package):
            self._exposed[_span(tensor)] = weakref.ref(tensor.untyped_storage())
        return _address_of(tensor)

    def launcher_cls(self, source: Any, metadata: Any) -> Callable[..., None]:
        kinds = list(source.signature.values())

        def launch(*given: Any) -> None:
            if not self.skipping:
                self._launch(metadata, given[:3], list(_flattened(kinds, given[-len(kinds) :])))

        return launch

    def _launch(self, metadata: Any, grid: Sequence[int], arguments: list[tuple[str, Any]]) -> None:
        if metadata.hash not in self.kernels:
            path = triton.runtime.cache.get_cache_manager(metadata.hash).get_file(f"{metadata.name}.ptx")
            with open(path) as file:
                self.kernels[metadata.hash] = Kernel(file.read(), metadata.num_warps, metadata.shared)
        self._exposed = {span: storage for span, storage in self._exposed.items() if storage() is not None}
        spans = [*(_span(value) for kind, value in arguments if kind[0] == "*"), *self._exposed]
        words = [_word(*pair) for pair in arguments]
        words += [0] * (len(self.kernels[metadata.hash].program.parameters) - len(words))  # scratch memory, unused
        try:
            counts = self.kernels[metadata.hash].launch(grid, words, spans, self.mode)
        except Fault as fault:
            raise Fault(f"{metadata.name}: {fault}") from None
        self.records.append(LaunchRecord(metadata.name, metadata.hash, grid[0] * grid[1] * grid[2], counts))


@contextlib.contextmanager
def installed(driver: Driver) -> Iterator[Driver]:
    """Meanwhile, Triton's kernels take CPU tensors, and run in the executor."""
    with (
        mock.patch.object(triton.runtime.driver, "_active", driver),
        mock.patch.object(torch.Tensor, "data_ptr", lambda tensor: driver.data_ptr(tensor)),
    ):
        yield driver
