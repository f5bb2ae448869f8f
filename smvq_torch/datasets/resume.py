"""What `encode_files` and `decode_files` take for done, without making it again. They keep no record, as `pack` does.

In all four commands an output is done if it has the contents that the run would write. Here that is taken on trust if
its header shows this run's settings, and the source has not been touched since it was written.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import Codec
from smvq_torch.errors import SmvqError


def seems_done(output: Path, source: Path, fits: Callable[[], bool]) -> bool:
    """`fits` checks the header."""
    with contextlib.suppress(SmvqError, OSError):
        return output.stat().st_mtime_ns >= source.stat().st_mtime_ns and fits()
    return False


def is_untouched_since(output: Path, source: Path) -> bool:
    """A program can set a file's time of modification back, but not that of its last change."""
    with contextlib.suppress(OSError):
        return output.stat().st_ctime_ns > source.stat().st_ctime_ns
    return False


def is_written_by(codec: Codec[Any], stream: Stream) -> bool:
    """Whether the stream has this codec's method, options and model, or what version 1.2 made of the same arguments."""
    settings = [codec.options]
    if "fast_decode" not in codec.given_options:
        settings.append(codec.options | {"fast_decode": None})
    is_same_method = (stream.method, stream.model) == (codec.method.number, codec.model_hash)
    return is_same_method and stream.options in map(codec.method.to_numbers, settings)
