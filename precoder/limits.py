"""The largest jobs that we take on."""

import contextlib
import resource
from pathlib import Path

import psutil

MAX_ANTENNAS = 16_384
MAX_USERS = 256
MAX_TAPS = 256
MAX_SLOTS = 1_048_576
MAX_SNR_DB = 300.0


def memory_limit() -> int:
    """Bytes that a process may use: the machine's memory, or a lower ulimit or cgroup cap."""
    limits = [psutil.virtual_memory().total]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(soft)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse a job that cannot fit in memory."""
    if needed_bytes > 2**27 and needed_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory and only "
            f"{limit / 1e9:,.1f} GB can be had here. {remedy}"
        )
