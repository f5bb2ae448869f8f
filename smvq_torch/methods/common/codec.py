"""`BlockCodec`: pictures to planes of blocks, and a code for each plane."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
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
    """A codec that quantises the blocks of each plane with a super codebook.

    A subclass names its `layout`, and turns a batch of planes into symbols and back in `encode_blocks` and
    `decode_blocks`.
    """

    backends: ClassVar[Mapping[str, str]] = {
        "numba": "side_match.numba.backend:NumbaBackend",
        "torch": "side_match.torch.backend:TorchBackend",
        "triton": "side_match.triton.backend:TritonBackend",
    }
    part: ClassVar[str | None] = None  # the entry of `model.PARTS` that it needs, beside the codebook
    sorted_by: ClassVar[str | None] = None  # "mean" or "variance", if it sorts its super codebook
    exchanges: ClassVar[bool] = False  # whether its decoder meets the host at each wave
    block_sizes: ClassVar[Sequence[int]] = BLOCK_SIZES
    needs: ClassVar[str] = ""  # why it takes no other block size
    # A lower bound on a block's bits: where there are two symbols, each leaves this much probability to the other.
    least_bits: ClassVar[float] = 1 / TOTAL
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
        model = model_for(self.method.name, size, self.part, model, size_given="codebook_size" in given)
        size = codebook_size(model)
        options["codebook_size"] = size
        farthest = 255 * block_size(model)  # the distance from a black block to a white one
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
        """Return the kernels for the codec's backend and device.

        Triton has kernels for the papers' methods on blocks of 4×4. Elsewhere, torch stands in on the same device.
        """
        if self.block == FAST_BLOCK and self.trial_batches:
            return super().kernels()
        asked = "torch" if self.backend == "triton" else self.backend
        name = resolve_backend(asked, self.device, trial=None)
        return self.kernels_named(name, working_device(self.device))

    def trial(self) -> Trial:
        return trial_of(self, self.trial_batches)

    @property
    def block(self) -> int:
        """The side of a block."""
        return self.model.tensors["luma.codebook"].shape[1]

    @property
    def stream_version(self) -> int:
        if self.model.version >= OPEN_FORMAT or self.method.uses_added(self.options):
            return OPEN_FORMAT
        return 1

    @property
    def layout(self) -> str:
        return self.options.get("layout", "raster")

    def super_codebook(self, kind: str) -> SuperCodebook:
        return super_codebook_of(self.model, kind, self.sorted_by)

    @property
    def codebook(self) -> Tensor:
        """A copy of the grey or luma super codebook, uint8 (N, b, b), in the order that this method indexes it."""
        return torch.tensor(self.super_codebook("luma").pixels, device=self.device)

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        """Choose the blocks' symbols and send them to `writers`. Return what each pass chose."""
        raise NotImplementedError

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        """Take the blocks' symbols from `readers`, and find their codewords. Return what each pass found."""
        raise NotImplementedError

    def write_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, given: GivenSymbols
    ) -> list[CodedBlocks]:
        """Send a user's symbols to `given.writers`, and return what a decoder makes of them."""
        return self.decode_blocks(backend, super_codebook, schedule, given)

    def paint(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        passes: Sequence[CodedBlocks],
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        """Return the planes' pixels, with each block's last codeword in its place."""
        index = passes[0].codewords if len(passes) == 1 else last_codewords(passes, backend.to_host)
        return backend.paint(super_codebook.words, index, schedule, sizes)

    def schedule(self, shapes: Sequence[tuple[int, ...]]) -> Schedule:
        return schedule_for(self.layout, tuple(grid_of(shape, self.block) for shape in shapes))

    def _device_entropy(self, backend: Backend, areas: Sequence[int]) -> DeviceEntropy | None:
        """Return the backend if it should read or write this batch's codes on its device, and None if the host should.

        A device takes each code serially, and far more slowly than the host. It wins only with many codes.
        """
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
        blocks = backend.split(planes, schedule, self.block)
        self.encode_blocks(backend, self.super_codebook(kind), schedule, blocks, writers)
        return writers

    def _write_pictures(
        self, backend: Backend, pictures: Sequence[Array], device: DeviceEntropy | None
    ) -> list[Writers]:
        """Encode pictures. The result has the writers of luma, and then those of chroma if there is any."""
        by_kind = planes_by_kind(backend, pictures)
        return [self._write_planes(backend, kind, planes, device) for kind, planes in by_kind.items() if planes]

    def encode_batch(self, backend: Backend, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        pixels = backend.adopt([picture.pixels for picture in pictures])
        device = self._device_entropy(backend, [frame.width * frame.height for frame in frames])

        def encode(numbers: Sequence[int]) -> list[bytes]:
            written = self._write_pictures(backend, [pixels[k] for k in numbers], device)
            codes = [writers.finish() for writers in written]
            return packed_by_kind([frames[k] for k in numbers], *codes)

        if device:
            return encode(range(len(pictures)))
        return backend.map(encode, range(len(pictures)), shapes=[own.shape for own in pixels])

    def probabilities(self, backend: Backend, pixels: Tensor, stream: Stream) -> np.ndarray:
        found = []
        for writers in backend.map(partial(self._write_pictures, backend, device=None), backend.adopt([pixels])):
            assert isinstance(writers, HostWriters)
            found += [writer.probabilities() for writer in writers.planes]
        return np.concatenate(found)

    def _read_pictures(self, backend: Backend, streams: Sequence[Stream], device: DeviceEntropy | None) -> list[Tensor]:
        opened: list[Readers] = []

        def read_planes(kind: str, codes: Sequence[bytes], sizes: Sequence[Size]) -> list[Tensor]:
            if not codes:
                return []
            super_codebook = self.super_codebook(kind)
            schedule = self.schedule(sizes)
            readers = device.device_readers(codes) if device else self._host_readers(backend, codes)
            opened.append(readers)
            passes = self.decode_blocks(backend, super_codebook, schedule, readers)
            return self.paint(backend, super_codebook, schedule, passes, sizes)

        luma = read_planes("luma", *luma_codes(streams))
        chroma = iter(read_planes("chroma", *chroma_codes(streams)))
        in_colour = [plane for plane, stream in zip(luma, streams, strict=True) if stream.channels == 3]
        rgb = iter(backend.to_rgb([(plane, next(chroma), next(chroma)) for plane in in_colour]))
        for readers in opened:  # last, so that a device has all its work before the host waits for it
            readers.finish()
        return [plane[None] if stream.channels == 1 else next(rgb) for plane, stream in zip(luma, streams, strict=True)]

    def _check_lengths(self, streams: Sequence[Stream]) -> None:
        """Raise unless each stream has a code for each plane, and enough bits for its blocks."""
        first_state_size = self.options.get("first_stage_size") or self.options.get("state_size")
        block_bits = 0 if first_state_size == 1 else self.least_bits  # a rank with no alternative takes no bits
        for stream in streams:
            blocks = stream.width * stream.height / self.block**2
            expect_codes(stream, count=stream.channels, least_bits=blocks * block_bits)

    def decode_batch(self, backend: Backend, streams: Sequence[Stream]) -> list[Tensor]:
        self._check_lengths(streams)
        areas = [stream.width * stream.height for stream in streams]
        device = self._device_entropy(backend, areas)
        if device:
            return self._read_pictures(backend, streams, device)
        read = partial(self._read_pictures, backend, device=None)
        shapes = [(stream.channels, stream.height, stream.width) for stream in streams]
        return backend.map(read, streams, few=self.exchanges, shapes=shapes)


def planes_by_kind(backend: Backend, pictures: Sequence[Array]) -> dict[str, list[PlaneLike]]:
    """Return the pictures' luma or grey planes, and the Cb and Cr planes of those in colour."""
    luma: list[PlaneLike] = []
    chroma: list[PlaneLike] = []
    for pixels in pictures:
        planes: Sequence[PlaneLike] = backend.to_ycbcr(pixels) if pixels.shape[0] == 3 else [pixels]
        luma.append(planes[0])
        chroma += planes[1:]
    return {"luma": luma, "chroma": chroma}


def packed_by_kind(frames: Sequence[Stream], luma: Sequence[bytes], chroma: Sequence[bytes] = ()) -> list[bytes]:
    """Pack each frame with its code of luma and, if it is in colour, with the next two codes of chroma."""
    unused = iter(chroma)
    streams = []
    for frame, code in zip(frames, luma, strict=True):
        own_chroma = itertools.islice(unused, frame.channels - 1)
        streams.append(packed(frame, (code, *own_chroma)))
    return streams


def luma_codes(streams: Sequence[Stream]) -> tuple[list[bytes], list[Size]]:
    """Return the codes of the streams' luma or grey planes, and those planes' sizes."""
    codes = [stream.codes[0] for stream in streams]
    sizes = [(stream.height, stream.width) for stream in streams]
    return codes, sizes


def chroma_codes(streams: Sequence[Stream]) -> tuple[list[bytes], list[Size]]:
    """Return the codes of the streams' Cb and Cr planes, and those planes' sizes."""
    codes = []
    sizes = []
    for stream in streams:
        for code in stream.codes[1:]:
            codes.append(code)
            sizes.append(chroma_size((stream.height, stream.width)))
    return codes, sizes


def _too_large(name: str, value: int, size: int) -> OptionError:
    return OptionError(f"{name}={value} is larger than the super codebook, whose codebook_size is {size}")
