"""Rebuild the bundled priors of `prior-vq`. A run resumes if interrupted.

    python train/priors.py SMALL LARGE WORK smvq_torch/models/bundled

SMALL and LARGE are as for `learned_2.py`. WORK is a folder for the checkpoints.
"""

from pathlib import Path

import click
import torch

from smvq_torch import Model
from smvq_torch.training import train_prior

from photographs import photographs_of


@click.command(help=__doc__)
@click.argument("small")
@click.argument("large")
@click.argument("work", type=Path)
@click.argument("folder", type=Path)
@click.option("--size", "sizes", multiple=True, default=(256, 512, 1024), show_default=True)
@click.option("--rounds", default=400, show_default=True)
@click.option("--device", default="cpu", show_default=True)
@click.option("--force", is_flag=True)
def main(
    small: str, large: str, work: Path, folder: Path, sizes: tuple[int, ...], force: bool, **settings: int
) -> None:
    torch.set_flush_denormal(True)  # the optimiser's decaying sums would otherwise slow a CPU down
    pictures = photographs_of(small, large)
    for size in sizes:
        output = work / f"prior-{size}.safetensors"
        result = train_prior(
            pictures, output, codebook_size=size, bfloat16=True, held_out=0.02, force=force, **settings
        )
        needed = {
            name: tensor
            for name, tensor in result.model.tensors.items()
            if name in ("format", "luma.codebook", "chroma.codebook") or "prior." in name
        }
        Model(needed).save(folder / output.name, force=force)
        click.echo(f"N={size}: model {Model(needed).hash.hex()}, held out: {result.held_out}")


if __name__ == "__main__":
    main()
