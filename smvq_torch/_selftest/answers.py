"""Known answers: the bytes and pixels that every device must give."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from smvq_torch import entropy
from smvq_torch._runtime.devices import choice
from smvq_torch._runtime.devices.choice import CPU, DeviceLike
from smvq_torch._selftest.exact_operations import exact_bits, numbers
from smvq_torch.api import create_codec
from smvq_torch.images.pattern import pattern
from smvq_torch.learned.mosaic import sampled
from smvq_torch.methods.own_model import make_model
from smvq_torch.models.store import Model
from smvq_torch.nn import SideMatchPrior

ANSWERS = Path(__file__).with_name("known_answers.json")
_PRIOR = "SideMatchPrior"  # in place of a method
_EXACT, _CODER = "entropy.exact", "entropy.Encoder"  # likewise. They have no backend, and are checked under torch.
_WITHOUT_TRITON = (_PRIOR, "prior-vq", "lossless")
_WORDS = 24


def _own_model(block: int) -> Model:
    """With a distortion and a predictor that leave nothing to rounding."""

    def predictor(above: Tensor, left: Tensor) -> Tensor:
        return (above[:, -1, 0] - left[:, 0, -1]).abs() / 4

    codebook = pattern(_WORDS * block, 4 * block)[0, :, -block:].reshape(_WORDS, block, block)
    return make_model(codebook, "gradient", predictor)


def fixed_prior(codebook_size: int, frames: bool) -> SideMatchPrior:
    """One whose weights are the same on every machine."""
    with torch.random.fork_rng(devices=[]), choice.host_floats():
        prior = SideMatchPrior(codebook_size, frames=frames, hidden=(32, 16)).requires_grad_(False)
    for number, weights in enumerate(prior.parameters()):
        noise = (torch.arange(weights.numel(), device=CPU) * 7919 + number * 104729) ** 2 % 65521 % 256
        weights.copy_((noise - 120).view_as(weights) / 512)
    return prior


def _prior_outputs(options: dict[str, Any], device: DeviceLike, backend: str) -> tuple[list[bytes], Sequence[Tensor]]:
    prior = fixed_prior(options["codebook_size"], options["frames"]).to(choice.usable_device(device))
    indices = pattern(9, 14).long() * options["codebook_size"] // 256
    streams = prior.compress(indices[None] if prior.frames else indices, backend=backend)
    return streams, prior.decompress(streams, backend=backend).unbind()


def _codec_outputs(options: dict[str, Any], device: DeviceLike, backend: str) -> tuple[list[bytes], Sequence[Tensor]]:
    """`block` asks for a model with such blocks, and `mosaic` for a sensor's mosaic among the pictures."""
    images = [pattern(61, 90), pattern(44, 23)[1:2], pattern(1, 1)]
    options = dict(options)
    if "block" in options:
        options["model"] = _own_model(options.pop("block"))
    if options.pop("mosaic", False):
        images = [sampled(pattern(33, 40) // 4 + torch.tensor([150, 20, 90], device=CPU).byte()[:, None, None], 1)]
    codec = create_codec(device=device, backend=backend, **options)
    if codec.exact:
        bands = pattern(30, 41).repeat(2, 1, 1)[:5].short()
        images += [bands * bands.flip(0) // 3 - 9000, pattern(61, 90) // 128]
    streams = codec.encode([image.to(codec.device) for image in images])
    return streams, codec.decode(streams)


def _coder_outputs(device: torch.device) -> dict[str, list[bytes]]:
    """A stream of every distribution, with some symbols far from their means."""
    x, y = (numbers(300, 7, seed=seed).to(device) for seed in (0, 3))
    levels = (x * x * x * y).round()
    parts = [
        (x.argmax(1), entropy.Categorical(y * y)),
        (levels, entropy.Gaussian(y * y * y * y, means=x)),
        (levels, entropy.Laplace(x.abs())),
    ]
    encoder = entropy.Encoder()
    for symbols, distribution in parts:
        encoder.write(symbols, distribution)
    stream = encoder.finish()
    decoder = entropy.Decoder(stream)
    return {"bytes": [stream], "symbols": [decoder.read(model).cpu().numpy().tobytes() for _, model in parts]}


def _outputs(options: dict[str, Any], device: DeviceLike, backend: str) -> dict[str, list[bytes]]:
    target = choice.working_device(choice.usable_device(device))
    if options["method"] == _EXACT:
        return {"outputs": exact_bits(options["kind"], target)}
    if options["method"] == _CODER:
        return _coder_outputs(target)
    run = _prior_outputs if options["method"] == _PRIOR else _codec_outputs
    streams, decoded = run(options, device, backend)
    return {"bytes": streams, "pixels": [image.cpu().numpy().tobytes() for image in decoded]}


def digests(options: dict[str, Any], device: DeviceLike, backend: str) -> dict[str, str]:
    """Hashes of the streams of a small mixed batch, and of what they decode to."""
    outputs = _outputs(options, device, backend)
    return {name: hashlib.sha256(b"".join(parts)).hexdigest()[:16] for name, parts in outputs.items()}


def check(device: DeviceLike, backend: str) -> Iterator[tuple[str, list[str]]]:
    """Each case's name, and which of its bytes and pixels are wrong. Triton skips methods that it lacks."""
    for case in json.loads(ANSWERS.read_bytes()):
        method = case["options"]["method"]
        if (backend == "triton" and method in _WITHOUT_TRITON) or (backend != "torch" and method in (_EXACT, _CODER)):
            continue
        found = digests(case["options"], device, backend)
        name = " ".join(value if key == "method" else f"{key}={value}" for key, value in case["options"].items())
        yield name, [key for key in found if found[key] != case[key]]


def backends_of(device: torch.device) -> list[str]:
    """Those that a device of this kind can have."""
    return ["torch", "triton"] if choice.is_gpu(device) else ["numba", "torch"]
