"""The whole block coder in floating point, and its way to and from a model file."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.model import KINDS, BlockModel, codebook_name
from smvq_torch.training.blocks.modes import Modes
from smvq_torch.training.blocks.network import Network, Sizes
from smvq_torch.training.blocks.tokens import Tokens
from smvq_torch.training.learned.emphasis import REACH, STRENGTHS


@dataclass(frozen=True)
class BlockArchitecture:
    """The sizes of the codebooks for 8×8, 16×16 and 32×32 blocks, and the encoder's constants."""

    luma: tuple[Sizes, ...] = (Sizes(256, 8, 64, 64), Sizes(64, 16, 128, 64), Sizes(32, 16, 128, 64))
    chroma: tuple[Sizes, ...] = (Sizes(32, 8, 48, 32), Sizes(32, 8, 48, 32), Sizes(16, 16, 96, 32))
    rate_weight: int = 270
    chroma_step: int = 228
    step_scale: int = 270

    @staticmethod
    def of(model: BlockModel) -> "BlockArchitecture":
        sizes = [Sizes(len(own.bases), own.band, own.bases.shape[1], len(own.hidden.bias)) for own in model.codebooks]
        luma, chroma = tuple(sizes[: c.SIZES]), tuple(sizes[c.SIZES :])
        return BlockArchitecture(luma, chroma, model.rate_weight, model.chroma_step, model.step_scale)


def emphasis_weights(side: int) -> Tensor:
    """(EMPHASES, side, side): what each frequency is multiplied by before it is quantised."""
    bell = torch.exp(-(torch.arange(side, dtype=torch.float64) * c.UNIT / side).square() / (2 * REACH**2))
    return 1 + torch.tensor(STRENGTHS, dtype=torch.float64)[:, None, None] * bell[:, None] * bell


class FloatCodebook(nn.Module):
    weightings: Tensor  # (EMPHASES, band²): takes a spectrum to weighted, orthonormal coefficients

    def __init__(self, size: int, sizes: Sizes, sources: int, tags: int) -> None:
        super().__init__()
        self.sizes, self.modes, self.network = sizes, Modes(size, sizes), Network(size, sizes, sources, tags)
        side = c.UNIT << size
        weights = emphasis_weights(side)[:, : sizes.band, : sizes.band].flatten(1)
        self.register_buffer("weightings", (weights / weights[:, :1] * side / 4).float(), persistent=False)


class FloatBlocks(nn.Module):
    def __init__(self, architecture: BlockArchitecture) -> None:
        super().__init__()
        self.architecture, self.tokens, tags = architecture, Tokens(), 0
        self.books: list[FloatCodebook] = []
        for own, sources in ((architecture.luma, c.LUMA_SOURCES), (architecture.chroma, c.CHROMA_SOURCES)):
            tags = max(tags, c.FIRST_MODE_TAG + sum(sizes.modes for sizes in own))
            self.books += [FloatCodebook(size, sizes, sources, tags) for size, sizes in enumerate(own)]
        self.codebooks = nn.ModuleList(self.books)

    def export(self) -> dict[str, np.ndarray]:
        tensors = self.tokens.export()
        for number, book in enumerate(self.books):
            name = codebook_name(KINDS[number // c.SIZES], number % c.SIZES)
            tensors |= {f"{name}.{key}": value for key, value in (book.modes.export() | book.network.export()).items()}
        for side in (c.UNIT << size for size in range(c.SIZES)):
            weights = emphasis_weights(side) * 2**c.EMPHASIS_BITS
            tensors[f"emphasis.{side}"] = weights.round().numpy().astype(np.int16)
        for name in ("rate_weight", "chroma_step", "step_scale"):
            tensors[name] = np.array([getattr(self.architecture, name)], np.int32)
        return tensors

    def restore(self, model: BlockModel) -> None:
        self.tokens.restore(model)
        for book, stored in zip(self.books, model.codebooks, strict=True):
            book.modes.restore(stored)
            book.network.restore(stored)
