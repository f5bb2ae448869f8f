"""What a GPU would be asked to do, found by running the codecs with no kernel behind their launches."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import smvq_torch
from smvq_torch.bitstream import container
from smvq_torch.bitstream.symbols import Writer
from smvq_torch.images.picture import Picture
from smvq_torch.learned import planes
from smvq_torch.learned.block_code import LatticeReader
from smvq_torch.runtime import device_queue, transfer
from smvq_torch.runtime.device_queue import DeviceQueue
from smvq_torch.runtime.devices import CPU
from smvq_torch.waves.loop import run_waves

MANY_CORES = 64


class Launch(NamedTuple):
    kernel: Any
    arguments: tuple[Any, ...]
    constants: dict[str, Any]


class Tally(TorchDispatchMode):
    """`launches` counts our kernels and torch's operations, views aside. Copies go to or from the host."""

    def __init__(self) -> None:
        super().__init__()
        self.kernels: list[Launch] = []
        self.launches = self.copies = self.waits = self.waves = self.doubles = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.launches += not (function.is_view or "empty" in function.name())
        result = function(*arguments, **keywords or {})
        self.doubles += any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves((arguments, result)))
        return result

    def run_waves(self, coder: Any, waves: list[slice], read: Any = None) -> None:
        self.waves += len(waves)
        run_waves(coder, waves, read)

    def launch(self, kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
        if programs:
            self.kernels.append(Launch(kernel, arguments, constants))
            self.launches += 1

    def copying(self, function: Callable[..., Any], waits: bool) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            self.copies += 1
            self.waits += waits
            with _disable_current_modes():
                return function(*arguments)

        return counted


def _zeros(queue: DeviceQueue, tensor: Tensor) -> np.ndarray:
    return torch.zeros_like(tensor).numpy()


@contextlib.contextmanager
def dry_run() -> Iterator[Tally]:
    """Zeros come back from Triton, so no symbol is written. A batch has as many parts as on a large machine."""
    tally = Tally()
    copies = {"upload": tally.copying(DeviceQueue.upload, False), "download": tally.copying(_zeros, True)}
    with (
        mock.patch.multiple(DeviceQueue, launch=tally.launch, **copies),
        mock.patch.object(transfer, "download", tally.copying(transfer.download, True)),
        mock.patch.multiple(Writer, write=lambda *_: None, write_mixed=lambda *_: None),
        mock.patch.object(LatticeReader, "finish", lambda _: None),
        mock.patch.object(planes, "run_waves", tally.run_waves),
        mock.patch.object(device_queue, "thread_count", lambda: MANY_CORES),
        mock.patch.object(device_queue, "parallel_map", lambda function, parts, nested: [*map(function, parts)]),
        tally,
    ):
        yield tally


def _survey_truly(kernels: Any, trusted: Any) -> None:
    """The plans, and so the number of waves, follow from the survey."""
    launching = kernels.survey

    def survey(pictures: list[Tensor]) -> Any:
        launching(pictures)
        with _disable_current_modes():
            return trusted.survey(pictures)

    kernels.survey = survey


def tally_codec(images: list[Tensor], backend: str, calls: int, **options: Any) -> tuple[Tally, Tally]:
    """The last of `calls` encodings, and of as many decodings. A first call sends tables that later ones find there.

    `ssmwvq3` lets any block merge, and decodes a stream with no high-detail blocks, so that zeros do not mislead it.
    """
    merging = options["method"] == "ssmwvq3"
    options |= {"low_detail": 1.0} if merging else {}
    encoder = smvq_torch.create_codec(**options)
    decoder = smvq_torch.create_codec(**options, high_detail_blocks=0) if merging else encoder
    streams, kernels = [*map(container.unpack, decoder.encode(images))], encoder.kernels_named(backend, CPU)
    if options["method"] == "learned":
        _survey_truly(kernels, encoder.kernels_named("numba", CPU))
    for _ in range(calls):
        with dry_run() as encoding:
            encoder.encode_batch(kernels, [*map(Picture, images)], streams)
        with dry_run() as decoding:
            decoder.decode_batch(kernels, streams)
    smvq_torch.clear_cache()
    return encoding, decoding
