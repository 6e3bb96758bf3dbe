"""Leaving the solver undisturbed. On a machine of two cores that is a fifth of the link's rate."""

import contextlib
import os
import sys
from collections.abc import Callable


def lower_priority() -> Callable[[], None]:
    """Keep this thread, and those that it starts, out of the solver's way, where Linux lets us.

    ZeroMQ's I/O threads wake for every message, and each time could push the solver off its core.
    So they may not interrupt a running thread, and they keep off one core.

    Returns:
        What lets this thread use every core again. The solver itself is never tied to one.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        with contextlib.suppress(OSError):
            if len(cores := os.sched_getaffinity(0)) > 1:
                os.sched_setaffinity(0, cores - {max(cores)})
                return lambda: os.sched_setaffinity(0, cores)
    return lambda: None
