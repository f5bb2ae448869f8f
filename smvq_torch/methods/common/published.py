"""`Published`, the base of the published methods. To `BlockCodec` it adds the ways to and from `Symbols`."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from torch import Tensor

from smvq_torch._decoding import GroupDecoder, Streams, decode_mixed
from smvq_torch._runtime.devices.batching import split_by_area
from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch._runtime.limits import check_size
from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import packed
from smvq_torch.errors import ModelError, OptionError, SymbolError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.picture import Picture
from smvq_torch.methods.common import index_tables
from smvq_torch.methods.common.codec import BlockCodec, codes_by_kind, planes_by_kind
from smvq_torch.methods.common.given import GivenPlane, GivenSymbols, given_plane, integers
from smvq_torch.methods.common.model import KINDS
from smvq_torch.methods.common.super_codebook import SuperCodebook
from smvq_torch.methods.common.symbols import symbols_of
from smvq_torch.side_match.colour import chroma_size
from smvq_torch.side_match.protocol import Backend, PlaneLike
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT, UP, Schedule, Size, grid_of, schedule_for
from smvq_torch.side_match.states import StateFunction
from smvq_torch.symbols import Symbols

IntegerArray = Tensor | np.ndarray
T = TypeVar("T")
R = TypeVar("R")


class Published(BlockCodec):
    """A codec that has indices, as `create_codec` makes it for every method but `learned` and `lossless`.

    On those two, each of these methods raises an `OptionError`.
    """

    def symbols(self, images: Images) -> list[Symbols]:
        """What a published method chooses for each block: its codeword's index, and that codeword's rank.

        Args:
            images: As for `smvq_torch.encode`.

        Returns:
            A `Symbols` for each image, on the codec's device.

        Raises:
            ImageError: An image cannot be read, or has a wrong shape, type or range.
        """
        backend = self.kernels()

        def of_planes(kind: str, planes: Sequence[PlaneLike]) -> list[Symbols]:
            sizes = [(plane.shape[-2], plane.shape[-1]) for plane in planes]
            schedule = self.schedule(sizes)
            writers = self._host_writers(backend, len(planes))
            blocks = backend.split(planes, schedule, self.block)
            passes = self.encode_blocks(backend, self.super_codebook(kind), schedule, blocks, writers)
            return symbols_of(passes, schedule, sizes, backend.to_host, self.device)

        def of_pictures(pictures: Sequence[Picture]) -> list[Symbols]:
            by_kind = planes_by_kind(backend, backend.adopt([picture.pixels for picture in pictures]))
            luma, chroma = (of_planes(kind, planes) if planes else [] for kind, planes in by_kind.items())
            return _with_chroma(luma, chroma, [self._frame(picture) for picture in pictures])

        parts = split_by_area(as_pictures(images, self.max_pixels), lambda picture: picture.area, backend.batch_pixels)
        return [symbols for part in parts for symbols in backend.map(of_pictures, part)]

    def _check_own(self, stream: Stream) -> None:
        """Another codec's indices would be of another codebook, and its ranks of other states."""
        if (stream.method, stream.options) != (self.method.number, self._numbers):
            method = self.method.sibling(stream.method)
            options = "".join(f", {name}={value!r}" for name, value in method.from_numbers(stream.options).items())
            raise OptionError(f"the stream is of other settings; read it with create_codec({method.name!r}{options})")
        if stream.model not in (self.model.hash, self.model.full_hash):
            raise ModelError(f"the stream needs model {stream.model.hex()}, and this codec has {self.model.hash.hex()}")

    def read(self, streams: Streams) -> list[Symbols]:
        """What streams hold, without painting their pixels. It equals `symbols` of the images that they were made from.

        Args:
            streams: One stream, or any number, of this codec's method, options and model.

        Returns:
            A `Symbols` for each, on the codec's device.

        Raises:
            OptionError: A stream was made with another method or other options.
            ModelError: A stream was made with another model.
            StreamError: A stream is damaged.
        """
        backend = self.kernels()

        def of_planes(kind: str, codes: Sequence[bytes], sizes: Sequence[Size]) -> list[Symbols]:
            schedule = self.schedule(sizes)
            readers = self._host_readers(backend, codes)
            passes = self.decode_blocks(backend, self.super_codebook(kind), schedule, readers)
            readers.finish()
            return symbols_of(passes, schedule, sizes, backend.to_host, self.device)

        def of_streams(some: Sequence[Stream]) -> list[Symbols]:
            self._check_lengths(some)
            luma, chroma = (of_planes(kind, *planes) if planes[0] else [] for kind, planes in codes_by_kind(some))
            return _with_chroma(luma, chroma, [stream._replace(codes=()) for stream in some])

        def reader_of(stream: Stream) -> GroupDecoder[Symbols]:
            self._check_own(stream)
            return lambda group: self._in_batches(backend, of_streams, group, lambda one: one.width * one.height)

        return decode_mixed(streams, reader_of, self.max_pixels)

    def _in_batches(
        self, backend: Backend, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], area: Callable[[T], int]
    ) -> list[R]:
        parts = split_by_area(items, area, backend.batch_pixels)
        return [result for part in parts for result in backend.map(function, part, few=self.exchanges)]

    def write(self, symbols: Symbols | Iterable[Symbols]) -> list[bytes]:
        """The inverse of `read`: streams that hold exactly these symbols.

        Args:
            symbols: One `Symbols`, or any number.

        Returns:
            A stream for each.

        Raises:
            SymbolError: No stream can hold them, or their ranks do not lead to their indices. It names the block.
            LimitError: A picture is over the pixel limit.
        """
        items = [symbols] if isinstance(symbols, Symbols) or not isinstance(symbols, Iterable) else list(symbols)
        backend = self.kernels()
        names = [f"image {k}: " if len(items) > 1 else "" for k in range(len(items))]

        def codes_of(kind: str, planes: Sequence[GivenPlane]) -> list[bytes]:
            sizes = [plane.size for plane in planes]
            schedule = self.schedule(sizes)
            writers = self._host_writers(backend, len(planes))
            given = GivenSymbols(planes, schedule, writers)
            passes = self.write_blocks(backend, self.super_codebook(kind), schedule, given)
            given.check(symbols_of(passes, schedule, sizes, backend.to_host, CPU))
            return writers.finish()

        def streams_of(pictures: Sequence[tuple[Stream, list[GivenPlane]]]) -> list[bytes]:
            luma = [planes[0] for _, planes in pictures]
            colour = [p for _, planes in pictures for p in planes[1:]]
            pairs = zip(pictures, codes_of("luma", luma), strict=True)
            chroma = iter(codes_of("chroma", colour) if colour else ())
            return [packed(frame, (code, *itertools.islice(chroma, frame.channels - 1))) for (frame, _), code in pairs]

        pictures = [self._given_picture(item, name) for item, name in zip(items, names, strict=True)]
        return self._in_batches(backend, streams_of, pictures, lambda picture: picture[0].width * picture[0].height)

    def _given_picture(self, symbols: Symbols, name: str) -> tuple[Stream, list[GivenPlane]]:
        """Its stream without the codes, and its planes."""
        planes = [given_plane(symbols, name, self.block)]
        height, width = planes[0].size
        check_size(width, height, self.max_pixels)
        if not isinstance(symbols.chroma, Sequence) or len(symbols.chroma) not in (0, 2):
            raise SymbolError(f"{name}chroma must be empty, or the Symbols of Cb and of Cr")
        for plane, plane_name in zip(symbols.chroma, ("Cb", "Cr"), strict=False):
            planes.append(given_plane(plane, f"{name}{plane_name}: ", self.block, chroma_size(planes[0].size)))
        frame = Stream(self.method.number, self._numbers, width, height, len(planes), self.model_hash, ())
        header = frame if symbols.header is None else symbols.header
        if not isinstance(header, Stream):
            raise SymbolError(f"{name}header must be None, or the header of Symbols that `read` or `symbols` gave")
        if header.alpha is not None and (header.height, header.width) != (height, width):
            raise SymbolError(f"{name}the header holds the alpha of a picture of another size")
        kept = {field: getattr(header, field) for field in ("alpha", "sampled_alpha", "profile", "metadata")}
        return frame._replace(version=max(self.stream_version, 1 + header.sampled_alpha), **kept), planes

    def check_index_table(self) -> None:
        """Raise unless one index table is all that a plane sends."""
        raise OptionError(
            f"{self.method.name} sends more than an index table, and its state is not two codewords; "
            "change the Symbols that `read` gives, and `write` them"
        )

    def ranks_of(self, indices: np.ndarray, kind: str, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        """One plane's `ranks` and `searched`. Without a state, a codeword's rank is its index."""
        return indices, np.ones(indices.shape, bool)

    def from_indices(self, indices: IntegerArray, *, like: Symbols | None = None, chroma: bool = False) -> Symbols:
        """The symbols that send a given index table. A codeword outside its block's state codebook escapes.

        Args:
            indices: Integers, (rows, columns).
            like: Symbols of the same plane, whose size, chroma and header the result keeps.
            chroma: Whether the plane is Cb or Cr.

        Returns:
            `Symbols` for `write`.

        Raises:
            SymbolError: An index is out of range, or would have to escape and the codec has no `escape`.
            OptionError: The method has two stages, or its state is not two codewords.
        """
        self.check_index_table()
        table = index_tables.checked_indices(integers(indices, "indices"), self.options["codebook_size"])
        schedule = schedule_for(self.layout, (grid_of(table.shape, 1),))
        return self.from_ranks(*self.ranks_of(table, KINDS[bool(chroma)], schedule), like=like, chroma=chroma)

    def from_ranks(
        self,
        ranks: IntegerArray,
        searched: IntegerArray | None = None,
        *,
        like: Symbols | None = None,
        chroma: bool = False,
    ) -> Symbols:
        """The symbols with these ranks, and with the indices that a decoder would find.

        Args:
            ranks: Integers, (rows, columns). Where `searched` holds, they are indices.
            searched: bool (rows, columns). By default it holds for the basic blocks alone.
            like: Symbols of the same plane, whose size, chroma and header the result keeps.
            chroma: Whether the plane is Cb or Cr.

        Returns:
            `Symbols` for `write`.

        Raises:
            SymbolError: A rank is out of range, a basic block is not searched, or a block escapes without `escape`.
            OptionError: The method has two stages, or its state is not two codewords.
        """
        self.check_index_table()
        backend = self.kernels()
        table = integers(ranks, "ranks")
        schedule = schedule_for(self.layout, (grid_of(table.shape, 1),))
        searched = schedule.slot_at[0] < schedule.basic if searched is None else searched
        plane = index_tables.plane_of(table, searched, like, self.block)
        super_codebook = self.super_codebook(KINDS[bool(chroma)])

        def decode(planes: Sequence[GivenPlane]) -> list[Symbols]:
            passes = self.write_blocks(backend, super_codebook, schedule, GivenSymbols(planes, schedule, None))
            return symbols_of(passes, schedule, [plane.size], backend.to_host, self.device)

        [symbols] = backend.map(decode, [plane])
        return symbols if like is None else symbols._replace(chroma=like.chroma, header=like.header)

    def state_codebook(
        self,
        above: IntegerArray | None = None,
        left: IntegerArray | None = None,
        *,
        below: IntegerArray | None = None,
        right: IntegerArray | None = None,
        chroma: bool = False,
    ) -> Tensor:
        """The state codebooks of blocks with these neighbours. Give one neighbour across and one up or down.

        Args:
            above: Integers, (n,): the upper neighbours' indices. In any of the four, -1 is a missing neighbour.
            left: The left neighbours'.
            below: In place of `above`, for the blocks above the diagonal of that layout.
            right: In place of `left`, for the blocks below it.
            chroma: Whether the plane is Cb or Cr.

        Returns:
            int64 (n, M): indices, in the order of their ranks.

        Raises:
            SymbolError: An index is out of range, or the shapes differ.
            OptionError: The method has two stages, or its state is not two codewords.
        """
        self.check_index_table()
        given = {UP: above, LEFT: left, DOWN: below, RIGHT: right}
        sides, neighbours = index_tables.neighbour_pair(given, self.options["codebook_size"])
        state_function, kind = self.state_function_of(sides, self.super_codebook(KINDS[bool(chroma)]))
        found = index_tables.state_codebooks(state_function, kind, neighbours, working_device(self.device))
        return found.to(self.device)

    def state_function_of(self, sides: tuple[int, int], super_codebook: SuperCodebook) -> tuple[StateFunction, int]:
        """One that ranks by the neighbours on these sides, and their `kind` in it."""
        raise OptionError(f"{self.method.name} has no state codebooks: a block's state is not two codewords")


def _with_chroma(luma: Sequence[Symbols], chroma: Sequence[Symbols], headers: Sequence[Stream]) -> list[Symbols]:
    planes = iter(chroma)
    return [
        symbols._replace(chroma=tuple(itertools.islice(planes, header.channels - 1)), header=header)
        for symbols, header in zip(luma, headers, strict=True)
    ]
