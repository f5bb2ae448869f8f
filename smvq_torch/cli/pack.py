"""The commands `smvq pack` and `smvq unpack`, for whole data sets."""

from typing import Any

import click

from smvq_torch._compiling.processes import TO_DECODE, TO_ENCODE
from smvq_torch._runtime.text import printable
from smvq_torch.cli import common
from smvq_torch.datasets.report import Report
from smvq_torch.options import KEEP_METADATA, OPTIONS, PNG, PRUNE, SCALED_QUALITY, SHORT_SIDE

_shared = common.flags(common.device, common.force, common.max_pixels, common.memory, common.quiet, common.as_json)


def _summary(report: Report) -> list[str]:
    counts = {
        "photographs": report.photographs,
        "exact": report.exact,
        "copied": report.copied,
        "links": report.links,
        "scaled": report.scaled,
        "taken for masks, which --lossy overrules": report.masks,
        "pruned": report.pruned,
        "already done": report.already_done,
        "with minor notices, which --verbose shows": sum(entry["files"] for entry in report.minor_notices),
        "failed": len(report.failed),
    }
    share = f" ({report.bytes_after / report.bytes_before:.1%})" if report.bytes_before else ""
    lines = [f"{report.bytes_before:,} bytes -> {report.bytes_after:,}{share} in {report.seconds:.1f} s"]
    lines.append(", ".join(f"{name}: {count:,}" for name, count in counts.items() if count) or "no files")
    if report.worst:
        lines.append("the photographs that came out worst:")
        lines += [f"  {entry['psnr']:.1f} dB  {entry['input']}" for entry in report.worst]
    return lines


def _show(report: Report, as_json: bool, verbose: bool = False) -> int:
    if common.is_first_process():
        common.tell_problems(report, verbose)
        summary = "\n".join(map(printable, _summary(report)))
        click.echo(common.report_json(report) if as_json else summary)
    return int(bool(report.failed))


@click.command("pack")
@click.argument("source")
@click.option("--output", "-o", required=True, metavar="PACKED", help="The packed folder, or the packed tar file.")
@common.flag(OPTIONS["quality"])
@click.option("--exact", multiple=True, metavar="GLOB", help="Keep these files or folders exactly. It may be repeated.")
@click.option("--lossy", multiple=True, metavar="GLOB", help="Take these for photographs. It may be repeated.")
@click.option(
    "--short-side",
    type=int,
    metavar="PIXELS",
    help=f"{SHORT_SIDE.help} The defaults are then --tune features and --quality {SCALED_QUALITY}.",
)
@common.flag(OPTIONS["tune"])
@common.flag(OPTIONS["effort"])
@common.flag(PRUNE)
@common.flag(KEEP_METADATA)
@common.verbose
@_shared
def pack_command(quiet: bool, as_json: bool, verbose: bool, **arguments: Any) -> int:
    """Pack a data set, which is a folder or a tar file.

    a.jpg becomes a.jpg.smvq. Photographs become small, masks stay exact, and all else is copied. A second run picks up
    where the first stopped.
    """
    from smvq_torch.datasets.commands import pack

    with common.compiling_ahead(arguments, TO_ENCODE + TO_DECODE, will_encode=True):
        report = pack(progress=common.shows_progress(quiet), **common.given(arguments))
    return _show(report, as_json, verbose)


@click.command("unpack")
@click.argument("packed")
@click.option("--output", "-o", required=True, metavar="FOLDER", help="A folder, or for a tar file a name in .tar.")
@common.flag(PNG)
@_shared
def unpack_command(quiet: bool, as_json: bool, **arguments: Any) -> int:
    """Restore a packed data set under its old names and formats."""
    from smvq_torch.datasets.commands import unpack

    report = unpack(progress=common.shows_progress(quiet), **common.given(arguments))
    return _show(report, as_json)
