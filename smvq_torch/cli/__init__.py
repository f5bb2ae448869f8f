"""The `smvq` command. Exit status: 0 done, 1 bad input, 2 bad usage. Commands import torch only when they run."""

import functools
import gc
import io
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

import click

from smvq_torch._compiling.processes import OBJECTS_BETWEEN_COLLECTIONS
from smvq_torch._version import __version__
from smvq_torch.cli import compile, decode, demo, encode, evaluate, info, methods, pack, selftest, train
from smvq_torch.cli.common import tell
from smvq_torch.cli.wildcards import as_from_a_shell
from smvq_torch.errors import SmvqError

_BAD_INPUT, _BAD_USAGE, _INTERRUPTED = 1, 2, 130  # exit statuses


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="smvq")
def smvq() -> None:
    """Side-match vector quantisation for images. Try `smvq demo`."""


for _module in (encode, decode, info, train, evaluate, methods, demo, compile, selftest):
    smvq.add_command(_module.command)
smvq.add_command(pack.pack_command)
smvq.add_command(pack.unpack_command)


def _warnings_as_notices() -> Callable[..., None]:
    """Return a `warnings.showwarning` that tells each message once. Python forgets them whenever a filter changes."""
    tell_once = functools.cache(tell)
    return lambda message, *_, **__: tell_once(f"notice: {message}")


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Any failure is one line."""
    if arguments is None:
        arguments = as_from_a_shell(sys.argv[1:])
    shown_before = warnings.showwarning
    warnings.showwarning = _warnings_as_notices()
    try:
        return smvq.main(arguments, "smvq", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return _BAD_USAGE
    except click.ClickException as error:
        tell(f"error: {' '.join(error.format_message().split())}")
        return error.exit_code
    except SmvqError as error:
        tell(f"error: {error}")
    except MemoryError:
        tell("error: out of memory")
    except (click.Abort, KeyboardInterrupt):
        tell("interrupted")
        return _INTERRUPTED
    finally:
        warnings.showwarning = shown_before
    return _BAD_INPUT


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    for console in (sys.stdout, sys.stderr):
        if isinstance(console, io.TextIOWrapper):
            console.reconfigure(errors="backslashreplace")  # a file's name may not fit the console's encoding
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as Ctrl-C does, it leaves no partial file
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    status = run(arguments)
    gc.freeze()  # so that Python does not collect torch's many objects on the way out
    sys.exit(status)
