"""The part of `Codec` that opens a method's indices: its description, and its refusal for methods that have none."""

from collections.abc import Iterable

import numpy as np
from torch import Tensor

from smvq_torch._decoding import Streams
from smvq_torch.errors import OptionError
from smvq_torch.images.batch import Images
from smvq_torch.options import MethodOptions
from smvq_torch.symbols import Symbols

Integers = Tensor | np.ndarray


class IndexMethods:
    method: MethodOptions

    def _no_symbols(self) -> OptionError:
        return OptionError(f"only the published methods have symbols, and {self.method.name} is not one")

    def symbols(self, images: Images) -> list[Symbols]:
        """What a published method chooses for each block: its codeword's index, and that codeword's rank.

        Args:
            images: As for `smvq_torch.encode`.

        Returns:
            A `Symbols` for each image, on the codec's device.

        Raises:
            OptionError: The method is `learned` or `lossless`.
            ImageError: An image cannot be read, or has a wrong shape, type or range.
        """
        raise self._no_symbols()

    def read(self, streams: Streams) -> list[Symbols]:
        """What streams hold, without painting their pixels. It equals `symbols` of the images that they were made from.

        Args:
            streams: One stream, or any number, of this codec's method, options and model.

        Returns:
            A `Symbols` for each, on the codec's device.

        Raises:
            OptionError: The method has no symbols, or a stream was made with another method or other options.
            ModelError: A stream was made with another model.
            StreamError: A stream is damaged.
        """
        raise self._no_symbols()

    def write(self, symbols: Symbols | Iterable[Symbols]) -> list[bytes]:
        """The inverse of `read`: streams that hold exactly these symbols.

        Args:
            symbols: One `Symbols`, or any number.

        Returns:
            A stream for each.

        Raises:
            SymbolError: No stream can hold them, or their ranks do not lead to their indices. It names the block.
            OptionError: The method has no symbols.
            LimitError: A picture is over the pixel limit.
        """
        raise self._no_symbols()

    def from_indices(self, indices: Integers, *, like: Symbols | None = None, chroma: bool = False) -> Symbols:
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
        raise self._no_symbols()

    def from_ranks(
        self, ranks: Integers, searched: Integers | None = None, *, like: Symbols | None = None, chroma: bool = False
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
        raise self._no_symbols()

    def state_codebook(
        self,
        above: Integers | None = None,
        left: Integers | None = None,
        *,
        below: Integers | None = None,
        right: Integers | None = None,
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
        raise self._no_symbols()
