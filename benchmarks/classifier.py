"""How often a pretrained classifier says of a packed picture what it says of the original, beside JPEG at equal bytes.

    python benchmarks/classifier.py PHOTOS...

It takes 224×224 views of the PNG files in each folder, and fetches its model from Hugging Face through timm.
"""

import io
from pathlib import Path

import click
import timm
import torch
from PIL import Image
from torchvision.transforms.v2.functional import normalize, pil_to_tensor

import smvq_torch

from harness import show, views

MODEL, QUALITIES, BATCH = "resnet18.a1_in1k", (40, 75, 88), 32


def jpeg_of(image: Image.Image, size: int) -> Image.Image:
    """At the least quality that takes this many bytes, which favours JPEG."""
    for quality in range(1, 101):
        image.save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        if file.tell() >= size:
            break
    return Image.open(file)


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=Path)
def main(folders: tuple[Path, ...]) -> None:
    images = views([Image.open(path).convert("RGB") for folder in folders for path in sorted(folder.glob("*.png"))])
    model = timm.create_model(MODEL, pretrained=True).eval()

    @torch.inference_mode()
    def logits(pictures: list[torch.Tensor]) -> torch.Tensor:
        batch = normalize(torch.stack(pictures) / 255, model.pretrained_cfg["mean"], model.pretrained_cfg["std"])
        return torch.cat([model(part) for part in batch.split(BATCH)])

    first, rows = logits(list(map(pil_to_tensor, images))).argmax(1), []
    for quality in QUALITIES:
        streams = smvq_torch.encode(images, quality=quality, fast_decode=True)
        jpegs = [pil_to_tensor(jpeg_of(image, len(stream))) for image, stream in zip(images, streams, strict=True)]
        shares = [
            (logits(pictures).argmax(1) == first).float().mean() for pictures in (smvq_torch.decode(streams), jpegs)
        ]
        rows.append([quality, f"{sum(map(len, streams)) / len(streams):,.0f}", *(f"{share:.0%}" for share in shares)])
    show(f"{MODEL} on {len(images)} pictures: the same first class", ["quality", "bytes", "packed", "JPEG"], rows)


if __name__ == "__main__":
    main()
