"""Rebuild `learned-2` from `learned-1`, or train it further. Each stage resumes if interrupted.

    python train/learned_2.py SMALL LARGE main.safetensors
    python train/learned_2.py SMALL LARGE learned-2.safetensors --start main.safetensors --fast-decode

SMALL is the CID22 training set by Cloudinary (CC BY-SA 4.0). LARGE is 26 photographs of the CLIC 2025 validation set
(Unsplash License). `photographs.py` says which are held out.
"""

import click
import numpy as np
import torch

from smvq_torch.models.store import Model, load_model
from smvq_torch.training import train_learned

from photographs import training_set

SETTINGS = {"luma.rate_weight": 228, "chroma.rate_weight": 228, "chroma_step": 228}


@click.command(help=__doc__)
@click.argument("small")
@click.argument("large")
@click.argument("output")
@click.option("--start", default="learned-1", show_default=True)
@click.option("--fast-decode", is_flag=True, help="Train the light path.")
@click.option("--rounds", default=600, show_default=True)
@click.option("--seed", default=0, show_default=True, help="Take a new one to train further.")
@click.option("--device", default="cpu", show_default=True)
def main(
    small: str, large: str, output: str, start: str, fast_decode: bool, rounds: int, seed: int, device: str
) -> None:
    torch.set_flush_denormal(True)  # the optimiser's decaying sums would otherwise slow a CPU down
    model = load_model(start)
    settings = {name: np.array([value], np.int32) for name, value in SETTINGS.items()}
    result = train_learned(
        training_set(small, large),
        output,
        model=Model(model.tensors | settings),
        upgrade=model.version == 1,
        fast_decode=fast_decode,
        rounds=rounds,
        held_out=0.002,
        seed=seed,
        device=device,
        keep_checkpoint=True,
    )
    click.echo(f"model {result.model.hash.hex()}")


if __name__ == "__main__":
    main()
