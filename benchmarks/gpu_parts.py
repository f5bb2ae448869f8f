"""One part of `gpu.py`, which starts this with the part's name, the device, a folder of pictures, and "small" or ""."""

import bare  # isort: skip

import contextlib
import itertools
import json
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import smvq_torch
from smvq_torch import entropy
from smvq_torch._runtime.devices.choice import CPU, usable_device
from smvq_torch._selftest.exact_operations import USES, exact_bits
from smvq_torch.clustering.assignment import choose_assignment
from smvq_torch.images.pattern import pattern
from smvq_torch.nn import SideMatchPrior, SideMatchVQ
from smvq_torch.registry import PUBLISHED
from smvq_torch.training import lbg

from gpu import EXACT, MARK, NO_VERDICT

KODAK_SIZE, DRAWN = (512, 768), 24
REPEATS, PATIENCE = 5, 1.5  # after so many seconds, a step is not repeated again
OTHERS = [name for name in PUBLISHED if name != "smvq"] + ["prior-vq"]
# By the type of device. No part asks for "auto", so a backend that cannot run fails, and none stands in for it.
FASTEST_BACKEND = {"cuda": "triton", "cpu": "numba"}
MODULES_BACKEND = {"cuda": "torch", "cpu": "numba"}  # for the prior and `SideMatchVQ`, which have no Triton kernels
BOX_SIDES = (
    16,
    64,
    256,
    1024,
)  # LBG's clusters lie at a box's corners. So unlike are its sides that no split is close.
CLUSTER_HALF = 128  # vectors, each of which has a mirror image in its cluster
MID_GREY = 128
Steps = dict[str, Callable[[], object]]


class Proof(NamedTuple):
    case: str
    backend: str
    is_exact: Callable[[], bool]


def tell(kind: str, **fields: object) -> None:
    print(MARK + json.dumps({"kind": kind, **fields}), flush=True)


@contextlib.contextmanager
def noted(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        traceback.print_exc()
        tell("note", note=f"{what}: {type(error).__name__}: {error}")


def prove(proofs: Sequence[Proof], build: Callable[[], Iterable[object]] = tuple) -> None:
    """Announce the proofs, go through the steps of `build`, which compile kernels, and then tell each verdict."""
    for case, backend, _ in proofs:
        tell("exact", case=case, backend=backend, verdict=NO_VERDICT)
    with noted("building the kernels"):
        list(build())
    for case, backend, is_exact in proofs:
        try:
            verdict = EXACT if is_exact() else "WRONG"
        except Exception as error:
            traceback.print_exc()
            verdict = f"FAILED: {type(error).__name__}: {error}"
        tell("exact", case=case, backend=backend, verdict=verdict)


def drawn(number: int, height: int, width: int) -> Tensor:
    """Noise with a photograph's spectrum, parted by sharp edges. `learned` takes about as many bytes as for Kodak."""
    generator = torch.Generator().manual_seed(number)

    def field(channels: int, scale: int) -> Tensor:
        coarse = torch.randn(1, channels, height // scale + 2, width // scale + 2, generator=generator)
        return F.interpolate(coarse, (height, width), mode="bicubic")[0]

    texture = sum(field(1, 1 << octave) * 1.3**octave for octave in range(8)) * field(1, 128).sigmoid() * 7
    regions = (field(1, 64) > 0.4) * field(3, 256) * 25 + field(3, 128) * 12
    return (120 + texture + regions).clamp(0, 255).byte()


class Bench:
    def __init__(self, device: str, folder: str, small: str) -> None:
        self.device, self.folder, self.small = usable_device(device), folder, bool(small)
        self.on_gpu = self.device.type == "cuda"
        self.places = [self.device, CPU] if self.on_gpu else [CPU]
        self.proved_backends = ["triton", "torch"] if self.on_gpu else ["torch"]

    def pictures(self, count: int) -> list[Tensor]:
        if self.folder:
            from harness import load_folder

            images = load_folder(Path(self.folder), "RGB")
        else:
            size = (48, 64) if self.small else KODAK_SIZE
            images = [drawn(number, *size) for number in range(min(count, DRAWN))]
        return list(itertools.islice(itertools.cycle(images), count))

    def machine(self) -> None:
        name = torch.cuda.get_device_name(self.device) if self.on_gpu else "The CPU alone"
        versions = [f"torch {torch.__version__}"]
        for package in ("triton", "numba"):
            with noted(package):
                versions.append(f"{package} {__import__(package).__version__}")
        source = "{} pictures, the first of {}×{}".format(
            "given" if self.folder else "drawn", *self.pictures(1)[0].shape[:0:-1]
        )
        tell("machine", text=f"{name}, with {os.cpu_count()} cores; {', '.join(versions)}; {source}.")
        if bare.MISSING:
            tell("note", note=f"not installed, and done without: {', '.join(bare.MISSING)}")

    def codec_proof(self, method: str, backend: str, images: Sequence[Tensor], **options: Any) -> Proof:
        def is_exact() -> bool:
            codec = smvq_torch.create_codec(method, backend=backend, device=self.device, **options)
            streams = codec.encode([image.to(self.device) for image in images])
            expected = smvq_torch.encode(images, method, **options)
            pairs = zip(codec.decode(expected), smvq_torch.decode(expected), strict=True)
            return streams == expected and all(torch.equal(found.cpu(), known) for found, known in pairs)

        settings = "".join(f", {name}={value}" for name, value in options.items())
        return Proof(f"{method}{settings}; a batch of {len(images)}", backend, is_exact)

    def mixed_batch(self) -> list[Tensor]:
        first, second, third = self.pictures(3)
        with_alpha = torch.cat([third, third[:1] // 128 * 255])[:, :133, :70]
        return [first, second[:1, :301, :211].mT, with_alpha, pattern(61, 90), first[:, :1, :1]]

    def exact_learned(self) -> None:
        """Build Triton's kernels first. Meanwhile `exact_learned_torch` fills the cache with numba's."""
        if not self.on_gpu:
            return
        settings = {}, {"tune": "psnr", "quality": 10}, {"tune": "features", "quality": 92}
        proofs = [self.codec_proof("learned", "triton", self.mixed_batch(), **options) for options in settings]
        proofs.append(self.codec_proof("learned", "triton", self.pictures(DRAWN)))
        trial = smvq_torch.create_codec("learned", device=self.device).trial()
        prove(proofs, build=trial.tried)

    def exact_learned_torch(self) -> None:
        trial = smvq_torch.create_codec("learned").trial()
        prove([self.codec_proof("learned", "torch", [pattern(9, 17)], effort=1)], build=trial.trusted)

    def published_proofs(self, methods: Sequence[str]) -> list[Proof]:
        images = self.mixed_batch()
        return [
            self.codec_proof(method, backend, images)
            for method in methods
            for backend in (self.proved_backends if method in PUBLISHED else ["torch"])
        ]

    def exact_smvq(self) -> None:
        proofs = self.published_proofs(["smvq"])
        for options in ({}, {"stages": 2, "escape": 30, "layout": "diagonal"}):  # with the rANS codes on the device
            proofs.append(self.codec_proof("smvq", self.proved_backends[0], self.pictures(DRAWN), **options))
        prove(proofs)

    def exact_modules(self) -> None:
        def prior_is_exact(size: int) -> bool:
            prior, indices = SideMatchPrior(size), torch.randint(size, (4, 16, 16))
            prior.fit(indices, epochs=1, progress=False)
            expected = prior.compress(indices)
            streams = prior.to(self.device).compress(indices.to(self.device), backend="torch")
            return streams == expected and torch.equal(prior.decompress(streams, backend="torch").cpu(), indices)

        def quantiser_is_exact() -> bool:
            layer, x = SideMatchVQ(8, 1, 256, 16).eval(), torch.randn(4, 8, 16, 16)
            expected, quantized = layer.compress(x), layer(x)[0]
            streams = layer.to(self.device).compress(x.to(self.device))
            return streams == expected and torch.equal(layer.decompress(streams).cpu(), quantized)

        proofs = [Proof(f"SideMatchPrior, N={size}", "torch", partial(prior_is_exact, size)) for size in (256, 16384)]
        prove([*proofs, Proof("SideMatchVQ", MODULES_BACKEND[self.device.type], quantiser_is_exact)])

    def network_problem(self, batch: int) -> tuple[nn.Module, Tensor]:
        """Return a small convolutional network, and a batch of crops for it."""
        width = 8 if self.small else 192
        layers = nn.Conv2d(3, width, 5, 2), nn.GELU(), nn.Conv2d(width, width, 5, 2), nn.GroupNorm(2, width)
        network = nn.Sequential(*layers, nn.ConvTranspose2d(width, 3, 5, 2)).requires_grad_(False)
        return network, torch.stack([picture[:, :256, :256] for picture in self.pictures(batch)]).float()

    def exact_networks(self) -> None:
        """Each operation that `entropy.exact` allows, and then sums so long that a GPU splits them."""

        def operations_are_exact(kind: str) -> bool:
            return exact_bits(kind, self.device) == exact_bits(kind, CPU)

        def network_is_exact() -> bool:
            plain, x = self.network_problem(2)
            network = entropy.exact(plain)
            expected = network(x)
            return torch.equal(network.to(self.device)(x.to(self.device)).cpu(), expected)

        proofs = [Proof(f"entropy.exact, {kind}", "torch", partial(operations_are_exact, kind)) for kind in USES]
        prove([*proofs, Proof("entropy.exact, a network", "torch", network_is_exact)])

    def lbg_problem(self) -> tuple[Tensor, int]:
        """Return the blocks of some pictures as vectors, and a codebook's size."""
        pictures = self.pictures(1 if self.small else 6)
        blocks = [picture[1].unfold(0, 4, 4).unfold(1, 4, 4).reshape(-1, 16) for picture in pictures]
        return torch.cat(blocks).float(), 16 if self.small else 1024

    def exact_lbg(self) -> None:
        """LBG rounds, so it gets whole numbers: real blocks for one step, and for a run, clusters far apart."""
        vectors, size = self.lbg_problem()
        codebook = vectors[torch.randperm(len(vectors))[:size]].double()
        corners = torch.cartesian_prod(*[torch.tensor([0.0, side]) for side in BOX_SIDES])
        centres = F.pad(corners, (0, vectors.shape[1] - len(BOX_SIDES)))
        jitter = torch.randint(-1, 2, (CLUSTER_HALF, *centres.shape))
        clusters = torch.cat([centres + jitter, centres - jitter]).flatten(0, 1)

        def cells(backend: str, place: torch.device) -> Tensor:
            """Return the sum of each cell's vectors, and their count."""
            there = vectors.to(place)
            partition = choose_assignment(backend, place, there.dtype)(there, torch.full_like(there[:1], MID_GREY))
            sums = partition(codebook.to(place)).sums.cpu()
            return torch.cat([sums[:, :-2], sums[:, -1:]], 1)

        def step_is_exact(backend: str) -> bool:
            return torch.equal(cells(backend, self.device), cells("numba", CPU))

        def run_is_exact(backend: str) -> bool:
            found = lbg(clusters.to(self.device), len(centres), backend=backend)
            return sorted(found.tolist()) == sorted(centres.tolist())

        cases = {f"LBG, the cells of {size} codewords": step_is_exact, f"LBG, {len(centres)} clusters": run_is_exact}
        prove(
            [Proof(case, name, partial(check, name)) for name in self.proved_backends for case, check in cases.items()]
        )

    def seconds(self, step: Callable[[], object]) -> float:
        """The best of a few runs, after one that is not timed."""
        times = []
        while len(times) < 2 or (len(times) <= REPEATS and sum(times[1:]) < PATIENCE):
            started = time.perf_counter()
            step()
            if self.on_gpu:
                torch.cuda.synchronize(self.device)
            times.append(time.perf_counter() - started)
        return min(times[1:])

    def time(
        self, name: str, backend: str, place: torch.device, batch: int, prepare: Callable[[], Steps], pixels: int = 0
    ) -> None:
        """In Mpx/s if there are `pixels`, and otherwise in ms. The peak is the device's, with the input."""
        with noted(f"{name} on {place}, a batch of {batch}"):
            for step, run in prepare().items():
                if self.on_gpu:
                    torch.cuda.reset_peak_memory_stats(self.device)
                seconds, is_gpu = self.seconds(run), place.type == "cuda"
                figure, unit = (pixels / seconds / 1e6, "Mpx/s") if pixels else (1000 * seconds, "ms")
                more = {"peak MB": round(torch.cuda.max_memory_allocated(place) / 1e6) if is_gpu else None}
                tell(
                    "speed",
                    case=f"{name} on {place.type}",
                    backend=backend,
                    batch=batch,
                    step=step,
                    figure=float(f"{figure:.4g}"),
                    unit=unit,
                    **more,
                )

    def time_coder(
        self, name: str, backend: str, place: torch.device, batch: int, coder: Callable[[], Sequence[Any]]
    ) -> None:
        """From pixels on the device to bytes on the host, and back."""
        images = self.pictures(min(batch, 2) if self.small else batch)

        def prepare() -> Steps:
            (encode, decode), there = coder(), [image.to(place) for image in images]
            return {"encode": partial(encode, there), "decode": partial(decode, encode(there))}

        self.time(name, backend, place, batch, prepare, sum(image[0].numel() for image in images))

    def time_codec(
        self, name: str, batches: Sequence[int], backends: dict[str, str] = FASTEST_BACKEND, **options: Any
    ) -> None:
        """The first batch is the usual one, and the CPU gets only that."""

        def coder(place: torch.device) -> Sequence[Any]:
            codec = smvq_torch.create_codec(device=place, backend=backends[place.type], **options)
            return codec.encode, codec.decode

        runs = [(self.device, batches[0])]
        if self.on_gpu:
            runs.append((CPU, batches[0]))
            runs += [(self.device, batch) for batch in batches[1:]]
        for place, batch in runs:
            self.time_coder(name, backends[place.type], place, batch, partial(coder, place))

    def jpeg(self) -> Sequence[Any]:
        """torchvision deprecates its own in favour of torchcodec's."""
        try:
            from torchcodec.decoders import decode_jpeg
            from torchcodec.encoders import JpegEncoder
        except (ImportError, RuntimeError):
            from torchvision.io import decode_jpeg, encode_jpeg
        else:

            def encode_jpeg(images: list[Tensor]) -> list[Tensor]:
                return [JpegEncoder(image).to_tensor() for image in images]

        return lambda images: [data.cpu() for data in encode_jpeg(images)], partial(decode_jpeg, device=self.device)

    def speed_smvq(self) -> None:
        self.time_codec("smvq", (96, 1, 256), method="smvq")
        self.time_coder("nvJPEG" if self.on_gpu else "JPEG", "", self.device, 96, self.jpeg)

    def speed_learned(self) -> None:
        self.time_codec("learned", (96, 1, 24))
        self.time_codec("learned without fast_decode", (96,), fast_decode=False)

    def speed_others(self) -> None:
        for method in OTHERS:
            self.time_codec(method, (96,), FASTEST_BACKEND if method in PUBLISHED else MODULES_BACKEND, method=method)

    def speed_quantiser(self) -> None:
        x = torch.randn((2, 8, 8, 8) if self.small else (32, 8, 32, 32))

        def layer_steps(place: torch.device, state_size: int | None) -> Steps:
            layer, there = SideMatchVQ(8, 1, 1024, state_size).to(place), x.detach().to(place).requires_grad_()
            return {"forward and backward": lambda: sum(part.sum() for part in layer(there)[::2]).backward()}

        for place in self.places:
            for state_size in (32, None):
                backend = MODULES_BACKEND[place.type] if state_size else "torch"  # plain VQ has no waves
                steps = partial(layer_steps, place, state_size)
                self.time(f"SideMatchVQ, state_size={state_size},", backend, place, len(x), steps)
        self.time_search(x.movedim(1, -1).flatten(0, 2), 1024, len(x))

    def time_search(self, vectors: Tensor, size: int, batch: int) -> None:
        there, words = vectors.to(self.device), torch.randn(size, vectors.shape[1], device=self.device)
        steps: Steps = {"one search": lambda: torch.cdist(there, words).argmin(1)}
        self.time("torch.cdist", "torch", self.device, batch, lambda: steps)

    def speed_prior(self) -> None:
        indices = torch.randint(16384, (2 if self.small else 256, 16, 16))

        prior = SideMatchPrior(16384).requires_grad_(False)
        name = "SideMatchPrior, N=16384, 16×16,"

        def forward(place: torch.device) -> Steps:
            return {"forward": partial(prior.to(place), indices.to(place))}

        def coding(place: torch.device, backend: str) -> Steps:
            compress = partial(prior.to(place).compress, indices.to(place), backend=backend)
            return {"compress": compress, "decompress": partial(prior.decompress, compress(), backend=backend)}

        for place in self.places:
            backend = MODULES_BACKEND[place.type]
            self.time(name, "torch", place, len(indices), partial(forward, place))
            self.time(name, backend, place, len(indices), partial(coding, place, backend))

    def speed_lbg(self) -> None:
        vectors, size = self.lbg_problem()

        def steps(place: torch.device) -> Steps:
            return {"training": partial(lbg, vectors.to(place), size, backend=FASTEST_BACKEND[place.type])}

        for place in self.places:
            self.time(f"LBG, N={size},", FASTEST_BACKEND[place.type], place, len(vectors), partial(steps, place))
        self.time_search(vectors, size, len(vectors))

    def speed_networks(self) -> None:
        plain, x = self.network_problem(2 if self.small else 16)

        def steps(place: torch.device) -> Steps:
            there = x.to(place) / 255
            return {"float32": partial(plain.to(place), there), "exact": partial(entropy.exact(plain), there)}

        for place in self.places:
            self.time("A convolutional network", "torch", place, len(x), partial(steps, place))


if __name__ == "__main__":
    part, *settings = sys.argv[1:]
    torch.manual_seed(0)
    bench = Bench(*settings)
    if part.startswith("exact:others-"):
        share = int(part.removeprefix("exact:others-"))
        prove(bench.published_proofs(OTHERS[share - 1 :: 3]))
    else:
        getattr(bench, part.replace(":", "_").replace("-", "_"))()
