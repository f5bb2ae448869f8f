"""Flags and messages that several commands share."""

import dataclasses
import json
import os
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import click

from smvq_torch._compiling.processes import Task, ahead
from smvq_torch._runtime.files import STDOUT
from smvq_torch._runtime.limits import MAX_PIXELS
from smvq_torch._runtime.text import printable
from smvq_torch.datasets.report import Report, notice_kind
from smvq_torch.errors import OptionError
from smvq_torch.options import BACKENDS, KEEP_METADATA, OPTIONS, PRESERVE, Option
from smvq_torch.registry import DEFAULT_METHOD, METHODS

F = TypeVar("F", bound=Callable[..., Any])


def flags(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """Join several of click's decorators into one."""

    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def flag_name(option: str) -> str:
    return "--" + option.replace("_", "-")


def flag(option: Option) -> Callable[[Any], Any]:
    if option.kind is bool:
        names = flag_name(option.name)
        if option.can_be_off:
            names += "/" + flag_name(f"no_{option.name}")
        return click.option(names, is_flag=True, default=None, help=option.help)
    kind = click.Choice(option.choices) if option.choices else option.kind
    return click.option(flag_name(option.name), type=kind, help=option.help)


verbose = click.option("--verbose", "-v", is_flag=True, help="Also tell of losses that few would mind.")
device = click.option("--device", default="cpu", show_default=True, help="cpu, cuda or cuda:N.")
backend = click.option(
    "--backend", type=click.Choice(BACKENDS), default="auto", show_default=True, help="All give the same bits."
)
model = click.option(
    "--model", metavar="FILE", help="A trained model, in place of the default, or the name of a bundled one."
)
force = click.option("--force", is_flag=True, help="Overwrite existing files.")
quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress bar.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
max_pixels = click.option(
    "--max-pixels", type=int, help=f"Raise or lower the limit of {MAX_PIXELS:,} pixels for an image."
)
memory = click.option("--memory", default=512, show_default=True, metavar="MB", help="The memory budget for a batch.")
method_options = flags(
    click.option(
        "--method",
        type=click.Choice(list(METHODS)),
        default=DEFAULT_METHOD,
        show_default=True,
        metavar="NAME",
        help=f"One of {', '.join(METHODS)}. `smvq methods` describes them.",
    ),
    click.option("--lossless", is_flag=True, help="Keep every sample exactly. Short for --method lossless."),
    flag(KEEP_METADATA),
    *map(flag, OPTIONS.values()),
)
file_options = flags(
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    click.option(
        "--output",
        "-o",
        metavar="OUT",
        help="A file for one input, else a folder. By default, beside each input. - is a pipe.",
    ),
    model,
    device,
    backend,
    force,
    flag(PRESERVE),
    max_pixels,
    memory,
    quiet,
    as_json,
)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that have a value."""
    return {name: value for name, value in options.items() if value is not None}


def with_method(arguments: dict[str, Any]) -> dict[str, Any]:
    """The given arguments of a command that takes `method_options`, with --lossless turned into its method."""
    rest = given(arguments)
    method = arguments["method"]
    if not rest.pop("lossless"):
        return rest
    is_chosen = click.get_current_context().get_parameter_source("method") != click.core.ParameterSource.DEFAULT
    if is_chosen and method != "lossless":
        raise OptionError(f"--lossless and --method {method} contradict each other; give one of them")
    return rest | {"method": "lossless"}


def compiling_ahead(arguments: dict[str, Any], tasks: list[Task], will_encode: bool) -> AbstractContextManager[None]:
    """Let other processes compile these kernels, if the command runs the default model on numba.

    `will_encode` says that the command is sure to need the encoder of `learned`.
    """
    is_usual = arguments["device"] == "cpu" and arguments.get("backend") != "torch" and not arguments.get("model")
    if not is_usual or not is_first_process():
        tasks = []
    return ahead(tasks, will_encode)


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0" or "MASTER_ADDR" not in os.environ


def shows_progress(quiet: bool) -> bool:
    return not quiet and sys.stderr.isatty()


def tell(message: str) -> None:
    click.echo(f"smvq: {printable(message)}", err=True)


def tell_problems(report: Report, verbose: bool) -> None:
    """Tell a report's notices and failures. Notices that differ only in their numbers are told once."""
    notices = report.notices + report.minor_notices if verbose else report.notices
    kinds: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for entry in notices:
        kinds[notice_kind(entry["notice"])].append(entry)
    for entries in kinds.values():
        count = sum(entry.get("files", 1) for entry in entries)
        files = f"{count} files, such as " if count > 1 else ""
        tell(f"notice: {files}{entries[0]['input']}: {entries[0]['notice']}")
    for entry in report.failed:
        tell(f"error: {entry['error']}")


def report_json(report: Report) -> str:
    return json.dumps(dataclasses.asdict(report), indent=2)


def _summary(report: Report, verb: str) -> str | None:
    """The line that sums up a run of `encode` or `decode`, or None if its one error says all."""
    files = len(report.written) + len(report.failed) + report.already_done + report.skipped
    if files == 1 and report.failed:
        return None
    if files == 1 and report.written:
        line = "{input} -> {output}: {width}×{height}, {bytes:,} bytes, {bpp:.3f} bpp"
        return printable(line.format(**report.written[0]))
    size = sum(entry["bytes"] for entry in report.written)
    pixels = sum(entry["width"] * entry["height"] for entry in report.written)
    rate = f" ({pixels / 1e6:.1f} Mpx, {size:,} bytes, {8 * size / pixels:.3f} bpp)" if pixels else ""
    counts = {
        "failed": len(report.failed),
        "already done": report.already_done,
        "skipped as stray": report.skipped,
        "with notices": len({entry["input"] for entry in report.notices}),
        "with minor notices, which --verbose shows": len(report.minor_notices),
    }
    rest = "".join(f", {count} {name}" for name, count in counts.items() if count)
    return f"{len(report.written)} {verb}{rate} in {report.seconds:.1f} s{rest}"


def show_report(report: Report, verb: str, as_json: bool, verbose: bool = False) -> int:
    """Print what happened, and return the exit status. Where data went to standard output, no message does."""
    found_nothing = not (report.written or report.failed or report.already_done)
    status = int(bool(report.failed) or found_nothing)
    if not is_first_process():
        return status
    tell_problems(report, verbose)
    summary = None
    if found_nothing:
        tell(f"error: there is nothing to be {verb} ({report.skipped} stray files)")
    else:
        summary = _summary(report, verb)
    text = report_json(report) if as_json else summary
    if text:
        was_piped = any(entry["output"] == str(STDOUT) for entry in report.written)
        click.echo(text, err=was_piped)
    return status
