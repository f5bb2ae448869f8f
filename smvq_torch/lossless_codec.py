"""The method `lossless`, which keeps any samples exactly. The package `lossless/` has the algorithm."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.backends import CPU_BATCH_PIXELS
from smvq_torch._runtime.devices.choice import CPU, require_float64
from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.bitstream.container import Stream
from smvq_torch.bitstream.sampling import SAMPLE_BYTES, Sampling, is_ordinary
from smvq_torch.codec import Codec, expect_codes, packed
from smvq_torch.errors import OptionError, StreamError
from smvq_torch.images.picture import Picture
from smvq_torch.lossless import pack_samples, unpack_samples
from smvq_torch.models.store import NO_MODEL, Model
from smvq_torch.options import Options


class Host:
    """Stands in for a backend: `lossless` runs on the CPU, whatever the codec's device and backend."""

    device = CPU
    batch_pixels = CPU_BATCH_PIXELS


def _unsigned_type(dtype: str) -> type:
    return np.dtype(f"u{SAMPLE_BYTES[dtype]}").type


def _sign_bit(samples: np.ndarray) -> np.unsignedinteger:
    bits = 8 * samples.itemsize
    return samples.dtype.type(1 << (bits - 1))


def _ordered(samples: np.ndarray) -> np.ndarray:
    """Map samples to unsigned numbers in the same order. Each pattern of bits has a number of its own."""
    bits: np.ndarray = samples.view(_unsigned_type(samples.dtype.name))
    if samples.dtype.kind == "f":
        sign = _sign_bit(bits)
        return np.where(bits & sign, ~bits, bits ^ sign)
    if samples.dtype.kind == "i":
        return bits ^ _sign_bit(bits)
    return bits


def _restored(ordered: np.ndarray, dtype: str) -> np.ndarray:
    """Undo `_ordered`, for samples of this type."""
    bits = ordered
    if dtype.startswith("float"):
        sign = _sign_bit(ordered)
        bits = np.where(ordered & sign, ordered ^ sign, ~ordered)
    elif dtype.startswith("int"):
        bits = ordered ^ _sign_bit(ordered)
    return bits.view(dtype)


def _arrays(picture: Picture) -> list[np.ndarray]:
    """Return the unsigned arrays to be coded: the picture's pixels, and then its alpha if it has any."""
    return [_ordered(as_array(samples)) for samples in (picture.pixels, picture.alpha) if samples is not None]


class Lossless(Codec[Host]):
    exact = True

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if model not in (None, NO_MODEL):
            raise OptionError("lossless takes no model")
        return NO_MODEL, options

    def kernels_named(self, name: str, device: torch.device) -> Host:
        return Host()

    def kernels(self) -> Host:
        return Host()

    @property
    def stream_version(self) -> int:
        return 2

    def _frame(self, picture: Picture) -> Stream:
        sampling = picture.sampling or Sampling("grey" if len(picture.pixels) == 1 else "rgb")
        frame = super()._frame(picture._replace(alpha=None))
        return frame._replace(sampling=sampling, sampled_alpha=True, version=sampling.first_version)

    def is_exact(self, stream: bytes) -> bool:
        return True

    def encode_batch(self, backend: Host, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        codes = iter(pack_samples([array for picture in pictures for array in _arrays(picture)]))
        streams = []
        for picture, frame in zip(pictures, frames, strict=True):
            code = next(codes)
            alpha = None if picture.alpha is None else next(codes)
            streams.append(packed(frame._replace(alpha=alpha), (code,)))
        return streams

    def decode_own(self, streams: Sequence[Stream]) -> list[Picture]:
        jobs = []
        samplings = []
        for stream in streams:
            expect_codes(stream, count=1, least_bits=0)
            if stream.sampling is None:
                raise StreamError("damaged stream: it does not say what its samples are")
            samplings.append(stream.sampling)
            size = (stream.height, stream.width)
            dtype = _unsigned_type(stream.sampling.dtype)
            jobs.append((stream.codes[0], (stream.channels, *size), dtype))
            if stream.alpha is not None:
                jobs.append((stream.alpha, (1, *size), dtype))
        arrays = iter(unpack_samples(jobs))
        pictures = []

        def next_tensor(dtype: str) -> Tensor:
            samples = torch.from_numpy(_restored(next(arrays), dtype))
            if samples.dtype == torch.float64:
                require_float64(self.device, "the stream's samples are float64", "decode it on the CPU")
            return samples.to(self.device)

        for stream, sampling in zip(streams, samplings, strict=True):
            pixels = next_tensor(sampling.dtype)
            alpha = None if stream.alpha is None else next_tensor(sampling.dtype)
            unusual = None if is_ordinary(sampling, stream.channels) else sampling
            pictures.append(Picture(pixels, alpha, stream.profile, metadata=stream.metadata, sampling=unusual))
        return pictures

    def probabilities(self, backend: Host, pixels: Tensor, stream: Stream) -> np.ndarray:
        """List no cost for symbols. The code adapts bit by bit, so all its bytes count as the container's."""
        return np.ones(1)

    def symbol_bytes(self, stream: Stream) -> int:
        return 0
