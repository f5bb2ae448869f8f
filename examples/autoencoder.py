"""Trains a small autoencoder on a folder of photographs, with plain VQ and with side match, and prints real rates.

Every eighth photograph is held out of training, and measures the result.
"""

import argparse
import copy
import sys
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import v2

from smvq_torch.evaluation import psnr
from smvq_torch.nn import SideMatchVQ

STRIDE, LATENTS, WIDTH, CODEWORDS = 4, 8, 32, 256
CROP, BATCH = 48, 16
HELD_EVERY = 8
STATE_SIZES = (None, 128, 64, 16)
PLAIN_SIZES = (64, 16)  # smaller plain codebooks, to compare at equal rates
SUFFIXES = {".png", ".jpg", ".jpeg"}
SPREAD = 1 / 4  # about the deviation of a photograph's samples


class Autoencoder(nn.Module):
    """One latent vector for each 4×4 pixels. Without `vq`, the latents are not quantised."""

    def __init__(self) -> None:
        super().__init__()
        samples = 3 * STRIDE**2
        self.encoder = nn.Sequential(nn.PixelUnshuffle(STRIDE), *layers(samples, LATENTS))
        self.decoder = nn.Sequential(*layers(LATENTS, samples), nn.PixelShuffle(STRIDE))
        self.vq: SideMatchVQ | None = None

    def latents(self, x: Tensor) -> Tensor:
        return self.encoder((x - 0.5) / SPREAD)

    def pixels(self, latents: Tensor) -> Tensor:
        return self.decoder(latents) * SPREAD + 0.5

    def forward(self, x: Tensor) -> Tensor:
        """The loss."""
        latents, commitment = self.latents(x), 0.0
        if self.vq is not None:
            latents, _, commitment = self.vq(latents)
        return (self.pixels(latents) - x).square().mean() / SPREAD**2 + commitment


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


@torch.no_grad()
def measure(model: Autoencoder, vq: SideMatchVQ, pictures: list[Tensor]) -> tuple[int, float]:
    """The bytes of all the streams, and the mean PSNR of what they decode to."""
    size, scores = 0, []
    for picture in pictures:
        streams = vq.compress(model.latents(picture[None] / 255))
        decoded = model.pixels(vq.decompress(streams))[0]
        size += len(streams[0])
        scores.append(psnr(picture, (255 * decoded).round().clamp(0, 255).byte()))
    return size, sum(scores) / len(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="Of PNG or JPEG photographs.")
    parser.add_argument("--steps", type=int, default=400, help="For each quantiser. Three times as many come first.")
    options = parser.parse_args()
    torch.manual_seed(0)
    pictures = [read(path) for path in sorted(options.folder.glob("*")) if path.suffix.lower() in SUFFIXES]
    pictures = [picture for picture in pictures if min(picture.shape[1:]) >= CROP]
    if len(pictures) < 2:
        sys.exit(f"{options.folder}: needs at least two photographs, each of {CROP} pixels a side or more")
    held, kept = pictures[::HELD_EVERY], [picture for number, picture in enumerate(pictures) if number % HELD_EVERY]

    start = Autoencoder()
    train(start, kept, 3 * options.steps, 3e-3)
    print("| codewords | state size | bytes | bpp | PSNR |\n| --- | --- | --- | --- | --- |")
    for codewords, state_size in [*((CODEWORDS, size) for size in STATE_SIZES), *((n, None) for n in PLAIN_SIZES)]:
        torch.manual_seed(1)
        model = copy.deepcopy(start)
        model.vq = SideMatchVQ(LATENTS, 1, codewords, state_size, decay=0.99).fit(model.latents(crops(kept, 256)))
        train(model, kept, options.steps, 1e-3)
        size, score = measure(model, model.vq, held)
        bpp = 8 * size / sum(picture[0].numel() for picture in held)
        print(f"| {codewords} | {state_size or 'plain VQ'} | {size:,} | {bpp:.3f} | {score:.2f} |", flush=True)


if __name__ == "__main__":
    main()
