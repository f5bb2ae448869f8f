"""The one rule for what an earlier run has already done.

An output is done if it is as recent as its source, and its header shows the settings that this run would use.
"""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import Codec
from smvq_torch.errors import SmvqError

_SECOND = 10**9  # in nanoseconds


def _is_current(output: os.stat_result, source: os.stat_result, copies_times: bool) -> bool:
    if not copies_times:
        return output.st_mtime_ns >= source.st_mtime_ns
    is_coarse = output.st_mtime_ns % _SECOND == 0  # some file systems keep whole seconds only, and FAT even ones
    return abs(output.st_mtime_ns - source.st_mtime_ns) < (2 * _SECOND if is_coarse else 1000)


def is_done(output: Path, source: os.stat_result, fits: Callable[[], bool], *, copies_times: bool) -> bool:
    """`fits` checks the header. A command that always `copies_times` expects the source's very time."""
    with contextlib.suppress(SmvqError, OSError):
        return _is_current(output.stat(), source, copies_times) and fits()
    return False


def is_written_by(codec: Codec[Any], stream: Stream) -> bool:
    """Whether the stream has this codec's method, options and model."""
    expected = codec.method.number, codec.method.to_numbers(codec.options), codec.model_hash
    return (stream.method, stream.options, stream.model) == expected
