"""The command `smvq decode`, which turns streams back into image files."""

from typing import Any

import click

from smvq_torch._compiling.processes import TO_DECODE
from smvq_torch.cli import common
from smvq_torch.options import FAST, OUTPUT_QUALITY


@click.command("decode")
@common.file_options
@common.flag(FAST)
@common.flag(OUTPUT_QUALITY)
def command(quiet: bool, as_json: bool, **arguments: Any) -> int:
    """Decompress .smvq files, or whole folders, to PNG, or to TIFF where PNG cannot hold the samples.

    For one file, the extension of OUT may name another format.
    """
    from smvq_torch.datasets.transcode import decode_files

    later_tasks = TO_DECODE[1:]  # this process needs the first at once, and compiles it itself
    with common.compiling_ahead(arguments, later_tasks, will_encode=False):
        report = decode_files(progress=common.shows_progress(quiet), **common.given(arguments))
    return common.show_report(report, "decoded", as_json)
