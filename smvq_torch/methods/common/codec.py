"""`BlockCodec`: pictures to planes of blocks, and a code for each plane."""

import itertools
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.backends import resolve_backend
from smvq_torch._runtime.devices.choice import working_device
from smvq_torch._runtime.devices.transfer import Array
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import Codec, expect_codes, packed
from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.entropy.table_coding import Writer
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.images.picture import Picture
from smvq_torch.methods.common.given import GivenSymbols
from smvq_torch.methods.common.model import OPEN_FORMAT, block_size, codebook_size, model_for
from smvq_torch.methods.common.super_codebook import SuperCodebook, super_codebook_of
from smvq_torch.methods.common.symbols import CodedBlocks, last_codewords
from smvq_torch.methods.common.trial import BatchSizes, trial_of
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.side_match.colour import chroma_size
from smvq_torch.side_match.plane_codes import HostReaders, HostWriters, Readers, Writers
from smvq_torch.side_match.protocol import Backend, DeviceEntropy, PlaneLike
from smvq_torch.side_match.schedule import Schedule, Size, grid_of, schedule_for
from smvq_torch.side_match.states import BLOCK_SIZES, FAST_BLOCK

LEAST_DEVICE_CODES = 16  # a batch of this many times its largest picture has its rANS codes on the device


class BlockCodec(Codec[Backend]):
    """A subclass names its schedule, and turns a batch of planes into symbols and back."""

    backends: ClassVar[Mapping[str, str]] = {
        "numba": "side_match.numba.backend:NumbaBackend",
        "torch": "side_match.torch.backend:TorchBackend",
        "triton": "side_match.triton.backend:TritonBackend",
    }
    part: ClassVar[str | None] = None  # what it needs from a model, beside the codebook
    sorted_by: ClassVar[str | None] = None
    exchanges: ClassVar[bool] = False  # whether its decoder meets the host at each wave
    block_sizes: ClassVar[Sequence[int]] = BLOCK_SIZES
    needs: ClassVar[str] = ""  # why it takes no other block size
    least_bits: ClassVar[float] = 1 / TOTAL  # of a block: its symbol leaves that share to another, if there is one
    # The sizes that reach each of its Triton kernels, if it has any: more than one strip and more than one launch, and
    # then enough codes for the device.
    trial_batches: ClassVar[BatchSizes] = (
        ((270, 37), (9, 5), (18, 270)),
        ((23, 30),) * LEAST_DEVICE_CODES,
    )

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        size = options["codebook_size"]
        if "codebook_size" in given and given.get("state_size", 0) > size:
            raise _too_large("state_size", given["state_size"], size)
        if model is not None and "luma.codebook" in model:
            self._check_block(block_size(model))
        model = model_for(self.method.name, size, self.part, model, "codebook_size" in given)
        size = options["codebook_size"] = codebook_size(model)
        farthest = 255 * block_size(model)
        if (options.get("escape") or 0) > farthest:
            raise OptionError(f"escape must be a number from 0 to {farthest}, not {options['escape']!r}")
        for name in ("state_size", "first_stage_size", "window"):
            if (options.get(name) or 0) > size:
                if name in given:
                    raise _too_large(name, options[name], size)
                options[name] = size
        return model, options

    def _check_block(self, block: int) -> None:
        if block not in self.block_sizes:
            raise ModelError(f"the model has blocks of {block}×{block}, but {self.method.name} {self.needs}")

    def kernels(self) -> Backend:
        """Triton has kernels for the papers' methods on blocks of 4×4.

        Elsewhere, torch stands in on the same device.
        """
        if self.block == FAST_BLOCK and self.trial_batches:
            return super().kernels()
        name = resolve_backend("torch" if self.backend == "triton" else self.backend, self.device, None)
        return self.kernels_named(name, working_device(self.device))

    def trial(self) -> Trial:
        return trial_of(self, self.trial_batches)

    @property
    def block(self) -> int:
        """The side of a block."""
        return self.model.tensors["luma.codebook"].shape[1]

    @property
    def stream_version(self) -> int:
        return OPEN_FORMAT if self.model.version >= OPEN_FORMAT or self.method.uses_added(self.options) else 1

    @property
    def layout(self) -> str:
        return self.options.get("layout", "raster")

    def super_codebook(self, kind: str) -> SuperCodebook:
        return super_codebook_of(self.model, kind, self.sorted_by)

    @property
    def codebook(self) -> Tensor:
        """uint8 (N, b, b): a copy of the grey or luma super codebook, in the order that this method indexes it."""
        return torch.tensor(self.super_codebook("luma").pixels, device=self.device)

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        raise NotImplementedError

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        raise NotImplementedError

    def write_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, given: GivenSymbols
    ) -> list[CodedBlocks]:
        """Send a user's symbols to `given.writers`. Returns what a decoder makes of them."""
        return self.decode_blocks(backend, super_codebook, schedule, given)

    def paint(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        passes: Sequence[CodedBlocks],
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        index = passes[0].codewords if len(passes) == 1 else last_codewords(passes, backend.to_host)
        return backend.paint(super_codebook.words, index, schedule, sizes)

    def schedule(self, shapes: Sequence[tuple[int, ...]]) -> Schedule:
        return schedule_for(self.layout, tuple(grid_of(shape, self.block) for shape in shapes))

    def _device_entropy(self, backend: Backend, areas: Sequence[int]) -> DeviceEntropy | None:
        """A device reads or writes each code serially, and far more slowly than the host. It wins only with many."""
        if not isinstance(backend, DeviceEntropy) or self.options.get("entropy") != "rans" or self.exchanges:
            return None
        return backend if sum(areas) >= LEAST_DEVICE_CODES * max(areas) else None

    def _host_writers(self, backend: Backend, count: int) -> Writers:
        return HostWriters([Writer(self.options["entropy"]) for _ in range(count)], backend.each, backend.to_host)

    def _host_readers(self, backend: Backend, codes: Sequence[bytes]) -> Readers:
        return HostReaders(self.options["entropy"], codes, backend.each)

    def _write_planes(
        self, backend: Backend, kind: str, planes: Sequence[PlaneLike], device: DeviceEntropy | None
    ) -> Writers:
        writers = device.device_writers(len(planes)) if device else self._host_writers(backend, len(planes))
        schedule = self.schedule([plane.shape for plane in planes])
        self.encode_blocks(
            backend, self.super_codebook(kind), schedule, backend.split(planes, schedule, self.block), writers
        )
        return writers

    def _write_pictures(
        self, backend: Backend, pictures: Sequence[Array], device: DeviceEntropy | None
    ) -> list[Writers]:
        """The codes of luma, and then of chroma if there is any."""
        by_kind = planes_by_kind(backend, pictures)
        return [self._write_planes(backend, kind, planes, device) for kind, planes in by_kind.items() if planes]

    def encode_batch(self, backend: Backend, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        pixels = backend.adopt([picture.pixels for picture in pictures])
        device = self._device_entropy(backend, [frame.width * frame.height for frame in frames])

        def encode(some: Sequence[int]) -> list[bytes]:
            written = self._write_pictures(backend, [pixels[k] for k in some], device)
            luma, *others = (writers.finish() for writers in written)
            chroma = itertools.chain(*others)
            return [
                packed(frames[k], (code, *itertools.islice(chroma, frames[k].channels - 1)))
                for k, code in zip(some, luma, strict=True)
            ]

        return encode(range(len(pictures))) if device else backend.map(encode, range(len(pictures)))

    def probabilities(self, backend: Backend, pixels: Tensor, stream: Stream) -> np.ndarray:
        written = backend.map(lambda some: self._write_pictures(backend, some, None), backend.adopt([pixels]))
        planes = [writer for writers in written if isinstance(writers, HostWriters) for writer in writers.planes]
        return np.concatenate([writer.probabilities() for writer in planes])

    def _read_pictures(self, backend: Backend, streams: Sequence[Stream], device: DeviceEntropy | None) -> list[Tensor]:
        opened: list[Readers] = []

        def read_planes(kind: str, codes: Sequence[bytes], sizes: Sequence[Size]) -> list[Tensor]:
            if not codes:
                return []
            super_codebook = self.super_codebook(kind)
            schedule = self.schedule(sizes)
            opened.append(device.device_readers(codes) if device else self._host_readers(backend, codes))
            passes = self.decode_blocks(backend, super_codebook, schedule, opened[-1])
            return self.paint(backend, super_codebook, schedule, passes, sizes)

        luma, halves = (read_planes(kind, *planes) for kind, planes in codes_by_kind(streams))
        chroma = iter(halves)
        in_colour = [plane for plane, stream in zip(luma, streams, strict=True) if stream.channels == 3]
        rgb = iter(backend.to_rgb([(plane, next(chroma), next(chroma)) for plane in in_colour]))
        for readers in opened:  # last, so that a device has all its work before the host waits for it
            readers.finish()
        return [plane[None] if s.channels == 1 else next(rgb) for plane, s in zip(luma, streams, strict=True)]

    def _check_lengths(self, streams: Sequence[Stream]) -> None:
        choices = self.options.get("first_stage_size") or self.options.get("state_size", 2)
        for stream in streams:
            blocks = stream.width * stream.height / self.block**2
            expect_codes(stream, stream.channels, blocks * self.least_bits if choices > 1 else 0)

    def decode_batch(self, backend: Backend, streams: Sequence[Stream]) -> list[Tensor]:
        self._check_lengths(streams)
        areas = [stream.width * stream.height for stream in streams]
        if device := self._device_entropy(backend, areas):
            return self._read_pictures(backend, streams, device)
        return backend.map(lambda some: self._read_pictures(backend, some, None), streams, few=self.exchanges)


def planes_by_kind(backend: Backend, pictures: Sequence[Array]) -> dict[str, list[PlaneLike]]:
    split: list[Sequence[PlaneLike]] = [
        backend.to_ycbcr(pixels) if pixels.shape[0] == 3 else [pixels] for pixels in pictures
    ]
    return {"luma": [planes[0] for planes in split], "chroma": [plane for planes in split for plane in planes[1:]]}


def codes_by_kind(streams: Sequence[Stream]) -> list[tuple[str, tuple[list[bytes], list[Size]]]]:
    """For luma and for chroma, the planes' codes and sizes."""
    luma = [stream.codes[0] for stream in streams], [(stream.height, stream.width) for stream in streams]
    halves = [chroma_size((stream.height, stream.width)) for stream in streams for _ in stream.codes[1:]]
    return [("luma", luma), ("chroma", ([code for stream in streams for code in stream.codes[1:]], halves))]


def _too_large(name: str, value: int, size: int) -> OptionError:
    return OptionError(f"{name}={value} is larger than the super codebook, whose codebook_size is {size}")
