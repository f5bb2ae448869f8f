"""A third-generation model in floating point, and its way to and from a model file."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch.errors import OptionError
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.model import KINDS, codebook_name
from smvq_torch.learned.filters.light import CLIP_SHIFTS, NEIGHBOURS
from smvq_torch.learned.third_generation import parts_of
from smvq_torch.learned.training.blocks.light import FloatLight
from smvq_torch.learned.training.blocks.modes import Modes
from smvq_torch.learned.training.blocks.network import FloatNetwork, Sizes
from smvq_torch.learned.training.blocks.tokens import Tokens
from smvq_torch.learned.training.float_convolutional import FloatFilter
from smvq_torch.learned.training.weighting import REACH, STRENGTHS
from smvq_torch.models.store import Model

_LUMA, _CHROMA = c.USUAL_WIDTHS
_MULTIPLE = 16  # of the counts of modes, coefficients and the filter's channels


@dataclass(frozen=True)
class BlockArchitecture:
    """The sizes of a third-generation model of `learned`.

    Args:
        luma: For blocks of 8×8, 16×16 and 32×32: the number of modes, the side of the band of frequencies (8 or 16),
            the most coefficients, and the network's hidden units. The modes and coefficients are multiples of 16,
            and the hidden units of 32. Unless 8×8 has all 64 coefficients, no quality is close to lossless.
        chroma: The same for the two chroma planes.
        filter_width: The channels of the convolutional filter, a multiple of 16.
        filter_depth: Its hidden layers.
        light_neighbours: How many neighbours the light filter reads, for luma and for chroma. At most 12.
        rate_weight: λ, in 1/4096 of a squared step for a bit.
        chroma_step: Chroma's step, in 1/256 of luma's.
        step_scale: What a `quality`'s step is multiplied by, in 1/256.

    Raises:
        OptionError: The format has no such sizes.

    Example:
        >>> small = ((16, 8, 32, 32),) * 3
        >>> BlockArchitecture(luma=small, chroma=small, filter_depth=2).luma[0].modes
        16
    """

    luma: tuple[Sizes, ...] = (Sizes(256, 8, 64, _LUMA), Sizes(64, 16, 112, _LUMA), Sizes(32, 16, 80, _LUMA))
    chroma: tuple[Sizes, ...] = (Sizes(32, 8, 64, _CHROMA), Sizes(32, 8, 48, _CHROMA), Sizes(16, 8, 48, _CHROMA))
    filter_width: int = 32
    filter_depth: int = 7
    light_neighbours: tuple[int, int] = (8, 4)
    rate_weight: int = 220
    chroma_step: int = 228
    step_scale: int = 290

    def __post_init__(self) -> None:
        try:
            for kind in KINDS:
                object.__setattr__(self, kind, tuple(Sizes(*sizes) for sizes in getattr(self, kind)))
            fits = self._is_in_format()
        except TypeError:
            fits = False
        if not fits:
            raise OptionError(f"the format has no model of these sizes: {self}")

    def _is_in_format(self) -> bool:
        for of_kind in (self.luma, self.chroma):
            if len(of_kind) != c.SIZES or not all(_fits(size, sizes) for size, sizes in enumerate(of_kind)):
                return False
        if self.filter_width % _MULTIPLE != 0:
            return False
        has_filter = self.filter_width > 0 and self.filter_depth > 0
        return has_filter and all(0 < count <= len(NEIGHBOURS) for count in self.light_neighbours)

    @staticmethod
    def of(model: Model) -> "BlockArchitecture":
        blocks, convolutional, light = parts_of(model)
        sizes = [
            Sizes(
                modes=len(codebook.bases),
                band=codebook.band,
                coefficients=codebook.bases.shape[1],
                hidden=len(codebook.hidden.bias),
            )
            for codebook in blocks.codebooks
        ]
        luma_neighbours = light.luma.by_mode.shape[1] // len(CLIP_SHIFTS)
        chroma_neighbours = light.chroma.by_mode.shape[1] // len(CLIP_SHIFTS)
        return BlockArchitecture(
            luma=tuple(sizes[: c.SIZES]),
            chroma=tuple(sizes[c.SIZES :]),
            filter_width=len(convolutional.layers[0].bias),
            filter_depth=len(convolutional.layers) - 1,
            light_neighbours=(luma_neighbours, chroma_neighbours),
            rate_weight=blocks.calibration.rate_weight,
            chroma_step=blocks.calibration.chroma_step,
            step_scale=blocks.calibration.step_scale,
        )


def _fits(size: int, sizes: Sizes) -> bool:
    """Whether the format has a codebook of these sizes for blocks of this size."""
    if sizes.band not in c.BANDS[: size + 1] or sizes.hidden % c.HIDDEN_TILE:
        return False
    counts_and_limits = (
        (sizes.modes, c.MAX_MODES),
        (sizes.coefficients, min(sizes.band**2, c.MAX_COEFFICIENTS)),
        (sizes.hidden, c.MAX_HIDDEN),
    )
    return all(0 < count <= limit and count % _MULTIPLE == 0 for count, limit in counts_and_limits)


def frequency_weights(side: int) -> Tensor:
    """Return what each frequency is multiplied by before it is quantised: (WEIGHTING_STRENGTHS, side, side)."""
    frequencies = torch.arange(side, dtype=torch.float64) * c.UNIT / side  # in those of an 8×8 block
    bell = torch.exp(-frequencies.square() / (2 * REACH**2))
    strengths = torch.tensor(STRENGTHS, dtype=torch.float64)
    return 1 + strengths[:, None, None] * bell[:, None] * bell


class FloatCodebook(nn.Module):
    weightings: Tensor  # (WEIGHTING_STRENGTHS, band²): takes a spectrum to weighted, orthonormal coefficients

    def __init__(self, size: int, sizes: Sizes, sources: int, tags: int) -> None:
        super().__init__()
        self.sizes = sizes
        self.modes = Modes(sizes)
        self.network = FloatNetwork(size, sizes, sources, tags)
        side = c.UNIT << size
        weights = frequency_weights(side)[:, : sizes.band, : sizes.band].flatten(1)
        weightings = weights / weights[:, :1] * side / 4  # a spectrum is the orthonormal DCT times 4 / side
        self.register_buffer("weightings", weightings.float(), persistent=False)


class FloatThird(nn.Module):
    def __init__(self, architecture: BlockArchitecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.tokens = Tokens()
        tags = 0
        self.books: list[FloatCodebook] = []
        for of_kind, sources in ((architecture.luma, c.LUMA_SOURCES), (architecture.chroma, c.CHROMA_SOURCES)):
            tags = max(tags, c.FIRST_MODE_TAG + sum(sizes.modes for sizes in of_kind))
            self.books += [FloatCodebook(size, sizes, sources, tags) for size, sizes in enumerate(of_kind)]
        self.codebooks = nn.ModuleList(self.books)
        self.filter = FloatFilter(architecture.filter_width, architecture.filter_depth, generation=3)
        luma_neighbours, chroma_neighbours = architecture.light_neighbours
        self.light_luma = FloatLight(luma_neighbours, tags)
        self.light_chroma = FloatLight(chroma_neighbours, tags)

    def export(self) -> Model:
        tensors = self.tokens.export() | self.filter.export("filter") | {"format": np.array([3], np.int32)}
        tensors |= self.light_luma.export("light.luma") | self.light_chroma.export("light.chroma")
        for number, codebook in enumerate(self.books):
            kind, size = divmod(number, c.SIZES)
            name = codebook_name(KINDS[kind], size)
            of_codebook = codebook.modes.export() | codebook.network.export()
            tensors |= {f"{name}.{key}": value for key, value in of_codebook.items()}
        for size in range(c.SIZES):
            side = c.UNIT << size
            weights = frequency_weights(side) * 2**c.FREQUENCY_WEIGHT_BITS
            tensors[f"emphasis.{side}"] = weights.round().numpy().astype(np.int16)
        for name in ("rate_weight", "chroma_step", "step_scale"):
            tensors[name] = np.array([getattr(self.architecture, name)], np.int32)
        return Model(tensors, "the trained model")

    def restore(self, model: Model) -> None:
        blocks, convolutional, light = parts_of(model)
        self.filter.restore(convolutional.layers)
        self.light_luma.restore(light.luma)
        self.light_chroma.restore(light.chroma)
        self.tokens.restore(blocks)
        for codebook, stored in zip(self.books, blocks.codebooks, strict=True):
            codebook.modes.restore(stored)
            codebook.network.restore(stored)
