"""The base of the published methods: pictures to planes of 4×4 blocks, and a code for each plane."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream
from smvq_torch.bitstream.symbols import Writer
from smvq_torch.codec import Codec, expect_codes, packed
from smvq_torch.errors import OptionError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.picture import Picture
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.published.colour import chroma_size
from smvq_torch.published.entropy import HostReaders, HostWriters, Readers, Writers
from smvq_torch.published.kernels import Backend, backend_named
from smvq_torch.published.kernels.protocol import DeviceEntropy, PlaneLike
from smvq_torch.published.model import codebook_size, model_for
from smvq_torch.published.super_codebook import SuperCodebook, super_codebook_of
from smvq_torch.published.symbols import CodedBlocks, symbols_of
from smvq_torch.runtime.devices.batching import batches
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.symbols import Symbols
from smvq_torch.waves.schedule import Schedule, Size, grid_of, schedule_for

LEAST_DEVICE_CODES = 16  # a batch of this many times its largest picture has its rANS codes on the device


class Published(Codec[Backend]):
    """A subclass names its schedule, and turns a batch of planes into symbols and back."""

    part: ClassVar[str | None] = None  # what it needs from a model, beside the codebook
    sorted_by: ClassVar[str | None] = None
    exchanges: ClassVar[bool] = False  # whether its decoder meets the host at each wave
    # More than one strip and more than one launch, and then enough codes for the device.
    trial_batches = (((270, 37), (18, 270)), ((23, 30),) * LEAST_DEVICE_CODES)

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        size = options["codebook_size"]
        if "codebook_size" in given and given.get("state_size", 0) > size:
            raise _too_large("state_size", given["state_size"], size)
        model = model_for(self.method.name, size, self.part, model, "codebook_size" in given)
        size = options["codebook_size"] = codebook_size(model)
        for name in ("state_size", "first_stage_size", "window"):
            if (options.get(name) or 0) > size:
                if name in given:
                    raise _too_large(name, options[name], size)
                options[name] = size
        return model, options

    def kernels_named(self, name: str, device: torch.device) -> Backend:
        return backend_named(name, device)

    @property
    def layout(self) -> str:
        return self.options.get("layout", "raster")

    def super_codebook(self, kind: str) -> SuperCodebook:
        return super_codebook_of(self.model, kind, self.sorted_by)

    @property
    def codebook(self) -> Tensor:
        """uint8 (N, 4, 4): a copy of the grey or luma super codebook, in the order that this method indexes it."""
        return torch.tensor(self.super_codebook("luma").pixels, device=self.device)

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        raise NotImplementedError

    def decode_planes(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        readers: Readers,
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        raise NotImplementedError

    def schedule(self, shapes: Sequence[tuple[int, ...]]) -> Schedule:
        return schedule_for(self.layout, tuple(grid_of(shape, 4) for shape in shapes))

    def _device_entropy(self, backend: Backend, areas: Sequence[int]) -> DeviceEntropy | None:
        """A device reads or writes each code serially, and far more slowly than the host. It wins only with many."""
        if not isinstance(backend, DeviceEntropy) or self.options["entropy"] != "rans" or self.exchanges:
            return None
        return backend if sum(areas) >= LEAST_DEVICE_CODES * max(areas) else None

    def _write_planes(
        self, backend: Backend, kind: str, planes: Sequence[PlaneLike], device: DeviceEntropy | None
    ) -> Writers:
        if device:
            writers = device.device_writers(len(planes))
        else:
            writers = HostWriters([Writer(self.options["entropy"]) for _ in planes], backend.each, backend.to_host)
        schedule = self.schedule([plane.shape for plane in planes])
        self.encode_blocks(backend, self.super_codebook(kind), schedule, backend.split(planes, schedule), writers)
        return writers

    def _write_pictures(
        self, backend: Backend, pictures: Sequence[Array], device: DeviceEntropy | None
    ) -> list[Writers]:
        """The codes of luma, and then of chroma if there is any."""
        by_kind = _planes_by_kind(backend, pictures)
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

    def _plane_symbols(self, backend: Backend, kind: str, planes: Sequence[PlaneLike]) -> list[Symbols]:
        if not planes:
            return []
        writers = HostWriters([Writer(self.options["entropy"]) for _ in planes], backend.each, backend.to_host)
        schedule = self.schedule([plane.shape for plane in planes])
        passes = self.encode_blocks(
            backend, self.super_codebook(kind), schedule, backend.split(planes, schedule), writers
        )
        return symbols_of(passes, schedule, backend.to_host, self.device)

    def symbols(self, images: Images) -> list[Symbols]:
        backend = self.kernels()

        def of_pictures(pictures: Sequence[Array]) -> list[Symbols]:
            by_kind = _planes_by_kind(backend, pictures)
            luma, chroma = (iter(self._plane_symbols(backend, *item)) for item in by_kind.items())
            return [
                next(luma)._replace(chroma=tuple(itertools.islice(chroma, len(picture) - 1))) for picture in pictures
            ]

        parts = batches(as_pictures(images, self.max_pixels), lambda picture: picture.area, backend.batch_pixels)
        return [
            symbols for part in parts for symbols in backend.map(of_pictures, backend.adopt([p.pixels for p in part]))
        ]

    def _read_pictures(self, backend: Backend, streams: Sequence[Stream], device: DeviceEntropy | None) -> list[Tensor]:
        opened: list[Readers] = []

        def read_planes(kind: str, codes: Sequence[bytes], sizes: Sequence[Size]) -> list[Tensor]:
            if not codes:
                return []
            entropy = self.options["entropy"]
            opened.append(device.device_readers(codes) if device else HostReaders(entropy, codes, backend.each))
            return self.decode_planes(backend, self.super_codebook(kind), self.schedule(sizes), opened[-1], sizes)

        luma = read_planes("luma", [s.codes[0] for s in streams], [(s.height, s.width) for s in streams])
        halves = [chroma_size((s.height, s.width)) for s in streams for _ in s.codes[1:]]
        chroma = iter(read_planes("chroma", [code for s in streams for code in s.codes[1:]], halves))
        in_colour = [plane for plane, stream in zip(luma, streams, strict=True) if stream.channels == 3]
        rgb = iter(backend.to_rgb([(plane, next(chroma), next(chroma)) for plane in in_colour]))
        for readers in opened:  # last, so that a device has all its work before the host waits for it
            readers.finish()
        return [plane[None] if s.channels == 1 else next(rgb) for plane, s in zip(luma, streams, strict=True)]

    def decode_batch(self, backend: Backend, streams: Sequence[Stream]) -> list[Tensor]:
        choices = self.options.get("first_stage_size") or self.options.get("state_size", 2)
        areas = [stream.width * stream.height for stream in streams]
        for stream, area in zip(streams, areas, strict=True):
            # A block's symbol leaves at least 1/32768 of the probability to another, unless there is no other.
            expect_codes(stream, stream.channels, area / 16 * (choices > 1) / 32768)
        if device := self._device_entropy(backend, areas):
            return self._read_pictures(backend, streams, device)
        return backend.map(lambda some: self._read_pictures(backend, some, None), streams, few=self.exchanges)


def _planes_by_kind(backend: Backend, pictures: Sequence[Array]) -> dict[str, list[PlaneLike]]:
    split: list[Sequence[PlaneLike]] = [
        backend.to_ycbcr(pixels) if pixels.shape[0] == 3 else [pixels] for pixels in pictures
    ]
    return {"luma": [planes[0] for planes in split], "chroma": [plane for planes in split for plane in planes[1:]]}


def _too_large(name: str, value: int, size: int) -> OptionError:
    return OptionError(f"{name}={value} is larger than the super codebook, whose codebook_size is {size}")
