"""Block sizes from 2×2 to 16×16: their rates and qualities, and their speed beside faiss's exhaustive search.

    python benchmarks/blocks.py IMAGES KODAK

It trains a codebook of 256 for each size on IMAGES, and measures Kodak's luma.
"""

from pathlib import Path
from statistics import fmean

import click
import faiss
import torch

import smvq_torch
from smvq_torch.evaluation import psnr
from smvq_torch.side_match.blocks import to_blocks

from harness import Targets, load_folder, megapixels, race, show

MEASURED = ("vq", "smvq", "ecgmvq")


@click.command(help=__doc__)
@click.argument("training", type=Path)
@click.argument("kodak", type=Path)
def main(training: Path, kodak: Path) -> None:
    images, targets, qualities, speeds = load_folder(kodak, "L"), Targets(), [], []
    for block in (2, 4, 8, 16):
        model = smvq_torch.training.train_codebook(training, block=block, max_blocks=150_000, progress=False).model
        models = dict.fromkeys(MEASURED, model)
        models["custom"] = smvq_torch.make_model(model.tensors["luma.codebook"], "gradient")
        codecs = {name: smvq_torch.create_codec(name, model=models[name]) for name in models}
        qualities.append([f"{block}×{block}"])
        for codec in (codecs[name] for name in MEASURED):
            streams = codec.encode(images)
            rate = 8e-6 * sum(map(len, streams)) / megapixels(images)
            qualities[-1].append(f"{rate:.3f} bpp, {fmean(map(psnr, images, codec.decode(streams))):.2f} dB")
        index = faiss.IndexFlatL2(block**2)
        index.add(codecs["vq"].codebook.flatten(1).float().numpy())
        blocks = torch.cat([to_blocks(image[0], block) for image in images]).float().numpy()
        runners = {name: lambda codec=codec: codec.encode(images) for name, codec in codecs.items()}
        seconds = race(5, faiss=lambda index=index, blocks=blocks: index.search(blocks, 1), **runners)
        speeds.append([f"{block}×{block}", *(f"{megapixels(images) / time:.0f}" for time in seconds.values())])
        for name in ("vq", "smvq", "custom"):
            targets.note(f"{name}, {block}×{block}: speed over faiss's", seconds["faiss"] / seconds[name])
    show("Rate and quality", ["blocks", *(f"`{name}`" for name in MEASURED)], qualities)
    show("Encoding, Mpx/s", ["blocks", "faiss, search alone", *(f"`{name}`" for name in codecs)], speeds)
    targets.finish()


if __name__ == "__main__":
    main()
