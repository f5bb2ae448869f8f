"""Trains a small autoencoder on a folder of photographs, and draws its rate-distortion curve under each quantiser.

Every eighth photograph is held out of training. The rates are of real streams of those, which are really decoded.
"""

import argparse
import copy
import lzma
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import v2

import smvq_torch
from smvq_torch.evaluation import Curve, bd_rate, psnr
from smvq_torch.nn import SideMatchPrior, SideMatchVQ

STRIDE, LATENTS, WIDTH, CODEWORDS = 4, 8, 32, 256
CROP, BATCH = 48, 16
HELD_EVERY = 8
PLAIN_SIZES = (16, 64, 256)  # plain VQ's rate is set by its number of codewords
STATE_SIZES = (16, 64, 128)
TRADE_OFFS = (0.001, 0.003, 0.006, 0.012)  # the loss that one bit for each latent vector is worth
SUFFIXES = {".png", ".jpg", ".jpeg"}
SPREAD = 1 / 4  # about the deviation of a photograph's samples
LATENT_ERROR_RATIO = 20  # about a latent vector's squared error, over the loss that it causes
BASELINE = "plain VQ, `lossless`"
IndexCode = Callable[[Tensor], tuple[bytes, Tensor]]  # the indices' stream, and what that decodes to


class Autoencoder(nn.Module):
    """One latent vector for each 4×4 pixels. Without `vq`, the latents are not quantised."""

    def __init__(self) -> None:
        super().__init__()
        samples = 3 * STRIDE**2
        self.encoder = nn.Sequential(nn.PixelUnshuffle(STRIDE), *layers(samples, LATENTS))
        self.decoder = nn.Sequential(*layers(LATENTS, samples), nn.PixelShuffle(STRIDE))
        self.vq: SideMatchVQ | None = None
        self.trade_off = 0.0

    def latents(self, x: Tensor) -> Tensor:
        return self.encoder((x - 0.5) / SPREAD)

    def pixels(self, latents: Tensor) -> Tensor:
        return self.decoder(latents) * SPREAD + 0.5

    def forward(self, x: Tensor) -> Tensor:
        """The loss."""
        latents, loss = self.latents(x), 0.0
        if self.vq is not None:
            quantized, indices, loss = self.vq(latents)
            if self.trade_off:
                loss = loss + self.trade_off * self.vq.rate(latents, indices).sum() / indices.numel()
            latents = quantized
        return loss + (self.pixels(latents) - x).square().mean() / SPREAD**2


def layers(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, WIDTH, 3, padding=1, padding_mode="replicate"), nn.GELU(), nn.Conv2d(WIDTH, outputs, 1)]


def read(path: Path) -> Tensor:
    with Image.open(path) as image:
        pixels = v2.functional.pil_to_tensor(image.convert("RGB"))
    return pixels[:, : pixels.shape[1] // STRIDE * STRIDE, : pixels.shape[2] // STRIDE * STRIDE]


def crops(pictures: list[Tensor], count: int) -> Tensor:
    return torch.stack([v2.RandomCrop(CROP)(pictures[k]) for k in torch.randint(len(pictures), (count,))]) / 255


def train(model: Autoencoder, pictures: list[Tensor], steps: int, rate: float) -> None:
    optimiser = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        model(crops(pictures, BATCH)).backward()
        optimiser.step()
        schedule.step()


def lzma_code(indices: Tensor) -> tuple[bytes, Tensor]:
    data = lzma.compress(indices.byte().numpy().tobytes(), lzma.FORMAT_ALONE)
    return data, torch.tensor(np.frombuffer(lzma.decompress(data), np.uint8)).view(indices.shape)


def lossless_code(indices: Tensor) -> tuple[bytes, Tensor]:
    """As a grey picture."""
    [data] = smvq_torch.encode(indices.byte(), "lossless")
    return data, smvq_torch.decode(data)[0]


@torch.no_grad()
def measure(model: Autoencoder, pictures: list[Tensor], code: IndexCode | None = None) -> tuple[float, float]:
    """Bits for a pixel and the mean PSNR, by the quantiser's own `compress`, or else by a code of its indices."""
    size, scores, vq = 0, [], model.eval().vq
    for picture in pictures:
        latents = model.latents(picture[None] / 255)
        if code is None:
            [stream] = vq.compress(latents)
            quantized = vq.decompress(stream)
        else:
            stream, indices = code(vq(latents)[1])
            quantized = vq.lookup(indices)
        size += len(stream)
        scores.append(psnr(picture, (255 * model.pixels(quantized)[0]).round().clamp(0, 255).byte()))
    return 8 * size / sum(picture[0].numel() for picture in pictures), sum(scores) / len(scores)


@torch.no_grad()
def prior_code(model: Autoencoder, pictures: list[Tensor], epochs: int) -> IndexCode:
    """A prior that is fitted afterwards, to a model that knows nothing of it."""
    vq = model.eval().vq
    tokens = torch.cat([vq(model.latents(crops(pictures, 256)))[1] for _ in range(epochs)])
    prior = SideMatchPrior(vq.codebook_size, vq.codebook).fit(tokens, epochs=epochs, progress=False)

    def code(indices: Tensor) -> tuple[bytes, Tensor]:
        [stream] = prior.compress(indices)
        return stream, prior.decompress(stream)

    return code


def report(points: dict[str, list[tuple[float, float]]], plot: Path | None) -> None:
    curves = {
        name: Curve(name, {"bpp": [bpp for bpp, _ in found], "psnr-rgb": [score for _, score in found]})
        for name, found in points.items()
    }
    print(f"| indices | bpp at dB | BD-rate against {BASELINE} |\n| --- | --- | --- |")
    for name, found in points.items():
        try:
            change = f"{bd_rate(curves[name], curves[BASELINE]):+.1f}%"
        except smvq_torch.CurveError:  # after very short training, the curves may not overlap
            change = ""
        print(f"| {name} | {', '.join(f'{bpp:.3f} at {score:.2f}' for bpp, score in sorted(found))} | {change} |")
    if plot:
        from matplotlib.figure import Figure

        axes = Figure(figsize=(7, 4.5), layout="constrained").subplots()
        for name, found in points.items():
            axes.plot(*zip(*sorted(found), strict=True), marker="o", label=name)
        axes.set(xlabel="bits per pixel", ylabel="PSNR, dB")
        axes.grid(alpha=0.3)
        axes.legend()
        axes.figure.savefig(plot)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="Of PNG or JPEG photographs.")
    parser.add_argument("--steps", type=int, default=800, help="For each quantiser. Twice as many come first.")
    parser.add_argument("--plot", type=Path, help="A picture file for the curves.")
    options = parser.parse_args()
    torch.manual_seed(0)
    pictures = [read(path) for path in sorted(options.folder.glob("*")) if path.suffix.lower() in SUFFIXES]
    pictures = [picture for picture in pictures if min(picture.shape[1:]) >= CROP]
    if len(pictures) < 2:
        sys.exit(f"{options.folder}: needs at least two photographs, each of {CROP} pixels a side or more")
    held, kept = pictures[::HELD_EVERY], [picture for number, picture in enumerate(pictures) if number % HELD_EVERY]
    start, points = Autoencoder(), defaultdict(list)
    train(start, kept, 2 * options.steps, 3e-3)

    def fine_tuned(codewords: int, state_size: int | None, trade_off: float = 0) -> Autoencoder:
        torch.manual_seed(1)
        model = copy.deepcopy(start)
        # The layer weighs bits against the latents' squared error, which is only roughly the pixels'.
        settings = {"prior": True, "rate_weight": trade_off * LATENT_ERROR_RATIO} if trade_off else {}
        model.vq = SideMatchVQ(LATENTS, 1, codewords, state_size, decay=0.99, **settings)
        model.vq.fit(model.latents(crops(kept, 256)))
        model.trade_off = trade_off
        train(model, kept, options.steps, 2e-3)
        return model

    for codewords in PLAIN_SIZES:
        model = fine_tuned(codewords, None)
        # `lossless` predicts an index from its neighbours' numbers, so it does best when like codewords are near.
        words = model.vq.codebook.data
        words.copy_(words[model.pixels(words).mean((1, 2, 3)).argsort()])
        points["plain VQ, adaptive code"].append(measure(model, held))
        points["plain VQ, lzma"].append(measure(model, held, lzma_code))
        points[BASELINE].append(measure(model, held, lossless_code))
        points["plain VQ, prior"].append(measure(model, held, prior_code(model, kept, options.steps // 80 + 1)))
    for state_size in STATE_SIZES:
        points["`state_size`"].append(measure(fine_tuned(CODEWORDS, state_size), held))
    for trade_off in TRADE_OFFS:
        points["trained with `rate`"].append(measure(fine_tuned(CODEWORDS, None, trade_off), held))
    report(points, options.plot)


if __name__ == "__main__":
    main()
