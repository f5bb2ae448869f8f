"""`smvq encode`"""

from typing import Any

import click

from smvq_torch.cli import common
from smvq_torch.errors import OptionError


@click.command("encode")
@common.file_options
@common.method_options
def command(quiet: bool, as_json: bool, lossless: bool, **arguments: Any) -> int:
    """Compress image files, or whole folders, to .smvq.

    A second run on a folder picks up where the first stopped. `smvq methods` says which method takes which option.
    """
    from smvq_torch.folders.jobs import encode_files

    if lossless:
        chosen = click.get_current_context().get_parameter_source("method") != click.core.ParameterSource.DEFAULT
        if chosen and arguments["method"] != "lossless":
            raise OptionError(f"--lossless and --method {arguments['method']} contradict each other; give one of them")
        arguments["method"] = "lossless"
    report = encode_files(progress=common.shows_progress(quiet), **common.given(arguments))
    return common.show_report(report, "encoded", as_json)
