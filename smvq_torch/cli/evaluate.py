"""The command `smvq eval`, which measures rate-distortion curves."""

import importlib
import operator
import os
import sys
from collections.abc import Mapping
from typing import Any

import click

from smvq_torch._runtime.text import printable
from smvq_torch.cli import common
from smvq_torch.errors import OptionError
from smvq_torch.registry import DEFAULT_METHOD, METHODS

_LISTS = ("--method", "--against", "--metric")


class _ListsCommand(click.Command):
    """Reads `--against jpeg webp` as `--against jpeg --against webp`, which click does not do itself."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        current = ""  # the latest flag
        for argument in args:
            if argument.startswith("-"):
                current = argument.split("=")[0]
            elif current in _LISTS and spread[-1] != current:
                spread.append(current)
            spread.append(argument)
        return super().parse_args(ctx, spread)


def _curves_of(target: str) -> Mapping[str, Any]:
    """Call the function that --codec names. As under `python -m`, its module may lie in the working folder."""
    module, _, function = target.partition(":")
    if not module or not function:
        raise OptionError(f"--codec takes package.module:function, not {target!r}")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        make_points = operator.attrgetter(function)(importlib.import_module(module))
        points = make_points()
    except Exception as error:  # a user's code may fail in any way
        raise OptionError(f"--codec {target} failed: {type(error).__name__}: {error}") from error
    if points is None:
        raise OptionError(f"--codec {target} returned None, and should return a list of points")
    return points if isinstance(points, Mapping) else {function: points}


@click.command("eval", cls=_ListsCommand)
@click.argument("folder")
@click.option("--output", "-o", required=True, metavar="OUT", help="The folder for the curves, tables and plots.")
@click.option(
    "--method", "methods", multiple=True, type=click.Choice(list(METHODS)), help="One or more. [default: learned]"
)
@click.option(
    "--codec",
    "codecs",
    multiple=True,
    metavar="MODULE:FUNCTION",
    help="A function that returns your own codec's points, or a dict of several curves'. It may be repeated.",
)
@click.option(
    "--against",
    multiple=True,
    metavar="PEER...",
    help="Any of jpeg, webp, avif, avif-444, jpeg2000, jxl and curve files.",
)
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    type=click.Choice(["psnr", "ms-ssim", "ssimulacra2"]),
    help="One or more. Every codec runs at its best setting for each.",
)
@click.option("--ms-ssim/--no-ms-ssim", default=True, help="Without --metric: whether to plot MS-SSIM too.")
@click.option("--crops-bpp", type=float, help="The rate of the sheet of crops. [default: 0.4, with --metric]")
@click.option("--resume/--no-resume", default=True, help="Whether to take the figures that earlier runs kept in OUT.")
@common.flags(common.model, common.device, common.backend, common.force, common.max_pixels, common.quiet)
def command(
    folder: str, output: str, methods: tuple[str, ...], codecs: tuple[str, ...], quiet: bool, **arguments: Any
) -> int:
    """Measure rate-distortion curves on a folder, and print BD-rates.

    Give FOLDER first, since --method, --against and --metric each take a list.
    """
    from smvq_torch.evaluation import evaluate

    sweeps: dict[str, Any] = dict.fromkeys(methods or [DEFAULT_METHOD])
    for target in codecs:
        for name, points in _curves_of(target).items():
            free_name = f"{name} ({target})" if name in sweeps else name
            sweeps[free_name] = points
    result = evaluate(folder, output, methods=sweeps, progress=common.shows_progress(quiet), **arguments)
    for text in result.notices:
        common.tell(f"notice: {text}")
    for text in result.failed:
        common.tell(f"error: {text}")
    for metric in dict.fromkeys(arguments["metrics"] or ["psnr"]):
        click.echo(result.bd_table(metric) + "\n")
    click.echo(result.settings_table())
    if not arguments["metrics"] and any(curve.settings for curve in result.against):
        click.echo("add --metric psnr to run each peer at its best setting for PSNR too")
    strays = f" ({result.skipped} stray files skipped)" if result.skipped else ""
    reused = f"{result.reused} of {len(result.measurements)} figures were reused from earlier runs"
    click.echo(f"measured {result.images} images{strays}; {reused}; the curves and plots are in {printable(output)}")
    return int(bool(result.failed))
