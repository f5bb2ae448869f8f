"""The command `smvq train`, which trains codebooks, the variance predictor, the prior and `learned`."""

from typing import Any

import click

from smvq_torch._runtime.text import printable
from smvq_torch.cli import common
from smvq_torch.registry import METHODS

_shared = common.flags(
    click.argument("folder"),
    click.option("--output", "-o", required=True, metavar="MODEL", help="The model file to write."),
    click.option("--seed", default=0, show_default=True),
    common.device,
    common.force,
    common.quiet,
)
_held_out = click.option("--held-out", type=float, help="The share of the images that only measure.")
_for_a_codebook = common.flags(
    click.option("--codebook-size", type=int, help="Train for the bundled codebook of this size. [default: 256]"),
    click.option("--model", metavar="FILE", help="Train for this model's codebook."),
)


def _train(function: str, folder: str, output: str, quiet: bool, **arguments: Any) -> None:
    from smvq_torch import training

    train = getattr(training, function)
    result = train(folder, output, progress=common.shows_progress(quiet), **common.given(arguments))
    if common.is_first_process():
        for name, value in result.held_out.items():
            click.echo(f"held out: {name.replace('_', ' ')} {value:.3f}")
        plot = f", and its losses to {printable(output)}.loss.png" if result.history else ""
        click.echo(f"wrote model {result.model.hash.hex()} to {printable(output)}{plot}")


@click.group("train")
def command() -> None:
    """Train a model on a folder of images, for use with --model."""


@command.command()
@_shared
@click.option("--codebook-size", default=256, show_default=True, help="N, the size of the super codebook.")
@click.option("--block", default=4, show_default=True, help="The side of a block: 2, 4, 8 or 16.")
@click.option(
    "--method",
    multiple=True,
    type=click.Choice(list(METHODS)),
    help="Also train what this method needs: ssmwvq3's 8×8 and 16×16 codebooks, or dct-fsvq's. May be repeated.",
)
@click.option("--max-blocks", default=600_000, show_default=True, help="The most blocks that LBG is given.")
def codebook(**arguments: Any) -> None:
    """Super codebooks by LBG, with their rank statistics."""
    _train("train_codebook", **arguments)


@command.command()
@_shared
@_for_a_codebook
@click.option("--epochs", default=20, show_default=True)
@click.option("--hidden", default=32, show_default=True, help="The size of the hidden layer.")
@_held_out
def predictor(**arguments: Any) -> None:
    """The variance predictor of nn-smvq. Run it again to resume."""
    _train("train_predictor", **arguments)


@command.command()
@_shared
@_for_a_codebook
@click.option("--rounds", default=60, show_default=True)
@click.option("--crops", default=120, show_default=True, help="How many crops a process codes in a round.")
@click.option("--bfloat16", is_flag=True, help="Train under autocast.")
@_held_out
def prior(**arguments: Any) -> None:
    """The prior of prior-vq. Run it again to resume."""
    _train("train_prior", **arguments)


@command.command()
@_shared
@click.option("--rounds", default=200, show_default=True)
@click.option("--crops", default=128, show_default=True, help="How many crops a process codes in a round.")
@click.option("--fine-tune", is_flag=True, help="Start from the bundled model.")
@click.option("--model", metavar="FILE", help="Start from this model.")
@click.option("--upgrade", is_flag=True, help="Turn a first-generation --model into a second-generation one.")
@click.option("--fast-decode", is_flag=True, help="Train only the starting model's light filter or light path.")
@click.option("--keep-checkpoint", is_flag=True, help="Keep MODEL.checkpoint, to train for more rounds later.")
@_held_out
def learned(**arguments: Any) -> None:
    """A model for learned. Run it again to resume."""
    _train("train_learned", **arguments)
