"""Keeping our helper threads on different cores.

Threads that pass the GIL back and forth look to Linux like one job. In a virtual machine it often runs them on one core
for longer than a batch takes. Other systems are left to place threads themselves.
"""

import contextlib
import os
import sys
import threading

_local = threading.local()


def take_cores(number: int, threads: int) -> None:
    """Keep this thread to share `number` of its cores, until `release_cores`."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # a sandbox may forbid it
            if len(cores := os.sched_getaffinity(0)) >= threads:
                os.sched_setaffinity(0, sorted(cores)[number::threads])
                _local.cores = cores


def release_cores() -> None:
    """Call this before torch computes on a helper: the threads that torch starts would keep the share for good."""
    if sys.platform == "linux" and (cores := vars(_local).pop("cores", None)):
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, cores)
