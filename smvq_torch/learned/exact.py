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
_NEGLIGIBLE_BPP, _NEGLIGIBLE_FROM = Fraction(1, 10), 75  # from this quality up, so small a stream is always worth it


def affordable_bytes(area: int, quality: int | None, bpp: float | None) -> Fraction:
    """The size up to which an exact stream is taken, whatever the lossy one would cost."""
    if bpp is not None:
        return Fraction(str(bpp)) * area / 8
    return _NEGLIGIBLE_BPP * area / 8 * (quality is not None and quality >= _NEGLIGIBLE_FROM)


def exact_codes(backend: LearnedBackend, pixels: Sequence[Tensor]) -> dict[int, tuple[bytes]]:
    """For those pictures that look drawn, by their numbers. Only they come to the host."""
    drawn = [
        number
        for number, count_repeats in enumerate(backend.count_repeats(pixels))
        if count_repeats.is_screen_content()
    ]
    codes = pack_samples([as_array(pixels[number]) for number in drawn])
    return {number: (code,) for number, code in zip(drawn, codes, strict=True)}


def is_exact(stream: Stream) -> bool:
    """Any other stream has a header and at least one code."""
    return stream.version == FIRST_VERSION and len(stream.codes) == 1


def decode_exact(streams: Sequence[Stream]) -> list[Tensor]:
    jobs = [(stream.codes[0], (stream.channels, stream.height, stream.width), np.uint8) for stream in streams]
    return list(map(torch.from_numpy, unpack_samples(jobs)))
