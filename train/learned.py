"""Rebuild `learned-1`. It resumes if interrupted.

    python train/learned.py IMAGES smvq_torch/models/bundled/learned-1.safetensors

IMAGES is the CID22 training set by Cloudinary (CC BY-SA 4.0): 209 photographs of 512×512. Every sixteenth is held out.
The checkpoint is kept, because it holds the float original that benchmarks/float_original.py measures.
"""

import click
import torch

from smvq_torch.training import Architecture, train_learned


@click.command(help=__doc__)
@click.argument("images")
@click.argument("output")
@click.option("--rounds", default=400, show_default=True)
@click.option("--device", default="cpu", show_default=True)
@click.option("--force", is_flag=True)
def main(images: str, output: str, rounds: int, device: str, force: bool) -> None:
    torch.set_flush_denormal(True)  # the optimiser's decaying sums would otherwise slow a CPU down
    result = train_learned(
        images,
        output,
        rounds=rounds,
        architecture=Architecture(generation=1),
        seed=0,
        device=device,
        force=force,
        keep_checkpoint=True,
    )
    click.echo(f"model {result.model.hash.hex()}, held out: {result.held_out}")


if __name__ == "__main__":
    main()
