"""From format 3 on, masks, text and pixel art may be kept exactly, in the code of `lossless`."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.bitstream.container import Stream
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.lossless import pack_samples, unpack_samples

FIRST_VERSION = 3
MOST_GROWTH = Fraction(3, 2)  # an exact stream may be so much larger than the lossy one
_NEGLIGIBLE_BPP = Fraction(1, 10)  # so small an exact stream is always worth it,
_NEGLIGIBLE_FROM = 75  # from this quality up


def affordable_bytes(area: int, quality: int | None, bpp: float | None) -> Fraction:
    """The size up to which an exact stream is taken, whatever the lossy one would cost."""
    if bpp is not None:
        return Fraction(str(bpp)) * area / 8
    if quality is not None and quality >= _NEGLIGIBLE_FROM:
        return _NEGLIGIBLE_BPP * area / 8
    return Fraction(0)


def exact_codes(backend: LearnedBackend, pixels: Sequence[Tensor]) -> dict[int, tuple[bytes]]:
    """Return the exact code of each picture that looks drawn, by its number. Only those come to the host."""
    drawn = [number for number, counts in enumerate(backend.count_repeats(pixels)) if counts.is_screen_content()]
    codes = pack_samples([as_array(pixels[number]) for number in drawn])
    return {number: (code,) for number, code in zip(drawn, codes, strict=True)}


def is_exact(stream: Stream) -> bool:
    """Whether a stream is exact. It then has one chunk, where a lossy one has a header and at least one code."""
    return stream.version == FIRST_VERSION and len(stream.codes) == 1


def decode_exact(streams: Sequence[Stream]) -> list[Tensor]:
    jobs = [(stream.codes[0], (stream.channels, stream.height, stream.width), np.uint8) for stream in streams]
    return list(map(torch.from_numpy, unpack_samples(jobs)))
