"""Train a model with the sizes of `learned-3`, or train one further. A run resumes if interrupted.

    python train/learned_3.py SMALL LARGE first.safetensors
    python train/learned_3.py SMALL LARGE second.safetensors --start first.safetensors --seed 1

SMALL and LARGE are as for `learned_2.py`.
"""

import click
import torch

from smvq_torch.training import BlockArchitecture, train_learned

from photographs import training_set


@click.command(help=__doc__)
@click.argument("small")
@click.argument("large")
@click.argument("output")
@click.option("--start", help="A third-generation model. Without one, training starts from nothing.")
@click.option("--rounds", default=180, show_default=True)
@click.option("--crops", default=80, show_default=True)
@click.option("--seed", default=0, show_default=True, help="Take a new one to train further.")
@click.option("--device", default="cpu", show_default=True)
def main(small: str, large: str, output: str, start: str | None, **settings: int) -> None:
    torch.set_flush_denormal(True)  # the optimiser's decaying sums would otherwise slow a CPU down
    origin = {"model": start} if start else {"architecture": BlockArchitecture()}
    result = train_learned(
        training_set(small, large), output, held_out=0.002, keep_checkpoint=True, **origin, **settings
    )
    click.echo(f"model {result.model.hash.hex()}")


if __name__ == "__main__":
    main()
