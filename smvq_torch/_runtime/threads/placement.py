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
    """Deal this thread's cores into `threads` shares, and keep it to share `number` until `release_cores`."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # a sandbox may forbid it
            cores = os.sched_getaffinity(0)
            if len(cores) >= threads:
                os.sched_setaffinity(0, sorted(cores)[number::threads])
                _local.cores = cores


def release_cores() -> None:
    """Give this thread all its cores back.

    Call this before torch computes on a helper thread: the threads that torch starts would keep the share for good.
    """
    cores = vars(_local).pop("cores", None)
    if sys.platform == "linux" and cores:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, cores)
