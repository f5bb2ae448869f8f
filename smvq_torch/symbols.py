"""`Symbols`: what a published method chose for each block of a picture, as tensors."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream

MERGED = -1  # in place of the index of a block that ssmwvq3 merged into a larger one


class _Fields(NamedTuple):
    """The four fields that `Symbols` unpacks into."""

    indices: Tensor
    ranks: Tensor
    searched: Tensor
    chroma: tuple["Symbols", ...] = ()


class Symbols(_Fields):
    """All that a stream says about one image. Each tensor has an element for each block of grey or luma.

    It unpacks into its first four fields. The others are None unless the method sends them. `_replace` takes any.

    Attributes:
        indices: int64 (rows, columns): the block's codeword, as a row of `codec.codebook`. It is -1 where `ssmwvq3`
            merged the block into a larger one.
        ranks: int64 (rows, columns): that codeword's place in the block's state codebook. Where `searched` holds, it
            is the index.
        searched: bool (rows, columns): whether the block was coded from the whole super codebook, because it is basic
            or it escaped.
        chroma: For a colour image, the `Symbols` of Cb and of Cr, which index a codebook of their own.
        size: The plane's height and width in pixels. None stands for whole blocks.
        dc: Of `dct-fsvq`, int64 (rows, columns): the DC coefficient, in steps of `thd`.
        first_stage: With two stages, the `Symbols` of the first.
        merges: Of `ssmwvq3`, int64 (rows, columns): 8 or 16 where the block is part of a merged one, and 0 elsewhere.
        merged_indices: Likewise, the merged block's index in the codebook of its size, and -1 elsewhere.
        header: The stream's alpha, colour profile and metadata, which `write` copies.

    Example:
        >>> [symbols] = smvq_torch.create_codec("smvq").symbols(torch.rand(1, 8, 12))
        >>> symbols.searched.int().tolist()
        [[1, 1, 1], [1, 0, 0]]
    """

    size: tuple[int, int] | None = None
    dc: Tensor | None = None
    first_stage: "Symbols | None" = None
    merges: Tensor | None = None
    merged_indices: Tensor | None = None
    header: Stream | None = None

    def __new__(
        cls,
        indices: Tensor,
        ranks: Tensor,
        searched: Tensor,
        chroma: tuple["Symbols", ...] = (),
        *,
        size: tuple[int, int] | None = None,
        dc: Tensor | None = None,
        first_stage: "Symbols | None" = None,
        merges: Tensor | None = None,
        merged_indices: Tensor | None = None,
        header: Stream | None = None,
    ) -> Self:
        self = super().__new__(cls, indices, ranks, searched, chroma)
        self.size = size
        self.dc = dc
        self.first_stage = first_stage
        self.merges = merges
        self.merged_indices = merged_indices
        self.header = header
        return self

    def _replace(self, **changes: Any) -> Self:
        fields = self._asdict() | vars(self)
        unknown = changes.keys() - {*fields, *Symbols.__annotations__}
        if unknown:
            raise ValueError(f"Symbols has no field {min(unknown)!r}")
        return type(self)(**(fields | changes))

    __replace__ = _replace

    def __eq__(self, other: object) -> bool:
        """Compare all fields, and tensors by their values, whatever their devices."""
        if not isinstance(other, Symbols):
            return super().__eq__(other)
        names = *self._fields, *Symbols.__annotations__
        return all(_same(getattr(self, name), getattr(other, name)) for name in names)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = _Fields.__hash__


def _same(first: object, second: object) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first.cpu(), second.cpu())
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        return False
    return first == second
