"""Decodes a stream that was just made, before anything relies on it."""

from collections.abc import Sequence
from typing import Any

import torch

from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import Codec
from smvq_torch.errors import StreamError
from smvq_torch.images.picture import Picture
from smvq_torch.learned.exact import is_exact
from smvq_torch.registry import METHODS


def holds_exactly(stream: Stream) -> bool:
    """Whether a stream of any method gives back the very samples that it was made from."""
    return stream.sampling is not None or (stream.method == METHODS["learned"].number and is_exact(stream))


def same_samples(first: Picture, second: Picture) -> bool:
    """Bit for bit, so NaN equals itself."""
    samples, other = first.tensor().cpu().contiguous(), second.tensor().cpu().contiguous()
    alike = (samples.dtype, first.sampling) == (other.dtype, second.sampling)
    return alike and torch.equal(samples.view(torch.uint8), other.view(torch.uint8))


def verified(codec: Codec[Any], pictures: Sequence[Picture], streams: Sequence[bytes]) -> list[Picture]:
    """Returns what the streams decode to."""
    try:
        decoded = codec.decode_pictures(streams)
    except StreamError as error:
        raise StreamError(f"it failed verification, and was not written: {error}") from None
    for picture, stream, back in zip(pictures, streams, decoded, strict=True):
        if back.size != picture.size or (codec.is_exact(stream) and not same_samples(picture, back)):
            raise StreamError("it failed verification, and was not written: its stream decodes to other samples")
    return decoded
