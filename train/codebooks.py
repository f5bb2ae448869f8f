"""Rebuild the bundled models of the published methods: codebooks, rank statistics and the variance predictor.

    python train/codebooks.py IMAGES smvq_torch/models/bundled

IMAGES is the CID22 training set by Cloudinary (CC BY-SA 4.0): 209 photographs of 512×512.
"""

from pathlib import Path

import click

from smvq_torch.training import train_codebook, train_predictor


@click.command(help=__doc__)
@click.argument("images")
@click.argument("folder", type=Path)
@click.option("--size", "sizes", multiple=True, default=(256, 512, 1024), show_default=True)
@click.option("--device", default="cpu", show_default=True)
@click.option("--force", is_flag=True)
def main(images: str, folder: Path, sizes: tuple[int, ...], device: str, force: bool) -> None:
    for size in sizes:
        codebooks = train_codebook(images, codebook_size=size, method=("ssmwvq3", "dct-fsvq"), device=device)
        result = train_predictor(images, model=codebooks.model, device=device)
        result.model.save(folder / f"codebook-{size}.safetensors", force=force)
        click.echo(f"N={size}: model {result.model.hash.hex()}, held out: {result.held_out}")


if __name__ == "__main__":
    main()
