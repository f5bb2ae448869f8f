"""From format 3 on, masks, text and pixel art may be kept exactly, in the code of `lossless`."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream
from smvq_torch.lossless_planes import pack_samples, unpack_samples

FIRST_VERSION = 3
_MOST_GROWTH = Fraction(3, 2)  # over the lossy stream
_NEGLIGIBLE_BPP, _NEGLIGIBLE_FROM = Fraction(1, 10), 75  # from this quality up, so small a stream is always worth it
_SAMPLED_ROWS = 64
_LEAST_REPEATS = Fraction(1, 3)  # the share of pixels that equal both their left and their upper neighbour
_FEW_COLOURS = 32


def looks_drawn(pixels: np.ndarray) -> bool:
    """A test on a few rows of uint8 (C, H, W), which spares most photographs a second encoding."""
    rows = np.arange(0, pixels.shape[1], -(-pixels.shape[1] // _SAMPLED_ROWS))
    weights = 256 ** np.arange(len(pixels))
    own, above = (np.tensordot(weights, pixels[:, at], 1) for at in (rows, np.maximum(rows - 1, 0)))
    repeats = int(np.count_nonzero((own[:, 1:] == own[:, :-1]) & (own == above)[:, 1:]))
    return repeats >= _LEAST_REPEATS * own.size or len(np.unique(own)) <= _FEW_COLOURS


def most_bytes(lossy_bytes: int, area: int, quality: int | None, bpp: float | None) -> Fraction:
    """The size up to which an exact stream takes the place of the lossy one."""
    if bpp is not None:
        return Fraction(str(bpp)) * area / 8
    negligible = _NEGLIGIBLE_BPP * area / 8 if quality is not None and quality >= _NEGLIGIBLE_FROM else 0
    return max(_MOST_GROWTH * lossy_bytes, Fraction(negligible))


def exact_codes(pixels: Sequence[Tensor]) -> dict[int, tuple[bytes]]:
    """For those pictures that look drawn, by their numbers."""
    arrays = {number: own.cpu().numpy() for number, own in enumerate(pixels)}
    drawn = {number: own for number, own in arrays.items() if looks_drawn(own)}
    return {number: (code,) for number, code in zip(drawn, pack_samples(list(drawn.values())), strict=True)}


def is_exact(stream: Stream) -> bool:
    """Any other stream has a header and at least one code."""
    return stream.version >= FIRST_VERSION and len(stream.codes) == 1


def decode_exact(streams: Sequence[Stream]) -> list[Tensor]:
    jobs = [(own.codes[0], (own.channels, own.height, own.width), np.uint8) for own in streams]
    return list(map(torch.from_numpy, unpack_samples(jobs)))
