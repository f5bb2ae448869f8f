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

STRIDE = 4  # pixels from one latent vector to the next
LATENTS = 8  # channels of a latent vector
WIDTH = 32  # channels of a hidden layer
CODEWORDS = 256
CROP = 48
BATCH = 16
FIT_CROPS = 256  # crops to which a codebook is fitted, and an epoch's crops for a prior
FIRST_RATE = 3e-3  # the learning rate without a quantiser
FINE_RATE = 2e-3  # and with one
STEPS_FOR_AN_EPOCH = 80  # a prior that is fitted afterwards gets one epoch for so many steps
HELD_EVERY = 8
PLAIN_SIZES = (16, 64, 256)  # plain VQ's rate is set by its number of codewords
STATE_SIZES = (16, 64, 128)
TRADE_OFFS = (0.001, 0.003, 0.006, 0.012)  # the loss that one bit for each latent vector is worth
SUFFIXES = {".png", ".jpg", ".jpeg"}
SPREAD = 1 / 4  # about the deviation of a photograph's samples
LATENT_ERROR_RATIO = 20  # about a latent vector's squared error, over the loss that it causes
BASELINE = "plain VQ, `lossless`"
IndexCode = Callable[[Tensor], tuple[bytes, Tensor]]  # the indices' stream, and what that decodes to
Points = dict[str, list[tuple[float, float]]]  # each curve's bpp and PSNR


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
        """Return the loss of a batch."""
        latents = self.latents(x)
        loss = 0.0
        if self.vq is not None:
            quantized, indices, loss = self.vq(latents)
            if self.trade_off:
                loss = loss + self.trade_off * self.vq.rate(latents, indices).sum() / indices.numel()
            latents = quantized
        squared_error = (self.pixels(latents) - x).square().mean()
        return loss + squared_error / SPREAD**2


def layers(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, WIDTH, 3, padding=1, padding_mode="replicate"), nn.GELU(), nn.Conv2d(WIDTH, outputs, 1)]


def read(path: Path) -> Tensor:
    """Return a picture, cropped to whole multiples of the stride."""
    with Image.open(path) as image:
        pixels = v2.functional.pil_to_tensor(image.convert("RGB"))
    _, height, width = pixels.shape
    return pixels[:, : height - height % STRIDE, : width - width % STRIDE]


def crops(pictures: list[Tensor], count: int) -> Tensor:
    random_crop = v2.RandomCrop(CROP)
    numbers = torch.randint(len(pictures), (count,))
    return torch.stack([random_crop(pictures[number]) for number in numbers]) / 255


def train(model: Autoencoder, pictures: list[Tensor], steps: int, learning_rate: float) -> None:
    optimiser = torch.optim.Adam(model.parameters(), learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        model(crops(pictures, BATCH)).backward()
        optimiser.step()
        schedule.step()


def lzma_code(indices: Tensor) -> tuple[bytes, Tensor]:
    data = lzma.compress(indices.byte().numpy().tobytes(), lzma.FORMAT_ALONE)
    decoded = np.frombuffer(lzma.decompress(data), np.uint8)
    return data, torch.tensor(decoded).view(indices.shape)


def lossless_code(indices: Tensor) -> tuple[bytes, Tensor]:
    """Code the indices as a grey picture."""
    [data] = smvq_torch.encode(indices.byte(), "lossless")
    return data, smvq_torch.decode(data)[0]


@torch.no_grad()
def measure(model: Autoencoder, pictures: list[Tensor], code: IndexCode | None = None) -> tuple[float, float]:
    """Return the bpp and the mean PSNR, under this code of the indices, or else the quantiser's own `compress`."""
    vq = model.eval().vq
    size = 0
    scores = []
    for picture in pictures:
        latents = model.latents(picture[None] / 255)
        if code is None:
            [stream] = vq.compress(latents)
            quantized = vq.decompress(stream)
        else:
            _, indices, _ = vq(latents)
            stream, decoded_indices = code(indices)
            quantized = vq.lookup(decoded_indices)
        size += len(stream)
        decoded = (255 * model.pixels(quantized)[0]).round().clamp(0, 255).byte()
        scores.append(psnr(picture, decoded))
    pixel_count = sum(picture[0].numel() for picture in pictures)
    return 8 * size / pixel_count, sum(scores) / len(scores)


@torch.no_grad()
def prior_code(model: Autoencoder, pictures: list[Tensor], epochs: int) -> IndexCode:
    """Return the code of a prior that is fitted afterwards, to a model that knows nothing of it."""
    vq = model.eval().vq
    tokens = []
    for _ in range(epochs):
        _, indices, _ = vq(model.latents(crops(pictures, FIT_CROPS)))
        tokens.append(indices)
    prior = SideMatchPrior(vq.codebook_size, vq.codebook)
    prior.fit(torch.cat(tokens), epochs=epochs, progress=False)

    def code(indices: Tensor) -> tuple[bytes, Tensor]:
        [stream] = prior.compress(indices)
        return stream, prior.decompress(stream)

    return code


def fine_tuned(
    start: Autoencoder,
    pictures: list[Tensor],
    steps: int,
    *,
    codewords: int = CODEWORDS,
    state_size: int | None = None,
    trade_off: float = 0,
) -> Autoencoder:
    """Return a copy of the model that has a quantiser, and is trained further with it."""
    torch.manual_seed(1)
    model = copy.deepcopy(start)
    model.trade_off = trade_off
    model.vq = SideMatchVQ(
        channels=LATENTS,
        block=1,
        codebook_size=codewords,
        state_size=state_size,
        decay=0.99,
        prior=trade_off > 0,
        # The layer weighs bits against the latents' squared error, which is only roughly the pixels'.
        rate_weight=trade_off * LATENT_ERROR_RATIO,
    )
    model.vq.fit(model.latents(crops(pictures, FIT_CROPS)))
    train(model, pictures, steps, FINE_RATE)
    return model


def sort_codewords(model: Autoencoder) -> None:
    """Order the codebook by brightness. `lossless` predicts an index from its neighbours' numbers, so it gains."""
    words = model.vq.codebook.data
    brightness = model.pixels(words).mean((1, 2, 3))
    words.copy_(words[brightness.argsort()])


def compare_quantisers(kept: list[Tensor], held: list[Tensor], steps: int) -> Points:
    """Train on the kept pictures, and measure each quantiser on those that are held out."""
    start = Autoencoder()
    train(start, kept, 2 * steps, FIRST_RATE)
    points = defaultdict(list)
    for codewords in PLAIN_SIZES:
        model = fine_tuned(start, kept, steps, codewords=codewords)
        sort_codewords(model)
        points["plain VQ, adaptive code"].append(measure(model, held))
        points["plain VQ, lzma"].append(measure(model, held, lzma_code))
        points[BASELINE].append(measure(model, held, lossless_code))
        fitted_code = prior_code(model, kept, epochs=steps // STEPS_FOR_AN_EPOCH + 1)
        points["plain VQ, prior"].append(measure(model, held, fitted_code))
    for state_size in STATE_SIZES:
        model = fine_tuned(start, kept, steps, state_size=state_size)
        points["`state_size`"].append(measure(model, held))
    for trade_off in TRADE_OFFS:
        model = fine_tuned(start, kept, steps, trade_off=trade_off)
        points["trained with `rate`"].append(measure(model, held))
    return points


def print_table(points: Points) -> None:
    curves = {}
    for name, found in points.items():
        rates, scores = zip(*found, strict=True)
        curves[name] = Curve(name, {"bpp": list(rates), "psnr-rgb": list(scores)})
    print(f"| indices | bpp at dB | BD-rate against {BASELINE} |\n| --- | --- | --- |")
    for name, found in points.items():
        try:
            change = f"{bd_rate(curves[name], curves[BASELINE]):+.1f}%"
        except smvq_torch.CurveError:  # after very short training, the curves may not overlap
            change = ""
        listed = ", ".join(f"{bpp:.3f} at {score:.2f}" for bpp, score in sorted(found))
        print(f"| {name} | {listed} | {change} |")


def draw_curves(points: Points, path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 4.5), layout="constrained").subplots()
    for name, found in points.items():
        rates, scores = zip(*sorted(found), strict=True)
        axes.plot(rates, scores, marker="o", label=name)
    axes.set(xlabel="bits per pixel", ylabel="PSNR, dB")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="A folder of PNG or JPEG photographs.")
    parser.add_argument("--steps", type=int, default=800, help="Steps for each quantiser. Twice as many come first.")
    parser.add_argument("--plot", type=Path, help="A picture file for the curves.")
    options = parser.parse_args()
    torch.manual_seed(0)
    pictures = [read(path) for path in sorted(options.folder.glob("*")) if path.suffix.lower() in SUFFIXES]
    pictures = [picture for picture in pictures if min(picture.shape[1:]) >= CROP]
    if len(pictures) < 2:
        sys.exit(f"{options.folder}: needs at least two photographs, each of {CROP} pixels a side or more")
    held = pictures[::HELD_EVERY]
    kept = [picture for number, picture in enumerate(pictures) if number % HELD_EVERY]
    points = compare_quantisers(kept, held, options.steps)
    print_table(points)
    if options.plot:
        draw_curves(points, options.plot)


if __name__ == "__main__":
    main()
