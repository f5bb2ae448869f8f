"""`Published`, the base of the published methods. To `BlockCodec` it adds the ways to and from `Symbols`."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from smvq_torch._decoding import GroupDecoder, Streams, decode_mixed
from smvq_torch._runtime.devices.batching import split_by_area
from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch._runtime.limits import check_size
from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import ModelError, OptionError, SymbolError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.picture import Picture
from smvq_torch.methods.common import index_tables
from smvq_torch.methods.common.codec import BlockCodec, chroma_codes, luma_codes, packed_by_kind, planes_by_kind
from smvq_torch.methods.common.given import GivenPlane, GivenSymbols, given_plane, integers
from smvq_torch.methods.common.super_codebook import SuperCodebook
from smvq_torch.methods.common.symbols import symbols_of
from smvq_torch.side_match.colour import chroma_size
from smvq_torch.side_match.protocol import Backend, PlaneLike
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT, UP, Schedule, Size, schedule_for
from smvq_torch.side_match.states import StateFunction
from smvq_torch.symbols import Symbols

IntegerArray = Tensor | np.ndarray
T = TypeVar("T")
R = TypeVar("R")


class _GivenPicture(NamedTuple):
    frame: Stream
    planes: list[GivenPlane]  # luma, and then Cb and Cr if it is in colour

    @property
    def area(self) -> int:
        return self.frame.width * self.frame.height


class Published(BlockCodec):
    """A codec that has indices, as `create_codec` makes it for every method but `learned` and `lossless`.

    On those two, each of these methods raises an `OptionError`.
    """

    def symbols(self, images: Images) -> list[Symbols]:
        """Return what a published method chooses for each block: its codeword's index, and that codeword's rank.

        Args:
            images: As for `smvq_torch.encode`.

        Returns:
            A `Symbols` for each image, on the codec's device.

        Raises:
            ImageError: An image cannot be read, or has a wrong shape, type or range.
        """
        backend = self.kernels()

        def of_planes(kind: str, planes: Sequence[PlaneLike]) -> list[Symbols]:
            if not planes:
                return []
            sizes = [(plane.shape[-2], plane.shape[-1]) for plane in planes]
            schedule = self.schedule(sizes)
            writers = self._host_writers(backend, len(planes))
            blocks = backend.split(planes, schedule, self.block)
            passes = self.encode_blocks(backend, self.super_codebook(kind), schedule, blocks, writers)
            return symbols_of(passes, schedule, sizes, backend.to_host, self.device)

        def of_pictures(pictures: Sequence[Picture]) -> list[Symbols]:
            by_kind = planes_by_kind(backend, backend.adopt([picture.pixels for picture in pictures]))
            luma = of_planes("luma", by_kind["luma"])
            chroma = of_planes("chroma", by_kind["chroma"])
            return _with_chroma(luma, chroma, [self._frame(picture) for picture in pictures])

        pictures = as_pictures(images, self.max_pixels)
        parts = split_by_area(pictures, lambda picture: picture.area, backend.batch_pixels)
        return [symbols for part in parts for symbols in backend.map(of_pictures, part)]

    def _check_own(self, stream: Stream) -> None:
        """Raise unless the stream is this codec's. Another's indices and ranks would be of other codebooks."""
        if (stream.method, stream.options) != (self.method.number, self._numbers):
            method = self.method.sibling(stream.method)
            options = "".join(f", {name}={value!r}" for name, value in method.from_numbers(stream.options).items())
            raise OptionError(f"the stream is of other settings; read it with create_codec({method.name!r}{options})")
        if stream.model not in (self.model.hash, self.model.full_hash):
            raise ModelError(f"the stream needs model {stream.model.hex()}, and this codec has {self.model.hash.hex()}")

    def read(self, streams: Streams) -> list[Symbols]:
        """Read the symbols in streams, without painting pixels. They equal `symbols` of the streams' source images.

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
            if not codes:
                return []
            schedule = self.schedule(sizes)
            readers = self._host_readers(backend, codes)
            passes = self.decode_blocks(backend, self.super_codebook(kind), schedule, readers)
            readers.finish()
            return symbols_of(passes, schedule, sizes, backend.to_host, self.device)

        def of_streams(some: Sequence[Stream]) -> list[Symbols]:
            self._check_lengths(some)
            luma = of_planes("luma", *luma_codes(some))
            chroma = of_planes("chroma", *chroma_codes(some))
            return _with_chroma(luma, chroma, [stream._replace(codes=()) for stream in some])

        def of_group(group: Sequence[Stream]) -> list[Symbols]:
            return self._in_batches(backend, of_streams, group, area=lambda stream: stream.width * stream.height)

        def reader_of(stream: Stream) -> GroupDecoder[Symbols]:
            self._check_own(stream)
            return of_group

        return decode_mixed(streams, reader_of, self.max_pixels)

    def _in_batches(
        self, backend: Backend, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], area: Callable[[T], int]
    ) -> list[R]:
        parts = split_by_area(items, area, backend.batch_pixels)
        return [result for part in parts for result in backend.map(function, part, few=self.exchanges)]

    def write(self, symbols: Symbols | Iterable[Symbols]) -> list[bytes]:
        """Write streams that hold exactly these symbols. This is the inverse of `read`.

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

        def codes_of(kind: str, planes: Sequence[GivenPlane]) -> list[bytes]:
            if not planes:
                return []
            sizes = [plane.size for plane in planes]
            schedule = self.schedule(sizes)
            writers = self._host_writers(backend, len(planes))
            given = GivenSymbols(planes, schedule, writers)
            passes = self.write_blocks(backend, self.super_codebook(kind), schedule, given)
            given.check(symbols_of(passes, schedule, sizes, backend.to_host, CPU))
            return writers.finish()

        def streams_of(some: Sequence[_GivenPicture]) -> list[bytes]:
            luma = codes_of("luma", [picture.planes[0] for picture in some])
            chroma = codes_of("chroma", [plane for picture in some for plane in picture.planes[1:]])
            return packed_by_kind([picture.frame for picture in some], luma, chroma)

        pictures = []
        for number, item in enumerate(items):
            name = f"image {number}: " if len(items) > 1 else ""
            pictures.append(self._given_picture(item, name))
        return self._in_batches(backend, streams_of, pictures, area=lambda picture: picture.area)

    def _given_picture(self, symbols: Symbols, name: str) -> _GivenPicture:
        """Check the form of one image's symbols, and return its frame and its planes."""
        planes = [given_plane(symbols, name, self.block)]
        height, width = planes[0].size
        check_size(width, height, self.max_pixels)
        if not isinstance(symbols.chroma, Sequence) or len(symbols.chroma) not in (0, 2):
            raise SymbolError(f"{name}chroma must be empty, or the Symbols of Cb and of Cr")
        for plane, plane_name in zip(symbols.chroma, ("Cb", "Cr"), strict=False):
            planes.append(given_plane(plane, f"{name}{plane_name}: ", self.block, chroma_size(planes[0].size)))
        frame = Stream(
            method=self.method.number,
            options=self._numbers,
            width=width,
            height=height,
            channels=len(planes),
            model=self.model_hash,
            codes=(),
        )
        header = frame if symbols.header is None else symbols.header
        if not isinstance(header, Stream):
            raise SymbolError(f"{name}header must be None, or the header of Symbols that `read` or `symbols` gave")
        if header.alpha is not None and (header.height, header.width) != (height, width):
            raise SymbolError(f"{name}the header holds the alpha of a picture of another size")
        least_version = 2 if header.sampled_alpha else 1  # format 1 has alpha only in runs
        frame = frame._replace(
            version=max(self.stream_version, least_version),
            alpha=header.alpha,
            sampled_alpha=header.sampled_alpha,
            profile=header.profile,
            metadata=header.metadata,
        )
        return _GivenPicture(frame, planes)

    def check_index_table(self) -> None:
        """Raise unless one index table is all that a plane sends."""
        raise OptionError(
            f"{self.method.name} sends more than an index table, and its state is not two codewords; "
            "change the Symbols that `read` gives, and `write` them"
        )

    def ranks_of(self, indices: np.ndarray, kind: str, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        """Return the `ranks` and `searched` of one plane's indices. Without a state, a codeword's rank is its index."""
        return indices, np.ones(indices.shape, bool)

    def from_indices(self, indices: IntegerArray, *, like: Symbols | None = None, chroma: bool = False) -> Symbols:
        """Return the symbols that send a given index table. A codeword outside its block's state codebook escapes.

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
        schedule = schedule_for(self.layout, (table.shape,))
        ranks, searched = self.ranks_of(table, _kind(chroma), schedule)
        return self.from_ranks(ranks, searched, like=like, chroma=chroma)

    def from_ranks(
        self,
        ranks: IntegerArray,
        searched: IntegerArray | None = None,
        *,
        like: Symbols | None = None,
        chroma: bool = False,
    ) -> Symbols:
        """Return the symbols with these ranks, and with the indices that a decoder would find.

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
        schedule = schedule_for(self.layout, (table.shape,))
        if searched is None:
            searched = schedule.slot_at[0] < schedule.basic
        plane = index_tables.plane_of(table, searched, like, self.block)
        super_codebook = self.super_codebook(_kind(chroma))

        def decode(planes: Sequence[GivenPlane]) -> list[Symbols]:
            given = GivenSymbols(planes, schedule, writers=None)
            passes = self.write_blocks(backend, super_codebook, schedule, given)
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
        """Return the state codebooks of blocks with these neighbours. Give one neighbour across and one up or down.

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
        super_codebook = self.super_codebook(_kind(chroma))
        state_function, kind = self.state_function_of(sides, super_codebook)
        found = index_tables.state_codebooks(state_function, kind, neighbours, working_device(self.device))
        return found.to(self.device)

    def state_function_of(self, sides: tuple[int, int], super_codebook: SuperCodebook) -> tuple[StateFunction, int]:
        """Return a state function that looks at these two sides, and the `kind` that selects their cost tables."""
        raise OptionError(f"{self.method.name} has no state codebooks: a block's state is not two codewords")


def _kind(chroma: bool) -> str:
    return "chroma" if chroma else "luma"


def _with_chroma(luma: Sequence[Symbols], chroma: Sequence[Symbols], headers: Sequence[Stream]) -> list[Symbols]:
    """Give each luma plane its header and, if the picture is in colour, the next two planes of chroma."""
    unused = iter(chroma)
    pictures = []
    for symbols, header in zip(luma, headers, strict=True):
        own_chroma = tuple(itertools.islice(unused, header.channels - 1))
        pictures.append(symbols._replace(chroma=own_chroma, header=header))
    return pictures
