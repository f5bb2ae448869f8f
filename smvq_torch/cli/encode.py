"""The command `smvq encode`, which compresses files and folders."""

from typing import Any

import click

from smvq_torch._compiling.processes import TO_DECODE, TO_ENCODE
from smvq_torch.cli import common
from smvq_torch.cli.grouped_help import GroupedCommand
from smvq_torch.options import VERIFY


@click.command("encode", cls=GroupedCommand)
@common.file_options
@common.flag(VERIFY)
@common.verbose
@common.method_options
def command(quiet: bool, as_json: bool, verbose: bool, **arguments: Any) -> int:
    """Compress image files, or whole folders, to .smvq.

    A second run on a folder picks up where the first stopped.
    """
    from smvq_torch.datasets.transcode import encode_files

    arguments = common.with_method(arguments)
    tasks = TO_ENCODE + TO_DECODE if arguments.get("verify") else TO_ENCODE
    with common.compiling_ahead(arguments, tasks, will_encode=arguments["method"] == "learned"):
        report = encode_files(progress=common.shows_progress(quiet), **arguments)
    return common.show_report(report, "encoded", as_json, verbose)
