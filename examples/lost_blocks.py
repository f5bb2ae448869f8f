"""Fills in the lost blocks of a picture: by the prior, and by classic side match from four sides.

python examples/lost_blocks.py TRAINING_PICTURES PICTURE -o lost-blocks.png
"""

from pathlib import Path

import click
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

import smvq_torch
from smvq_torch.evaluation import psnr
from smvq_torch.nn import SideMatchPrior

LOST = -1
CAPTION = 22  # pixels


def side_match(indices: Tensor, codebook: Tensor) -> Tensor:
    """Give each lost block the codeword that best continues those of its four neighbours that are known."""
    words = codebook.long()
    top, bottom, left, right = words[:, 0], words[:, -1], words[:, :, 0], words[:, :, -1]
    sides = [(-1, 0, bottom, top), (1, 0, top, bottom), (0, -1, right, left), (0, 1, left, right)]
    padded = F.pad(indices, (1, 1, 1, 1), value=LOST)
    filled = padded[1:-1, 1:-1]
    while (filled == LOST).any():
        rows, columns = (filled == LOST).nonzero().unbind(1)
        costs = torch.zeros(len(rows), len(words), dtype=torch.int64)
        known = torch.zeros_like(rows)
        for down, across, their_edge, own_edge in sides:
            neighbour = padded[rows + 1 + down, columns + 1 + across]
            is_known = neighbour != LOST
            costs += (their_edge[neighbour, None] - own_edge).square().sum(2) * is_known[:, None]
            known += is_known
        is_ready = known == known.max()  # the others wait for these
        filled[rows[is_ready], columns[is_ready]] = costs[is_ready].argmin(1)
    return filled


def painted(indices: Tensor, codebook: Tensor) -> Tensor:
    """Return the picture, (1, H, W), with lost blocks in white."""
    blocks = codebook[indices].masked_fill((indices == LOST)[..., None, None], 255)
    return blocks.permute(0, 2, 1, 3).flatten(2).flatten(0, 1)[None].byte()


@click.command(help=__doc__)
@click.argument("training", type=Path)
@click.argument("picture", type=Path)
@click.option("--output", "-o", type=Path, required=True)
@click.option("--share", default=0.15, show_default=True, help="Of the blocks that are lost.")
@click.option("--epochs", default=10, show_default=True)
def main(training: Path, picture: Path, output: Path, share: float, epochs: int) -> None:
    torch.manual_seed(0)
    codec = smvq_torch.create_codec("vq")
    grids = [codec.symbols(Image.open(path).convert("L"))[0].indices for path in sorted(training.glob("*.png"))]
    prior = SideMatchPrior(len(codec.codebook), codec.codebook).fit(grids, epochs=epochs)

    original = pil_to_tensor(Image.open(picture).convert("L"))
    _, height, width = original.shape
    indices = codec.symbols(original)[0].indices.long()
    damaged = indices.masked_fill(torch.rand(indices.shape) < share, LOST)
    panels = {
        "nothing lost": indices,
        f"{share:.0%} of the blocks lost": damaged,
        "the prior": prior.sample(damaged[None], temperature=0)[0],
        "side match from four sides": side_match(damaged, codec.codebook),
    }
    sheet = Image.new("L", (len(panels) * width, height + CAPTION), "white")
    for number, (name, grid) in enumerate(panels.items()):
        pixels = painted(grid, codec.codebook)[:, :height, :width]
        caption = f"{name}: {psnr(original, pixels):.2f} dB"
        print(caption)
        sheet.paste(to_pil_image(pixels), (number * width, CAPTION))
        ImageDraw.Draw(sheet).text((number * width + 4, 2), caption, "black", font_size=CAPTION - 7)
    sheet.save(output)


if __name__ == "__main__":
    main()
