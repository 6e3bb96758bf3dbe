"""How the processes of the link and of sweeps start, and the signals that stop them."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""The matrices are small and the work is spread over processes, so BLAS threads only compete."""


def child_environment() -> dict[str, str]:
    """For a process of ours that must import what this one does."""
    folders = os.pathsep.join(map(os.path.abspath, sys.path))
    return {**ONE_THREAD, **os.environ, "PYTHONPATH": folders}


@contextlib.contextmanager
def on_stop_signals(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Send Ctrl-C, SIGTERM and SIGHUP to `handler`. Only the main thread can do so."""
    with contextlib.ExitStack() as undo:
        for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            before = signal.getsignal(number)
            # Under nohup, a closed terminal is meant to change nothing.
            if before is not None and (number != signal.SIGHUP or before != signal.SIG_IGN):
                undo.callback(signal.signal, number, signal.signal(number, handler))
        yield
