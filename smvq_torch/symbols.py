"""`Symbols`: what a published method chose for each block of a picture, as tensors."""

from typing import NamedTuple

from torch import Tensor


class Symbols(NamedTuple):
    """What `codec.symbols` gives for one image. Each tensor has an element for each 4×4 block of grey or luma.

    Attributes:
        indices: int64 (rows, columns): the block's codeword, as a row of `codec.codebook`. It is -1 where `ssmwvq3`
            merged the block into a larger one.
        ranks: int64 (rows, columns): that codeword's place in the block's state codebook. Where `searched` holds, it
            is the index.
        searched: bool (rows, columns): whether the block was coded from the whole super codebook, because it is basic
            or it escaped.
        chroma: For a colour image, the `Symbols` of Cb and of Cr, which index a codebook of their own.

    Example:
        >>> [symbols] = smvq_torch.create_codec("smvq").symbols(torch.rand(1, 8, 12))
        >>> symbols.searched.int().tolist()
        [[1, 1, 1], [1, 0, 0]]
    """

    indices: Tensor
    ranks: Tensor
    searched: Tensor
    chroma: tuple["Symbols", ...] = ()
