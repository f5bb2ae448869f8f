"""The trial of a published method: a few small pictures, through its encoder and its decoder."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch

from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.bitstream import container
from smvq_torch.codec import Codec
from smvq_torch.images.pattern import pattern
from smvq_torch.images.picture import Picture
from smvq_torch.side_match.schedule import Size

BatchSizes = Sequence[Sequence[Size]]  # for each batch, the size of each picture


def answers(codec: Codec[Any], batch_sizes: BatchSizes, name: str, device: torch.device) -> Iterator[object]:
    """Yield each batch's streams and then its pixels, from the backend of this name. Every other picture is grey."""
    backend = codec.kernels_named(name, device)
    for sizes in batch_sizes:
        pictures = []
        for number, (height, width) in enumerate(sizes):
            channels = 1 if number % 2 else 3
            pictures.append(Picture(pattern(height, width)[:channels]))
        frames = [codec._frame(picture) for picture in pictures]
        streams = codec.encode_batch(backend, pictures, frames)
        yield streams
        yield codec.decode_batch(backend, [container.unpack(data) for data in streams])


def trial_of(codec: Codec[Any], batch_sizes: BatchSizes) -> Trial:
    """Return a trial that compares Triton on the codec's device with torch on the CPU."""
    subject = codec.method.number, codec._numbers, codec.model_hash, repr(batch_sizes)
    tried = partial(answers, codec, batch_sizes, "triton", working_device(codec.device))
    trusted = partial(answers, codec, batch_sizes, "torch", CPU)
    return Trial(subject, tried, trusted)
