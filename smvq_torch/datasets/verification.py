"""Decodes a stream that was just made, before anything relies on it."""

from collections.abc import Sequence
from typing import Any

import torch

from smvq_torch._runtime.devices import choice
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import Codec
from smvq_torch.errors import DeviceFault, SmvqError, StreamError
from smvq_torch.images.picture import Picture
from smvq_torch.learned.exact import is_exact
from smvq_torch.registry import METHODS

SECOND_OPINION_EVERY = 16  # batches, from the first on


def holds_exactly(stream: Stream) -> bool:
    """Whether a stream of any method gives back the very samples that it was made from."""
    return stream.sampling is not None or (stream.method == METHODS["learned"].number and is_exact(stream))


def same_samples(first: Picture, second: Picture) -> bool:
    """Whether two pictures have the same samples, bit for bit, so that NaN equals itself."""
    samples = first.tensor().cpu().contiguous()
    other = second.tensor().cpu().contiguous()
    alike = (samples.dtype, first.sampling) == (other.dtype, second.sampling)
    return alike and torch.equal(samples.view(torch.uint8), other.view(torch.uint8))


class Verifier:
    """Decodes each batch where it was encoded. A GPU could make one mistake both ways, so the CPU checks a share."""

    def __init__(self, codec: Codec[Any]) -> None:
        self.codec = codec
        self.batches = 0
        self.passed = 0
        self.first = self.last = ""  # the names of the first and the last picture that passed
        self.on_gpu = choice.is_gpu(codec.device) and not codec.exact  # `lossless` runs on the CPU

    def _fault(self, name: str, what: str) -> DeviceFault:
        distrust = "No file of this run was written before it"
        if self.passed:
            distrust = f"Distrust all {self.passed:,} streams that this run made before it"
            distrust += f", from that of {self.first} to that of {self.last}"
        return DeviceFault(
            f"{name}: {self.codec.device} gave a wrong result: {what}, so the run was stopped. {distrust}. "
            "Run it again with --force on another device"
        )

    def _second_opinion(self, streams: Sequence[bytes], decoded: Sequence[Picture], names: Sequence[str]) -> None:
        settings: dict[str, Any] = {"model": self.codec.model, "max_pixels": self.codec.max_pixels, "backend": "numba"}
        for stream, found, name in zip(streams, decoded, names, strict=True):
            try:
                [expected] = decode_pictures(stream, **settings)
            except StreamError as error:
                raise self._fault(name, f"the CPU cannot decode its stream ({error})") from None
            if not same_samples(expected, found):
                raise self._fault(name, "the CPU decodes its stream to other pixels")

    def _failure(self, names: Sequence[str], what: str) -> SmvqError:
        if self.on_gpu:
            return self._fault(names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}", what)
        return StreamError(f"it failed verification, and was not written: {what}")

    def decoded(self, pictures: Sequence[Picture], streams: Sequence[bytes], names: Sequence[str]) -> list[Picture]:
        """Decode and check a batch of streams."""
        if not streams:
            return []
        try:
            decoded = self.codec.decode_pictures(streams)
        except StreamError as error:
            raise self._failure(names, str(error)) from None
        for picture, stream, back, name in zip(pictures, streams, decoded, names, strict=True):
            if back.size != picture.size or (self.codec.is_exact(stream) and not same_samples(picture, back)):
                raise self._failure([name], "its stream decodes to other samples")
        if self.on_gpu and self.batches % SECOND_OPINION_EVERY == 0:
            self._second_opinion(streams, decoded, names)
        self.first = self.first or names[0]
        self.last = names[-1]
        self.batches += 1
        self.passed += len(streams)
        return decoded
