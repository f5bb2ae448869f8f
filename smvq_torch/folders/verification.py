"""Decodes a stream that was just made, before anything relies on it."""

from collections.abc import Sequence
from typing import Any

import torch

from smvq_torch.codec import Codec
from smvq_torch.errors import StreamError
from smvq_torch.images.picture import Picture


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
