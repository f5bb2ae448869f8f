"""The method `learned`, this project's own codec. docs/learned.md says how it works."""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import ClassVar

import numpy as np
from torch import Tensor

from smvq_torch._alpha import decode_alpha
from smvq_torch._runtime.backends import check_backend
from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import IDLE_STATE_BYTES, Codec, expect_codes, packed
from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.errors import OptionError
from smvq_torch.images.picture import Picture
from smvq_torch.learned import exact, mosaic, trial
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.encoder import Encoder, decode_all, flipped
from smvq_torch.learned.generations import Generation, generation_of
from smvq_torch.learned.planning.header import unpack_codes
from smvq_torch.learned.planning.rate_control import StepSearch, step_for_quality
from smvq_torch.learned.planning.transparent import hides_detail
from smvq_torch.learned.planning.tunes import Tune, share_of, tune_named
from smvq_torch.learned.stages import CodedPicture
from smvq_torch.models.store import Model, bundled_model
from smvq_torch.options import DEFAULT_TUNE, Options

DEFAULT_MODEL = "learned-3"
FAST_TUNES: tuple[str, ...] = ("visual", "features")  # the convolutional filter saves too little to be their default
_THIRD = 3  # from this generation on, `fast_decode` changes only the filter, and every backend has kernels
_HIDDEN_COLOURS = "the colours under its transparent pixels were erased; --tune psnr or --lossless keeps them"


class Learned(Codec[LearnedBackend]):
    backends: ClassVar[Mapping[str, str]] = {
        "numba": "learned.backends.on_numba:LearnedOnNumba",
        "torch": "learned.backends.on_torch:LearnedOnTorch",
        "triton": "learned.backends.on_triton:LearnedOnTriton",
    }
    fallback = "numba"  # the torch backend takes one block at a time

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if "quality" in given and "bpp" in given:
            raise OptionError("quality and bpp contradict each other; give one of them")
        model = model or bundled_model(DEFAULT_MODEL)
        generation = generation_of(model, bool(options["fast_decode"])).calibration.generation
        # The first generation knows only PSNR, and its streams have no place to say so.
        if generation == 1 and options["tune"] not in (None, "psnr"):
            raise OptionError(
                f"{model.name} is a first-generation model, which cannot tune for {options['tune']}; "
                "leave tune out, or upgrade the model with `smvq train learned --upgrade`"
            )
        if generation == 1:
            options["tune"] = None
        elif not options["tune"]:
            options["tune"] = DEFAULT_TUNE
        is_fast = options["fast_decode"]
        if is_fast is None:
            is_fast = generation >= _THIRD and options["tune"] in FAST_TUNES
        options["fast_decode"] = is_fast or None
        if "bpp" in given:
            return model, options | {"quality": None}
        return model, options

    @classmethod
    def decoding_options(cls, stored: Options, model: Model, fast: bool) -> Options:
        skips_filter = fast and model.version >= _THIRD
        return stored | {"fast_decode": bool(stored.get("fast_decode")) or skips_filter}

    def kernels(self) -> LearnedBackend:
        """Choose the backend. The first two generations get numba's, whatever the backend and the device."""
        if self.model.version >= _THIRD:
            return super().kernels()
        check_backend(self.backend, self.device)
        return self.kernels_named("numba", CPU)

    def trial(self) -> Trial:
        """Return the trial of Triton's kernels, which depend on the model and the effort alone.

        numba checks them, since torch would take minutes.
        """
        effort = self.options["effort"]

        def answers(name: str) -> Iterator[object]:
            backend = self.kernels_named(name, working_device(self.device))
            return trial.answers(backend, self.model, effort)

        key = (self.method.number, effort, self.model.full_hash)
        tried = partial(answers, "triton")
        trusted = partial(answers, "numba")
        return Trial(key, tried, trusted, needs_int8=True)

    @property
    def _generation(self) -> Generation:
        return generation_of(self.model, bool(self.options["fast_decode"]))

    @property
    def _tune(self) -> Tune:
        return tune_named(self.options["tune"] or "psnr", self.model.version)

    def _encoder(self, backend: LearnedBackend) -> Encoder:
        return Encoder(backend, self._generation, self.options["effort"], self._tune)

    @property
    def stream_version(self) -> int:
        return self.model.version

    def notices(self, picture: Picture, stream: bytes) -> list[str]:
        if picture.alpha is None or not self._tune.skips_hidden or self.is_exact(stream):
            return []
        return [_HIDDEN_COLOURS] if hides_detail(picture.pixels, picture.alpha) else []

    def is_exact(self, stream: bytes) -> bool:
        return exact.is_exact(container.unpack(stream))

    def symbol_bytes(self, stream: Stream) -> int:
        if exact.is_exact(stream):
            return 0
        stream, _ = mosaic.unwrapped(stream)
        _, codes = unpack_codes(stream, self._generation.calibration)
        return sum(len(code) - IDLE_STATE_BYTES for code in codes)

    def encode_batch(
        self, backend: LearnedBackend, pictures: Sequence[Picture], frames: Sequence[Stream]
    ) -> list[bytes]:
        if not self._tune.keeps_screen_content or self.stream_version < exact.FIRST_VERSION:
            return self._encode_lossy(backend, pictures, frames)
        exact_codes = exact.exact_codes(backend, [picture.pixels for picture in pictures])
        exact_streams = {number: packed(frames[number], codes) for number, codes in exact_codes.items()}
        quality = self.options["quality"]
        bpp = self.options["bpp"]

        # An exact stream that is small enough spares the lossy encoding.
        streams = {}
        for number, exact_stream in exact_streams.items():
            if len(exact_stream) <= exact.affordable_bytes(pictures[number].area, quality, bpp):
                streams[number] = exact_stream
        others = [number for number in range(len(pictures)) if number not in streams]
        if others:
            lossy = self._encode_lossy(backend, [pictures[k] for k in others], [frames[k] for k in others])
            streams.update(zip(others, lossy, strict=True))

        # With no size to meet, an exact stream also wins if it is not much larger than the lossy one.
        if bpp is None:
            for number, exact_stream in exact_streams.items():
                if len(exact_stream) <= exact.MOST_GROWTH * len(streams[number]):
                    streams[number] = exact_stream
        return [streams[number] for number in range(len(pictures))]

    def _encode_lossy(
        self, backend: LearnedBackend, pictures: Sequence[Picture], frames: Sequence[Stream]
    ) -> list[bytes]:
        encoder = self._encoder(backend)
        parities = list(map(self._green_parity, pictures))
        pictures = [
            picture if parity is None else Picture(mosaic.demosaiced(picture.pixels, parity))
            for picture, parity in zip(pictures, parities, strict=True)
        ]

        def stream_of(number: int, codes: tuple[bytes, ...]) -> bytes:
            return container.pack(mosaic.wrapped(frames[number], parities[number], codes))

        def size_of(number: int, codes: tuple[bytes, ...]) -> int:
            return len(stream_of(number, codes))

        if self.options["bpp"] is None:
            scale = share_of(encoder.model.step_scale, self._tune.step)
            step = step_for_quality(self.options["quality"], scale)
            found = encoder.codes_like(pictures, step)
        else:
            bpp = Fraction(str(self.options["bpp"]))
            searches = [StepSearch(bpp, picture.area) for picture in pictures]
            found = encoder.codes_within(pictures, searches, size_of)
        return [stream_of(number, codes) for number, codes in enumerate(found)]

    def _green_parity(self, picture: Picture) -> int | None:
        """Return `mosaic.green_parity`, or None if the picture is not to be coded as a mosaic."""
        if not self._tune.demosaics or picture.alpha is not None:
            return None
        return mosaic.green_parity(picture.pixels)

    def probabilities(self, backend: LearnedBackend, pixels: Tensor, stream: Stream) -> np.ndarray:
        if exact.is_exact(stream):
            return np.ones(1)
        stream, parity = mosaic.unwrapped(stream)
        if parity is not None:
            pixels = mosaic.demosaiced(pixels, parity)
        plan, _ = unpack_codes(stream, self._generation.calibration)
        encoder = self._encoder(backend)
        picture = Picture(pixels, decode_alpha(stream, self.device))
        source = encoder.prepared(picture, plan.flips)
        return encoder.stages.frequencies(source.pixels[: plan.planes], plan, encoder.search) / TOTAL

    def decode_batch(self, backend: LearnedBackend, streams: Sequence[Stream]) -> list[Tensor]:
        exact_numbers = [number for number, stream in enumerate(streams) if exact.is_exact(stream)]
        if not exact_numbers:
            return self._decode_lossy(backend, streams)
        exact_images = exact.decode_exact([streams[k] for k in exact_numbers])
        images = dict(zip(exact_numbers, exact_images, strict=True))
        others = [number for number in range(len(streams)) if number not in images]
        if others:
            lossy_images = self._decode_lossy(backend, [streams[k] for k in others])
            images.update(zip(others, lossy_images, strict=True))
        return [images[number] for number in range(len(streams))]

    def _decode_lossy(self, backend: LearnedBackend, streams: Sequence[Stream]) -> list[Tensor]:
        generation = self._generation
        unwrapped = [mosaic.unwrapped(stream) for stream in streams]
        coded = []
        for stream, _ in unwrapped:
            plan, codes = unpack_codes(stream, generation.calibration)
            expect_codes(stream, len(stream.codes), generation.least_bits(plan))
            coded.append(CodedPicture(plan, codes))
        decoded = decode_all(backend, generation.stages(backend), coded)
        images = []
        for pixels, item, (stream, parity) in zip(decoded, coded, unwrapped, strict=True):
            image = _with_channels(flipped(pixels, item.plan.flips), stream.channels)
            if parity is not None:
                image = mosaic.sampled(image, parity)
            images.append(image)
        return images


def _with_channels(pixels: Tensor, channels: int) -> Tensor:
    """Give the pixels their channels back: an RGB picture whose channels were equal is coded as grey."""
    if pixels.shape[0] != channels:
        pixels = pixels.expand(channels, -1, -1)
    return pixels.contiguous()
