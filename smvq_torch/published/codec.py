"""The base of the published methods: pictures to planes of 4×4 blocks, and a code for each plane."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream
from smvq_torch.bitstream.symbols import Reader, Writer
from smvq_torch.codec import Codec, expect_codes, packed
from smvq_torch.errors import OptionError
from smvq_torch.images.picture import Picture
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.published.book import Book, book_of
from smvq_torch.published.colour import chroma_size
from smvq_torch.published.kernels import Backend, backend_named
from smvq_torch.published.kernels.protocol import Plane
from smvq_torch.published.model import codebook_size, model_for
from smvq_torch.runtime.transfer import Array
from smvq_torch.waves.schedule import Schedule, Size, grid_of, schedule_for


class Published(Codec[Backend]):
    """A subclass names its schedule, and turns a batch of planes into symbols and back."""

    part: ClassVar[str | None] = None  # what it needs from a model, beside the codebook
    sorted_by: ClassVar[str | None] = None
    exchanges: ClassVar[bool] = False  # whether its decoder meets the host at each wave
    trial_sizes = ((270, 37), (18, 270))  # more than one strip, and more than one launch

    def settle(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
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

    def book(self, kind: str) -> Book:
        return book_of(self.model, kind, self.sorted_by)

    @property
    def codebook(self) -> Tensor:
        """uint8 (N, 4, 4): a copy of the grey or luma super codebook, in the order that this method indexes it."""
        return torch.tensor(self.book("luma").pixels, device=self.device)

    def encode_blocks(
        self, backend: Backend, book: Book, schedule: Schedule, blocks: Array, writers: list[Writer]
    ) -> None:
        raise NotImplementedError

    def decode_planes(
        self, backend: Backend, book: Book, schedule: Schedule, readers: list[Reader], sizes: Sequence[Size]
    ) -> list[Tensor]:
        raise NotImplementedError

    def schedule(self, shapes: Sequence[tuple[int, ...]]) -> Schedule:
        return schedule_for(self.layout, tuple(grid_of(shape, 4) for shape in shapes))

    def _write_planes(self, backend: Backend, kind: str, planes: Sequence[Plane]) -> list[Writer]:
        writers = [Writer(self.options["entropy"]) for _ in planes]
        schedule = self.schedule([plane.shape for plane in planes])
        self.encode_blocks(backend, self.book(kind), schedule, backend.split(planes, schedule), writers)
        return writers

    def _write_pictures(self, backend: Backend, pictures: Sequence[Array]) -> list[list[Writer]]:
        split: list[Sequence[Plane]] = [
            backend.to_ycbcr(pixels) if pixels.shape[0] == 3 else [pixels] for pixels in pictures
        ]
        luma = self._write_planes(backend, "luma", [planes[0] for planes in split])
        halves = [plane for planes in split for plane in planes[1:]]
        if not halves:
            return [[writer] for writer in luma]
        chroma = iter(self._write_planes(backend, "chroma", halves))
        return [[writer, *(next(chroma) for _ in planes[1:])] for writer, planes in zip(luma, split, strict=True)]

    def _read_planes(self, backend: Backend, kind: str, codes: Sequence[bytes], sizes: Sequence[Size]) -> list[Tensor]:
        if not codes:
            return []
        readers = [Reader(self.options["entropy"], code) for code in codes]
        planes = self.decode_planes(backend, self.book(kind), self.schedule(sizes), readers, sizes)
        for reader in readers:
            reader.finish()
        return planes

    def encode_batch(self, backend: Backend, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        pixels = backend.adopt([picture.pixels for picture in pictures])

        def finish(written: tuple[int, list[Writer]]) -> bytes:
            number, writers = written
            return packed(frames[number], tuple(map(Writer.finish, writers)))

        def encode(some: Sequence[int]) -> list[bytes]:
            written = zip(some, self._write_pictures(backend, [pixels[k] for k in some]), strict=True)
            return backend.each(finish, list(written))

        return backend.map(encode, range(len(pictures)))

    def probabilities(self, backend: Backend, pixels: Tensor, stream: Stream) -> np.ndarray:
        [writers] = backend.map(lambda some: self._write_pictures(backend, some), backend.adopt([pixels]))
        return np.concatenate([writer.probabilities() for writer in writers])

    def decode_batch(self, backend: Backend, streams: Sequence[Stream]) -> list[Tensor]:
        choices = self.options.get("first_stage_size") or self.options.get("state_size", 2)

        def decode(some: Sequence[Stream]) -> list[Tensor]:
            for stream in some:
                # A block's symbol leaves at least 1/32768 of the probability to another, unless there is no other.
                blocks = stream.width * stream.height / 16 * (choices > 1)
                expect_codes(stream, stream.channels, blocks / 32768)
            luma = self._read_planes(backend, "luma", [s.codes[0] for s in some], [(s.height, s.width) for s in some])
            halves = [chroma_size((s.height, s.width)) for s in some for _ in s.codes[1:]]
            chroma = iter(self._read_planes(backend, "chroma", [code for s in some for code in s.codes[1:]], halves))
            in_colour = [plane for plane, stream in zip(luma, some, strict=True) if stream.channels == 3]
            rgb = iter(backend.to_rgb([(plane, next(chroma), next(chroma)) for plane in in_colour]))
            return [plane if stream.channels == 1 else next(rgb) for plane, stream in zip(luma, some, strict=True)]

        return [image if image.ndim == 3 else image[None] for image in backend.map(decode, streams, few=self.exchanges)]


def _too_large(name: str, value: int, size: int) -> OptionError:
    return OptionError(f"{name}={value} is larger than the super codebook, whose codebook_size is {size}")
